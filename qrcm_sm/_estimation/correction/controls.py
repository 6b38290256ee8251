"""Control variates: sums over a simulated data set that have mean zero, and follow its equations.

Solving a subject's effect is much like taking from its rows' normal scores their mean. What that
leaves is normal too, with a known variance. So its ranks are uniform, and any function of them has
a known mean. Where the errors are skewed, what is left also grows with the mean score. The part of
that mean which is independent of a row's rank can multiply any such function.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from qrcm_sm._common.types import Array
from qrcm_sm._core import legendre_sums
from qrcm_sm._estimation.dependence.copulas import Dependence
from qrcm_sm._solver.chunks import Chunk
from qrcm_sm._solver.problem import Layout

# Of the Legendre polynomials in the ranks. The basis functions are smooth, so a few follow them.
_DEGREE, _FEWEST = 6, 4
# All the polynomials and their products are used if there are so many subjects to each.
_AMPLE_SUBJECTS = 30


def _control_count(layout: Layout) -> int:
    """Return how many control variates each covariate can have."""
    subjects = len(layout.sizes) / layout.row_level.x.width
    return 2 * _DEGREE if subjects >= 2 * _DEGREE * _AMPLE_SUBJECTS else _FEWEST


def controls(layout: Layout, chunk: Chunk, dependence: Dependence, gaps: Array, u: Array) -> Array:
    """Return each subject's control variates, summed over the data sets, which are the rows of `u`.

    They are those functions of the ranks times each covariate, and the products of neighbours.
    """
    level = layout.row_level

    def mean(values: Array) -> Array:
        sums = np.add.reduceat(values, chunk.starts[:-1], axis=-1)
        return np.repeat(sums / chunk.sizes, chunk.sizes, axis=-1)

    with_mean = dependence.summed_correlations(gaps) / np.repeat(chunk.sizes, chunk.sizes)
    offsets = with_mean - mean(with_mean) / 2
    # A subject's only row has nothing left, and gets no weight.
    variances = 1 - 2 * offsets
    has_variance = variances > 1e-6
    scales, weights = (
        np.sqrt(np.where(has_variance, variances, 1)),
        level.weights[chunk.rows] * has_variance,
    )
    scores = special.ndtri(u)
    means = mean(scores)
    residuals = (scores - means) / scales
    centred = 2 * special.ndtr(residuals) - 1
    means -= (with_mean - mean(with_mean)) / scales * residuals
    functions = legendre_sums(centred, means, _DEGREE)[:, : _control_count(layout)]

    covariances = dependence.structure.correlation(dependence.serial_params, gaps[1:])
    r = (covariances - offsets[1:] - offsets[:-1]) / (scales[1:] * scales[:-1])
    products = np.einsum("di,di->i", centred[:, 1:], centred[:, :-1])
    products -= len(u) * 2 / np.pi * np.arcsin(np.clip(r, -1, 1) / 2)
    products = np.append(0, products) * weights * np.isfinite(gaps)
    by_covariate = level.subject_sums(np.ascontiguousarray(functions), weights, chunk)
    return np.column_stack([by_covariate, np.add.reduceat(products, chunk.starts[:-1])])
