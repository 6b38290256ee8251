from collections.abc import Sequence

from ._types import Array, Hints, Indices

class Table:
    def __init__(
        self, nodes: Array, poly: Array, above: Array, twice: Array, bounds: Array
    ) -> None: ...
    def values(self, u: Array) -> tuple[Array, Hints]: ...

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
    def cluster_sums(self, h: Array, weights: Array, starts: Indices) -> Array: ...
    def gram(self, left: Array, right: Array, weights: Array) -> Array: ...

class Curves:
    def __init__(
        self,
        table: Table,
        x: Rows,
        coef: Array,
        weights: Array,
        hints: Hints,
        smoothing: float = 0,
        limits: Array | None = None,
    ) -> None: ...
    def row_terms(self, r: Array) -> tuple[Array, Array, Array, Array, Array, Array]: ...
    def falls(self) -> Array: ...

class Clusters:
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
    def sweep(
        self, start: Array, tol: float
    ) -> tuple[float, Array, Array, Array, Array, Array, Array, Array]: ...

def cluster_totals(values: Array, weights: Array, starts: Indices) -> Array: ...
def ranges(x: Array) -> Array: ...
def invert_splines(values: Array, slopes: Array, r: Array) -> Array: ...
