from collections.abc import Sequence
from typing import NamedTuple

from ._common.types import Array, Hints, Indices

class Cubics:
    def __init__(
        self, nodes: Array, poly: Array, above: Array, twice: Array, bounds: Array
    ) -> None: ...
    def values(self, u: Array) -> tuple[Array, Hints]: ...
    def quantiles(self, a: Array, u: Array) -> tuple[Array, Hints]: ...

class Rows:
    def __init__(
        self,
        dense: Array,
        starts: Hints | None = None,
        columns: Hints | None = None,
        values: Array | None = None,
        width: int = 0,
    ) -> None: ...
    def product(self, coef: Array) -> Array: ...
    def subject_sums(self, h: Array, weights: Array, starts: Indices) -> Array: ...
    def code_sums(self, h: Array, weights: Array, codes: Indices, count: int) -> Array: ...
    def gram(self, left: Array, right: Array, weights: Array) -> Array: ...

class Curves:
    def __init__(
        self,
        table: Cubics,
        x: Rows,
        coef: Array,
        weights: Array,
        hints: Hints,
        smoothing: float = 0,
        limits: Array | None = None,
    ) -> None: ...
    def row_terms(self, r: Array) -> tuple[Array, Array, Array, Array, Array, Array]: ...
    def falls(self) -> Array: ...

class Subjects:
    def __init__(
        self,
        first: Curves,
        upper: Sequence[Curves],
        y: Array,
        starts: Indices,
        slopes: Array | None = None,
    ) -> None: ...
    def solve_effects(
        self, start: Array, target: Array, tol: float, reach: float = 1, bisect: bool = False
    ) -> Array: ...
    def sweep(self, start: Array, tol: float, hold: bool = False) -> Sweep: ...

class Sweep(NamedTuple):
    loss: float
    gradient: Array
    hessian: Array
    cross: Array
    curvature: Array
    alpha: Array
    effect_gradient: Array
    v: Array
    step: Array
    weight: Array
    u: Array

def subject_totals(values: Array, weights: Array, starts: Indices) -> Array: ...
def latin_hypercube(uniforms: Array) -> Array: ...
def autoregression(r: Array, shocks: Array) -> Array: ...
def legendre_sums(x: Array, factors: Array, degree: int) -> Array: ...
def chain_depths(sources: Indices) -> Indices: ...
def recur(
    direct: Array,
    gains: Array,
    sources: Indices,
    order: Indices,
    lowest: float = ...,
    highest: float = ...,
) -> Array: ...
def ranges(x: Array) -> Array: ...
def invert_splines(values: Array, slopes: Array, r: Array) -> Array: ...
def grid_terms(
    a: Array, shifts: Array, weights: Array, y: Array, u: Array, basis: Array
) -> tuple[Array, Array, Array, Array]: ...

class Integrals(NamedTuple):
    log_integrals: Array
    in_a: Array
    in_c: Array
    in_decay: Array
    squares: Array
    means: Array
    covariances: Array
    placements: Array

def integrate_subjects(
    row_table: Array,
    effect_table: Array,
    reach: float,
    starts: Indices,
    a: Array,
    ends: Array,
    w: Array,
    decay: Array,
    weights: Array,
    c: Array,
    precision: Array,
    nodes: Array,
    log_weights: Array,
    given: Array | None,
) -> Integrals: ...
