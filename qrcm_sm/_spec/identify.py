"""Find what the data cannot tell apart, and drop it or refuse it by name."""

from __future__ import annotations

from collections import Counter

import numpy as np

from .._messages import InputError, listing
from .._solver.problem import Layout, Level
from .._solver.start import fixed_shifts
from .._solver.whiten import Whitening, independent_columns, null_space
from .._types import Array, Mask
from .level import LevelSpec
from .sample import Sample
from .specification import Specification


def refuse_degenerate(spec: Specification, sample: Sample) -> None:
    """Refuse data from which nothing can be estimated."""
    y, label = sample.modelled, spec.response.label
    if y.min() == y.max():
        raise InputError(
            f"The response {label!r} is constant, so it has no quantiles to model. "
            "Check the column and subset."
        )
    if spec.n_groups == 1:
        cure = "Use iqr" if spec.panel else "Leave out groups"
        raise InputError(
            "There is only one group, so nothing between groups can be estimated. "
            f"{cure}, or check the column given as groups."
        )
    if not spec.panel:
        return
    if spec.n_groups == spec.nobs:
        raise InputError(
            "Every group has one row, so variation within groups cannot be told from variation "
            "between them. Use iqr, or check the column given as groups."
        )
    changes = np.diff(y[sample.order]) != 0
    changes[sample.starts[1:-1] - 1] = False
    if not changes.any():
        raise InputError(
            f"The response {label!r} is constant within every group, so there is no level 1 to "
            "estimate. Keep one row of each group and use iqr."
        )


def refuse_too_few_rows(spec: Specification) -> None:
    """Refuse a level with no more rows than it has parameters."""
    count = len(spec.row_level.param_names)
    effects = spec.n_groups if spec.panel else 0
    if spec.nobs - effects < count + (not spec.panel):
        used = f", less {effects:,} for the groups' effects," if effects else ""
        term, width = Counter(spec.row_level.design.terms).most_common(1)[0]
        culprit = ""
        if width > 9:
            culprit = f" {term!r} alone has {width} columns: is it meant to be categorical?"
        raise InputError(
            f"{spec.nobs:,} rows{used} are too few for {count} free parameters in theta. "
            f"Use more rows, fewer covariates or a smaller basis.{culprit}"
        )
    count = len(spec.param_names) - count
    if spec.effect_levels and spec.n_groups <= count:
        raise InputError(
            f"{spec.n_groups} groups are too few for {count} free parameters in phi. "
            "Use fewer level-2 covariates, a smaller basis cv, or cv=None."
        )


def independent_cells(level: LevelSpec, covariates: Whitening) -> Mask:
    """Return the mask without cells that are combinations of earlier free ones."""
    left, right = covariates.combination, level.basis.whitening.combination
    if left.shape[0] == left.shape[1] and right.shape[0] == right.shape[1]:
        return level.mask
    mask = np.zeros_like(level.mask)
    cells = np.flatnonzero(level.mask)
    mask.flat[cells[independent_columns(np.kron(left, right)[cells].T)]] = True
    if not (mask & level.basis.varies).any():
        raise InputError(
            f"The covariates of {listing(level.param_names)} are zero or collinear, so nothing "
            "left varies with the quantile. Free a cell of the intercept."
        )
    return mask


def involved(level: Level, triangle: Array, slopes: Array) -> Mask:
    """Mark the free cells that move when any column of `slopes` is added at every quantile."""
    directions = np.array([level.shift(slope) for slope in slopes.T]).T
    moves = np.linalg.solve(triangle, directions) * np.linalg.norm(triangle, axis=0)[:, None]
    return np.abs(moves).max(axis=1) > 1e-6 * np.abs(moves).max()


def absorbed_cell(level: Level, triangle: Array, within: Array) -> int | None:
    """Return a free cell that unpenalised effects absorb, other than the overall constant."""
    slopes, has_constant = fixed_shifts(level, within), level.constant is not None
    if slopes.shape[1] <= has_constant:
        return None
    cells = involved(level, triangle, slopes)
    if has_constant:
        others = cells & ~involved(level, triangle, level.mean_x[:, None])
        cells = others if others.any() else cells
    return int(np.flatnonzero(cells)[-1])


def refuse_shared_constant(
    spec: Specification, layout: Layout, triangles: list[Array], means: Array, within: Array
) -> None:
    """Refuse a shift that either level could make, and the effects undo."""
    first, second = layout.levels
    if not second.shifts.size:
        return
    fixed = fixed_shifts(first, within)
    design = np.hstack([means @ fixed, second.x @ second.shifts])
    shared = null_space(design.T @ design / len(design))
    if not shared.size:
        return
    slopes = fixed @ shared[: fixed.shape[1]], second.shifts @ shared[fixed.shape[1] :]
    names = [
        listing(np.array(ours.param_names)[involved(level, triangle, slope)])
        for ours, level, triangle, slope in zip(
            spec.levels, layout.levels, triangles, slopes, strict=True
        )
    ]
    raise InputError(
        f"{names[0]} and {names[1]} shift the response in the same way, so only their sum is "
        "identified. Exclude one: take the constant out of cv, or set its cell to 0 in s_phi "
        "or s_theta."
    )
