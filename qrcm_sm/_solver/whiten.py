"""Orthonormal coordinates for a set of columns, and the columns that add nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeqrf

from .._core import ranges
from .._types import Array, Indices
from .chunks import row_blocks
from .threads import each

# A column is collinear when less than this share of it is new, as in R's lm.
COLLINEAR = 1e-7


def independent_columns(matrix: Array) -> Indices:
    """Return the columns that are no combination of those before them."""
    found = np.empty((min(matrix.shape), matrix.shape[0]))
    kept: list[int] = []
    for index, column in enumerate(matrix.T):
        known = found[: len(kept)]
        rest = column - known @ column @ known
        rest -= known @ rest @ known
        size = np.linalg.norm(rest)
        if size > COLLINEAR * np.linalg.norm(column):
            found[len(kept)] = rest / size
            kept.append(index)
    return np.array(kept, np.intp)


def null_space(gram: Array) -> Array:
    """Return the directions in which a matrix of mean products, of order one, vanishes."""
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values < 1e-13]


@dataclass(frozen=True)
class Whitening:
    """The map between columns and orthonormal ones: ``columns = white @ loading.T``."""

    loading: Array
    centre: Array
    """Taken off first, so that a large shift costs no precision."""
    forward: Array
    combination: Array
    """Each column in terms of the independent ones, all scaled to unit length."""

    def apply(self, columns: Array) -> Array:
        """Return the orthonormal columns."""
        out = np.empty((len(columns), self.forward.shape[1]))

        def work(rows: slice) -> None:
            np.matmul(_by_column(columns[rows], self.centre).T, self.forward, out[rows])

        each(work, row_blocks(columns))
        return out


def _by_column(block: Array, centre: Array) -> Array:
    """Return some centred rows transposed, since NumPy is slow along a short axis."""
    return np.subtract(block.T, centre[:, None], order="C")


def whiten(columns: Array, weights: Array) -> Whitening:
    """Find columns with the same span whose weighted mean products are the identity."""
    count, total, blocks = columns.shape[1], weights.sum(), row_blocks(columns)
    ends = each(lambda rows: ranges(np.ascontiguousarray(columns[rows])), blocks)
    lo, hi = ranges(np.vstack(ends))
    order, centre = np.arange(count), np.zeros(count)
    constants = np.flatnonzero((hi - lo <= 4e-16 * np.abs(hi)) & (hi != 0))
    # Exact powers of two, which keep squares from overflowing in any units.
    size = np.exp2(np.frexp(np.maximum(hi, -lo))[1].astype(float))
    if len(constants):
        order = np.append(constants[0], np.delete(order, constants[0]))
        centre = weights @ columns / total
        centre[constants[0]] = 0

    def triangle_of(rows: slice) -> Array:
        block = _by_column(columns[rows], centre)
        block /= size[:, None]
        block[constants[1:]] = 0
        block *= np.sqrt(weights[rows] / total)
        return np.triu(dgeqrf(block.T, 64 * count, overwrite_a=True)[0][:count])

    factor = np.concatenate(each(triangle_of, blocks))
    kept = order[independent_columns(factor[:, order])]
    axes, triangle = np.linalg.qr(factor[:, kept])
    loading = factor.T @ axes
    loading[kept] = triangle.T
    inverse = np.linalg.inv(triangle)
    forward = np.zeros((count, len(kept)))
    forward[kept] = inverse / size[kept, None]
    combination = loading @ inverse.T
    if len(constants):
        share = centre / size / (hi / size)[constants[0]]
        loading += np.outer(share, loading[constants[0]])
        combination[:, 0] += share - combination @ share[kept]
    combination[
        np.abs(combination) < COLLINEAR * np.abs(combination).max(1, initial=0)[:, None]
    ] = 0
    combination[kept] = np.eye(len(kept))
    return Whitening(loading * size[:, None], centre, forward, combination)
