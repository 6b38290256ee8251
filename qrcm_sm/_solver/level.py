"""One level of the model, in the solver's coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from qrcm_sm._common.types import Array, Hints, Indices, Mask
from qrcm_sm._core import Curves

from .arrays import some_rows
from .chunks import Chunk
from .covariates import Covariates, null_space
from .table import Piecewise

# A sparse product pays with so many parameters, if under this share of the entries are not zero.
_MANY_PARAMETERS, _SPARSE_SHARE = 200, 0.03


@dataclass(frozen=True)
class Level:
    """One quantile model: Q(u) = x' coef b(u), with ``coef = span @ eta``."""

    x: Covariates
    weights: Array
    basis: Piecewise
    span: Array
    """Shape (n_covariates * n_functions, n_free): orthonormal coefficients that the mask allows."""
    cells: Array
    """Shape (n_cells, n_free): `span` for the stored columns, over which the kernels sum."""
    instrumented: Array | None = None
    """With instruments, what takes those sums to the estimating equations."""
    sparse_cells: tuple[Any, Array] | None = None
    """With many dummies, a sparse matrix and a triangle: ``cells = matrix @ inverse(triangle)``."""

    @classmethod
    def of(cls, x: Covariates, weights: Array, basis: Piecewise, span: Array) -> Level:
        """Return a level, with its `cells` worked out."""
        return cls(x, weights, basis, span, x.stored(span))

    def with_sparse_cells(self, triangle: Array) -> Level:
        """Keep `cells` as those of the user's parameters, which `triangle` takes to `eta`."""
        if self.x.compressed is None or len(triangle) < _MANY_PARAMETERS:
            return self
        triangle = triangle / np.linalg.norm(triangle, axis=0)
        matrix = self.cells @ triangle
        matrix[np.abs(matrix) < 1e-11] = 0
        # The triangle must lose no more digits than the stored columns do.
        is_precise = np.abs(np.diag(triangle)).min() * np.abs(self.cells).max() > 1e-2
        if not (is_precise and np.count_nonzero(matrix) < _SPARSE_SHARE * matrix.size):
            return self
        return replace(self, sparse_cells=(sparse.csc_matrix(matrix), triangle))

    def to_eta(self, sums: Array, equations: bool = False) -> Array:
        """Take the last axis of some sums from the kernels' cells to `eta`, or its `equations`."""
        if self.sparse_cells is None or sums.ndim != 2:
            return sums @ (self.equations if equations else self.cells)
        matrix, triangle = self.sparse_cells
        return solve_triangular(triangle, matrix.T @ sums.T, trans="T", check_finite=False).T

    def to_hessian(self, sums: Array) -> Array:
        """Take both axes to `eta`, given `sparse_cells`. The dense steps then have fewer rows."""
        assert self.sparse_cells is not None
        matrix, triangle = self.sparse_cells
        solve = partial(solve_triangular, triangle, trans="T", check_finite=False)
        return solve(solve(matrix.T @ (matrix.T @ sums).T).T)

    def with_covariates(self, x: Covariates) -> Level:
        """Return the level with other values of its covariates."""
        return Level.of(x, self.weights, self.basis, self.span)

    def with_span(self, span: Array) -> Level:
        """Return the level with other coefficients allowed."""
        return Level.of(self.x, self.weights, self.basis, span)

    def with_instruments(self, instruments: Array, controls: Array) -> Level:
        """Return the level whose equations have, in place of x, its projection on some columns.

        They are some orthonormal directions of x, and some `instruments` orthonormal to those.
        """
        onto_controls, width = controls @ controls.T, self.x.width
        slopes = self.x.total(instruments * self.weights[:, None]).T / self.weights.sum()
        x = self.x.beside(instruments, np.eye(width), 0 * slopes)
        cells = self.x.beside(instruments, onto_controls, slopes).stored(self.span)
        # This makes the equations' derivative about as large as a loss's Hessian, however little
        # the instruments explain. The search's damping and tolerance rely on that.
        products = (onto_controls + slopes.T @ slopes).dot(self.span.reshape(width, -1))
        scaled = np.linalg.solve(self.span.T @ products.reshape(self.span.shape), cells.T).T
        return replace(self.with_covariates(x), instrumented=scaled)

    @property
    def equations(self) -> Array:
        """What takes the kernels' sums to the estimating equations."""
        return self.cells if self.instrumented is None else self.instrumented

    @cached_property
    def mean_x(self) -> Array:
        """The weighted mean row, which is also the slope that comes nearest to 1."""
        return self.projection(1.0)

    @cached_property
    def shifts(self) -> Array:
        """Orthonormal columns: the slopes that can be added to beta(u) at every u."""
        constant_function, width = self.basis.mean, self.x.width
        if constant_function @ constant_function < 1 - 1e-10:
            return np.zeros((width, 0))
        by_covariate = self.span.reshape(width, len(constant_function), -1)
        inside = self.span @ np.tensordot(by_covariate, constant_function, (1, 0)).T
        outside = np.kron(np.eye(width), constant_function).T - inside
        return null_space(outside.T @ outside)

    @cached_property
    def constant(self) -> Array | None:
        """The parameters that add one to every quantile, if the level has such."""
        direction = self.shift(self.mean_x)
        return direction if direction @ direction > 1 - 1e-12 else None

    def projection(self, column: Array | float) -> Array:
        """Return the slope that comes nearest to a column."""
        return self.x.total(self.weights * column) / self.weights.sum()

    def shift(self, slope: Array) -> Array:
        """Return the parameters nearest to beta(u) = `slope`."""
        return np.outer(slope, self.basis.mean).ravel() @ self.span

    def take(self, rows: Indices | Mask, factor: Array | float = 1.0) -> Level:
        """Return the level on some rows, with their weights multiplied by `factor`."""
        return replace(self, x=self.x[rows], weights=self.weights[rows] * factor)

    def stacked(self, rows: slice, copies: int) -> Level:
        """Return the level on some rows, repeated for so many data sets."""
        x = replace(self.x[rows], copies=copies)
        return replace(self, x=x, weights=np.tile(self.weights[rows], copies))

    def curves(
        self,
        coef: Array,
        rows: slice,
        hints: Hints,
        smoothing: float = 0,
        limits: Array | None = None,
    ) -> Curves:
        """Return the kernels' workspace for a block of rows."""
        x, coef, limits = self.x.kernel(rows), self.x.stored(coef), some_rows(limits, rows)
        return Curves(
            self.basis.kernel, x, coef, self.weights[rows], hints[rows], smoothing, limits
        )

    def quantiles(self, coef: Array, u: Array) -> tuple[Array, Hints]:
        """Return each row's Q(u), and the hints that lead a search back to `u`."""
        return self.basis.kernel.quantiles(self.x.times(coef)(slice(None)), u)

    def subject_sums(self, h: Array, weights: Array, chunk: Chunk) -> Array:
        """Return the sums of weights x (x) h over a chunk's subjects, in the kernels' cells."""
        starts = chunk.starts[: len(chunk.sizes) // self.x.copies + 1]
        return self.x.kernel(chunk.rows).subject_sums(h, weights, starts)

    def total(self, h: Array, weights: Array) -> Array:
        """Return the sum of weights x (x) h over all rows, in the kernels' cells."""
        size = len(self.x) // self.x.copies
        folded = np.einsum("ij,ijk->jk", weights.reshape(-1, size), h.reshape(-1, size, h.shape[1]))
        return self.x.kernel().subject_sums(folded, np.ones(size), np.array([0, size], np.intp))[0]
