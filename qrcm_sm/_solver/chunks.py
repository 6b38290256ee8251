"""Blocks of whole clusters, and operations on arrays that go by row or by cluster."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._core import cluster_totals
from .._types import Array, Indices, Mask

# Chunks are cut the same way for any number of threads, so sums are bit-identical.
CHUNK_ROWS = 16384
# So many numbers stay in the cache.
CACHED = 2**18


def cached_rows(width: int) -> int:
    """Return how many rows of a matrix to take at a time. Fewer would keep threads waiting."""
    return max(8192, CACHED // width)


def row_blocks(matrix: Array) -> list[slice]:
    """Cut a matrix's rows into blocks of that size."""
    size = cached_rows(matrix.shape[1])
    return [slice(start, start + size) for start in range(0, len(matrix), size)]


def even_count(total: int, most: int) -> int:
    """Return into how many parts to cut some work: one, or a number that two threads can halve."""
    return 1 if total <= most else 2 * -(-total // (2 * most))


def outer_rows(left: Array, right: Array) -> Array:
    """Return the Kronecker product of each row of `left` with that of `right`."""
    return np.einsum("ij,ik->ijk", left, right).reshape(len(left), -1)


def some_rows(values: Array | None, rows: slice | Indices | Mask) -> Array | None:
    """Return some rows of an array, if there is one."""
    return None if values is None else values[rows]


@dataclass(frozen=True)
class Cholesky:
    """Each cluster's D as L L'. Arrays go by effect, then by cluster, then by column.

    D is singular where too few rows have roots, and then any right side lies in its range.
    """

    lower: Array
    """By two effects and cluster; on the diagonal, the reciprocal."""

    @classmethod
    def of(cls, matrix: Array) -> Cholesky:
        """Factor matrices that go by two effects and cluster."""
        least, lower = 1e-13 * np.abs(matrix.diagonal().T) + 1e-300, matrix.copy()
        for j in range(len(lower)):
            lower[j, j] = 1 / np.sqrt(np.maximum(lower[j, j], least[j]))
            lower[j + 1 :, j] *= lower[j, j]
            lower[j + 1 :, j + 1 :] -= lower[j + 1 :, j] * lower[j + 1 :, j, None]
        return cls(lower[..., None])

    def forward(self, right: Array) -> Array:
        """Overwrite `right` with inverse(L) times it."""
        for j, own in enumerate(right):
            for i in range(j):
                own -= self.lower[j, i] * right[i]
            own *= self.lower[j, j]
        return right

    def back(self, right: Array, out: Array) -> Array:
        """Write inverse(L)' times `right`, which may be `out` itself."""
        for j in reversed(range(len(right))):
            own = right[j]
            for i in range(j + 1, len(right)):
                own = own - self.lower[i, j] * out[i]
            np.multiply(own, self.lower[j, j], out[j])
        return out


@dataclass(frozen=True)
class Chunk:
    """Consecutive whole clusters."""

    rows: slice
    clusters: slice
    starts: Indices
    """Where each cluster starts within the chunk, then where the last one ends."""

    @classmethod
    def of(cls, starts: Indices, lo: int, hi: int) -> Chunk:
        """Return the clusters from `lo` up to `hi`, given where all of them start."""
        return cls(slice(starts[lo], starts[hi]), slice(lo, hi), starts[lo : hi + 1] - starts[lo])

    @cached_property
    def sizes(self) -> Indices:
        """Rows in each cluster."""
        return np.diff(self.starts)

    def spread(self, values: Array) -> Array:
        """Give each row its cluster's row of `values`."""
        return values.take(np.repeat(np.arange(len(self.sizes)), self.sizes), axis=0)

    def sums(self, values: Array, weights: Array) -> Array:
        """Return weighted sums over each cluster. For many columns this beats ``reduceat``."""
        return cluster_totals(values, weights, self.starts)


def split_clusters(starts: Indices, rows: int) -> list[Chunk]:
    """Cut the clusters into chunks of about `rows` rows."""
    cuts = np.unique(np.searchsorted(starts, [*range(0, starts[-1], rows), starts[-1]]))
    return [Chunk.of(starts, lo, hi) for lo, hi in pairwise(cuts)]


def split_evenly(starts: Indices, most: int) -> list[Chunk]:
    """Cut the clusters into nearly equal chunks, of no more than about `most` rows."""
    return split_clusters(starts, -(-starts[-1] // even_count(starts[-1], most)))
