"""Partial leverage: how much of each covariate's residual variation lies in each cluster.

MacKinnon, Nielsen and Webb (2023) use it to tell when the sandwich cannot be trusted.
"""

from __future__ import annotations

import numpy as np

from qrcm_sm._common.types import Array, Indices, Mask
from qrcm_sm._solver.arrays import sum_by_code
from qrcm_sm._solver.chunks import Chunk
from qrcm_sm._solver.threads import added_up, in_order
from qrcm_sm._specification.prepare import Prepared


def _partialling_slopes(prepared: Prepared, columns: Mask | slice) -> Array:
    """Return the slopes that give each of some covariates less its regression on all others."""
    level = prepared.problem.layout.row_level
    gram = level.weights.sum() * np.eye(level.x.width) - prepared.between
    duals = np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), prepared.covariates.forward[columns].T)
    return duals / (np.abs(duals).max(axis=0) + 1e-300)


def variation_by_cluster(prepared: Prepared, columns: Mask | slice, threads: int) -> Array:
    """Return the sums of squares that the effects leave, as (n_clusters, n_columns)."""
    layout, duals = prepared.problem.layout, _partialling_slopes(prepared, columns)
    level, lost = layout.row_level, layout.mean_weights
    variation = np.empty((len(layout.sizes), duals.shape[1]))
    residuals_of = level.x.times(duals)

    def squares(chunk: Chunk) -> None:
        residuals, weights = residuals_of(chunk.rows), level.weights[chunk.rows]
        part, between = chunk.subjects, np.zeros(())
        if layout.panel:
            means = (
                chunk.sums(residuals, weights)
                / (layout.subject_weights[part] * chunk.sizes)[:, None]
            )
            between = lost[part, None] * means**2
        variation[part] = chunk.sums(np.square(residuals, residuals), weights) - between

    list(in_order(squares, layout.short_chunks, threads))
    return layout.sum_by_cluster(variation)


def variation_by_code(prepared: Prepared, columns: Mask, codes: Indices, threads: int) -> Array:
    """Return the same for clusters that cut across subjects, given each sorted row's."""
    layout, count = prepared.problem.layout, codes.max() + 1
    level, totals = layout.row_level, layout.subject_weights * layout.sizes
    residuals_of = level.x.times(_partialling_slopes(prepared, columns))

    def squares(chunk: Chunk) -> list[Array]:
        residuals, weights = residuals_of(chunk.rows), level.weights[chunk.rows]
        if layout.panel:
            total = totals[chunk.subjects]
            shares = 1 - np.sqrt(1 - layout.mean_weights[chunk.subjects] / total)
            residuals -= chunk.broadcast(chunk.sums(residuals, weights) * (shares / total)[:, None])
        return [sum_by_code(weights[:, None] * residuals**2, codes[chunk.rows], count)]

    return added_up(squares, layout.short_chunks, threads)[0]
