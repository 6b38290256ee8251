"""What free effects leave unknown when each has only two rows.

An effect then puts its rows at the ranks u and 1 - u, so the data show only the difference between
one row's quantile at u and the other's at 1 - u. A change in theta that leaves every such
difference alone cannot be seen. One example widens the first row as it narrows the second.
"""

from __future__ import annotations

import numpy as np

from .._solver.level import Level
from .._solver.problem import Layout
from .._solver.table import smooth_gauss
from .._types import Array, Indices


def pairs_of_rows(layout: Layout) -> list[Indices]:
    """Return the two rows of each category, for each set of free effects that has no more."""
    ways = list(layout.ways.codes[layout.penalised :]) if layout.ways else []
    if not layout.ways and layout.panel and not layout.penalised and layout.sizes.max() == 2:
        ways = [np.repeat(np.arange(len(layout.sizes)), layout.sizes)]
    found = []
    for codes in ways:
        if (sizes := np.bincount(codes)).max() == 2:
            order = np.argsort(codes, kind="stable")
            found.append(order[sizes[codes[order]] == 2].reshape(-1, 2).T)
    return found


def unseen(level: Level, pairs: Indices) -> Array:
    """Return as columns the changes in `eta` that no pair shows, other than a shift of all rows."""
    u, weights = smooth_gauss(64)
    x, b = level.x.array()[pairs], (level.basis(u), -level.basis(1 - u))
    gram = sum(
        np.kron(x[i].T @ x[j] / pairs.shape[1], (b[i].T * weights) @ b[j])
        for i, j in np.ndindex(2, 2)
    )
    gram = level.span.T @ gram @ level.span
    if level.constant is not None:
        gram += np.outer(level.constant, level.constant)
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values < 1e-10]
