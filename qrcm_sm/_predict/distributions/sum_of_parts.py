"""The distribution of y for a new subject with random slopes: a sum of correlated parts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from ..._types import Array, Mask
from .fitted import Fitted
from .score_curves import CONTROL_RANKS, ScoreCurves
from .score_mixture import ScoreMixture, aimed, lattice, normalised


@dataclass(frozen=True)
class SumOfParts:
    """The sum of factor Q(score) over level 1 and the effects, for some rows.

    The `main` part is integrated exactly, given the others' scores, which lie on a lattice.
    """

    curves: list[ScoreCurves]
    factors: Array
    """By part and row."""
    precision: Array
    """Of the parts' scores."""
    main: int
    scores: Array
    """Of the other parts, by row, part and point."""
    mixture: ScoreMixture

    @classmethod
    def of(cls, curves: list[ScoreCurves], factors: Array, matrix: Array, main: int) -> SumOfParts:
        """Lay out the lattice, given the `matrix` of the scores' correlations."""
        others, precision = np.delete(np.arange(len(curves)), main), np.linalg.inv(matrix)
        regression = -precision[main, others] / precision[main, main]
        sizes = factors * [one.scale for one in curves]
        direction = sizes[others].T + np.outer(sizes[main], regression)
        points, volumes = lattice(len(others))
        scores = aimed(np.linalg.cholesky(matrix[others][:, others]), direction) @ points
        shifts = np.zeros_like(scores[:, 0])
        for place, part in enumerate(others):
            shifts += factors[part, :, None] * curves[part].at(scores[:, place])[0]
        weights = np.broadcast_to(normalised(volumes - (points**2).sum(axis=0) / 2), shifts.shape)
        spread = np.full((len(shifts), 1), precision[main, main] ** -0.5)
        factor = factors[main, :, None]
        mixture = ScoreMixture(curves[main], factor, spread, regression @ scores, shifts, weights)
        return cls(curves, factors, precision, main, scores, mixture)

    def sensitivity(self, y: Array, levels: Sequence[Fitted]) -> tuple[list[Array], Array]:
        """Return the derivatives of the quantile at `y`: in each `a`, and in the correlations.

        Each is the mean change in the sum, among the draws that make it `y`.
        """
        _, own, densities = self.mixture.terms(y)
        shares = densities / (densities.sum(axis=1, keepdims=True) + 1e-300)
        scores = np.insert(self.scores, self.main, np.clip(own, -38, 38), axis=1).swapaxes(0, 1)
        in_a, rates = [], []
        for level, curves, factor, at in zip(
            levels, self.curves, self.factors, scores, strict=True
        ):
            weights = shares * factor[:, None]
            in_a.append(curves.average(level.level.basis(CONTROL_RANKS), at, weights))
            rates.append(weights * curves.at(at)[1])
        # Moving the scores by half of dR inverse(R) times themselves changes R by dR.
        moves = np.tensordot(self.precision, scores, 1) / 2
        pairs = combinations(range(1, len(levels)), 2)
        in_r = [(rates[j] * moves[k] + rates[k] * moves[j]).sum(axis=1) for j, k in pairs]
        return in_a, np.transpose(in_r)


def sums_of_parts(
    levels: Sequence[Fitted], w: Array, correlation: Array
) -> Iterator[tuple[Mask, SumOfParts]]:
    """Yield rows and their sums. The main part is the one that varies most given the others."""
    curves = [ScoreCurves.of(level, 1e-9) for level in levels]
    factors, matrix = np.vstack([np.ones(len(w)), w.T]), block_diag(1.0, correlation)
    own = np.abs(factors) * [one.scale for one in curves]
    widest = (own / np.sqrt(np.diag(np.linalg.inv(matrix)))[:, None]).argmax(axis=0)
    for main in np.unique(widest):
        rows = widest == main
        some = [one.take(rows) for one in curves]
        yield rows, SumOfParts.of(some, factors[:, rows], matrix, main)
