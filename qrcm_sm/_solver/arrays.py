"""Small operations on the rows of arrays."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._types import Array, Indices, Mask


def outer_rows(left: Array, right: Array) -> Array:
    """Return the Kronecker product of each row of `left` with that of `right`."""
    return np.einsum("ij,ik->ijk", left, right).reshape(len(left), -1)


def some_rows(values: Array | None, rows: slice | Indices | Mask) -> Array | None:
    """Return some rows of an array, if there is one."""
    return None if values is None else values[rows]


def sum_by_code(values: Array, codes: Indices, count: int) -> Array:
    """Return the sums of the rows that have each of `count` codes."""
    ones, starts = np.ones(len(codes)), np.arange(len(codes) + 1)
    return sparse.csc_array((ones, codes, starts), (count, len(codes))) @ values


def is_nested(codes: Indices, wider: Indices) -> bool:
    """Tell whether rows that share a code always share their `wider` one too."""
    own = np.empty(codes.max() + 1, wider.dtype)
    own[codes] = wider
    return np.array_equal(own[codes], wider)


def weighted_quantiles(values: Array, weights: Array, q: Array) -> Array:
    """Return the sample quantiles, with each value at the middle of its weight."""
    if not np.ptp(weights):
        return np.quantile(values, q)
    order = np.argsort(values)
    places = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.interp(q, places, values[order])
