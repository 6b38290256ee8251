"""Features of the data that make any standard errors of the fit misleading."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._messages import listing
from .._solver.chunks import Chunk
from .._solver.threads import in_order
from .._spec.setup import Setup
from .._types import Array
from .record import Note

# With this many equal clusters behind a covariate, a 5% test rejects about a fifth of the time.
_FEW_CLUSTERS = 4.0


def point_masses(setup: Setup) -> Iterator[Note]:
    """Note a value that the response takes far more often than rounding would explain."""
    sample = setup.sample
    exact = slice(None) if sample.censoring is None else sample.censoring.exact
    name = "y" if sample.censoring else setup.spec.response.label
    cause = "of the rows. The model has no point mass, so slopes are distorted and tests mislead."
    y = sample.y[exact]
    for value, count in (masses := _masses(y)):
        side = "upper" if (y > value).sum() <= (y < value).sum() else "lower"
        # Every digit, since a limit that is rounded outwards would censor no row.
        limit = repr(float(value)).removesuffix(".0")
        yield Note(
            f"The response is {value:.6g} in {count / len(sample.y):.0%} {cause} If that is a top "
            f"code, a detection limit or a floor, write censored({name}, {side}={limit}); for "
            f"counts, rounded({name})."
        )
    if sample.offset is not None and not masses:
        for value, count in _masses(sample.modelled[exact]):
            yield Note(
                f"The response less its offset is {value:.6g} in {count / len(sample.y):.0%} "
                f"{cause} If that is a limit, give it to censored() with the offset added."
            )


def _masses(y: Array) -> list[tuple[float, int]]:
    some = y[:: 1 + len(y) // 20011]
    values, counts = np.unique(some, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    # Against the third most common value, since a response may be capped at both ends.
    usual = counts[order[2]] if len(order) > 2 else 0
    least = max(10, min(0.4 * len(some), max(0.05 * len(some), 3 * usual)))
    return [(values[i], int((y == values[i]).sum())) for i in order[:2] if counts[i] >= least]


def thin_covariates(setup: Setup, threads: int) -> Iterator[Note]:
    """Note covariates whose own variation lies in so few clusters that the sandwich fails."""
    spec, prepared = setup.spec, setup.prepared
    layout, forward = prepared.problem.layout, prepared.covariates.forward

    level, sizes = layout.row_level, layout.sizes
    gram = level.weights.sum() * np.eye(level.x.width) - prepared.absorbed
    # Each of these columns is a covariate less its regression on the others.
    duals = np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), forward.T)
    duals /= np.abs(duals).max(axis=0) + 1e-300

    leverage, lost = np.empty((len(sizes), duals.shape[1])), layout.mean_weights

    def squares(chunk: Chunk) -> None:
        own, weights = level.x.product(duals, chunk.rows), level.weights[chunk.rows]
        part = chunk.clusters
        between = np.zeros(())
        if layout.has_effects:
            means = chunk.sums(own, weights) / (layout.cluster_weights[part] * chunk.sizes)[:, None]
            between = lost[part, None] * means**2
        leverage[part] = chunk.sums(np.square(own, own), weights) - between

    list(in_order(squares, layout.short_chunks, threads))
    leverage = layout.sum_by_unit(leverage)
    effective = leverage.sum(axis=0) ** 2 / (np.einsum("ij,ij->j", leverage, leverage) + 1e-300)
    thin = (effective < min(_FEW_CLUSTERS, len(leverage) / 5)) & spec.row_level.mask.any(axis=1)
    if thin.any():
        thin &= forward.any(axis=1) & (np.ptp(setup.sample.x, axis=0) > 0)
    if thin.any():
        names = np.array(spec.row_level.design.names, object)[thin]
        yield Note(
            f"The variation in {listing(names, 6)} rests on too few clusters: in effect "
            f"{effective[thin].min():.1f} of {len(leverage):,}. Its standard errors are too small "
            "and its tests reject far too often. Pool rare categories, or report it without them."
        )
