"""From a specification and a sample to the solver's problem, and back to theta and phi."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from .._messages import InputError
from .._solver.problem import Layout, Level, Problem
from .._solver.start import (
    Start,
    least_squares_start,
    sample_quantiles,
    tame,
    within_moments,
)
from .._solver.threads import serial_blas
from .._solver.whiten import Whitening, whiten
from .._types import Array
from . import identify
from .level import LevelSpec
from .sample import Sample
from .specification import Specification


@dataclass(frozen=True)
class Prepared:
    """A problem, and the map ``params = unit * inverse(triangle) @ (eta + origin)``."""

    spec: Specification
    """With aliased cells taken out of the masks."""
    problem: Problem
    start: Start
    triangle: Array
    origin: Array

    @cached_property
    def jacobian(self) -> Array:
        """The derivative of the parameters in `eta`."""
        return self.start.unit * solve_triangular(self.triangle, np.eye(len(self.origin)))

    def params(self, eta: Array) -> Array:
        """Return the free cells of theta and phi."""
        return self.jacobian @ (eta + self.origin)

    def eta(self, params: Array) -> Array:
        """Return the solver's coordinates."""
        return self.triangle @ params / self.start.unit - self.origin


@serial_blas()
def prepare(spec: Specification, sample: Sample) -> Prepared:
    """Whiten the data, settle what is identified, and find starting values."""
    identify.refuse_degenerate(spec, sample)
    order, starts = sample.order, sample.starts
    weights = sample.weights[order]
    cluster_weights = np.add.reduceat(weights, starts[:-1]) / np.diff(starts)
    data = [(sample.x[order], weights)]
    if sample.z is not None:
        data.append((sample.z, cluster_weights))

    ours, levels, triangles, maps = [], [], [], []
    for level, (x, w) in zip(spec.levels, data, strict=True):
        maps.append(whiten(x, w))
        ours.append(replace(level, mask=identify.independent_cells(level, maps[-1])))
        span, triangle = _span(ours[-1], maps[-1])
        levels.append(Level(maps[-1].apply(x), w, level.basis.white, span))
        triangles.append(triangle)
    identify.refuse_too_few_rows(replace(spec, levels=tuple(ours)))

    layout = Layout(tuple(levels), starts, cluster_weights, spec.panel)
    constant = _constant(levels[0])
    # Centring the response keeps a large shift from costing precision.
    centre = 0.0 if constant is None else sample_quantiles(sample.y, np.array([0.5]))[0]
    y = sample.y[order] - centre
    tamed = tame(y)
    size = np.abs(tamed).max()
    tamed = tamed / size
    means, products = within_moments(layout, tamed)

    if len(levels) == 2:
        found = replace(spec, levels=tuple(ours))
        identify.refuse_shared_constant(found, layout, triangles, means[:, :-1], products[:-1, :-1])
    elif spec.panel:
        while (
            cell := identify.absorbed_cell(
                levels[0], triangles[0], products[:-1, :-1], constant is not None
            )
        ) is not None:
            mask = ours[0].mask.copy()
            mask.flat[np.flatnonzero(mask)[cell]] = False
            ours[0] = replace(ours[0], mask=mask)
            span, triangles[0] = _span(ours[0], maps[0])
            levels[0] = replace(levels[0], span=span)
            constant = _constant(levels[0])
        layout = replace(layout, levels=tuple(levels), location=constant)

    start = least_squares_start(layout, tamed, means, products)
    if start.unit < 1e-9:
        raise InputError(
            f"The covariates{' and groups' * spec.panel} fit {spec.response.label!r} exactly, so "
            "it has no quantiles to model. Check that it is not among the covariates."
        )
    start = replace(start, unit=start.unit * size)
    origin = np.zeros(len(start.eta))
    if constant is not None:
        origin[: len(constant)] = constant * centre / start.unit
    elif centre:
        # The constant went with an absorbed cell, so the effects carry the centre.
        y, start = y + centre, replace(start, alpha=start.alpha + centre / start.unit)
    y /= start.unit
    found = replace(spec, levels=tuple(ours))
    lost = [name for name in spec.param_names if name not in set(found.param_names)]
    found = replace(found, aliased=(*spec.aliased, *lost))
    return Prepared(found, Problem(y, layout), start, block_diag(*triangles), origin)


def _span(level: LevelSpec, covariates: Whitening) -> tuple[Array, Array]:
    """Factor the free cells, in white coordinates, as orthonormal columns by a triangle."""
    cells = np.kron(covariates.loading, level.basis.whitening.loading)[level.mask.ravel()]
    span, triangle = np.linalg.qr(cells.T)
    return np.ascontiguousarray(span), triangle


def _constant(level: Level) -> Array | None:
    """Return the parameters that add one to every quantile, if the level has such."""
    direction = level.shift(level.mean_x)
    return direction if direction @ direction > 1 - 1e-12 else None
