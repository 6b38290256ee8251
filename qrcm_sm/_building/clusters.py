"""The clusters that ``fit(cov_kwds={"groups": ...})`` names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import Columns, as_frame
from .._data.labels import labelled_codes, warn_near_duplicates
from .._data.values import is_missing
from .._messages import InputError, listing, show
from .._spec.sample import Sample
from .._spec.setup import Setup
from .._types import Indices


def clustered_by(setup: Setup, cov_kwds: Any) -> Setup:
    """Return the model with the clusters of `cov_kwds` in place of its own."""
    if cov_kwds is None or (isinstance(cov_kwds, Mapping) and not cov_kwds):
        return setup
    if not isinstance(cov_kwds, Mapping) or list(cov_kwds) != ["groups"]:
        given = listing(cov_kwds) if isinstance(cov_kwds, Mapping) else show(cov_kwds)
        raise InputError(
            f"cov_kwds is a dict with the one key 'groups', as in {{'groups': ['firm', 'year']}}, "
            f"and it has {given}."
        )
    (ways, labels), sample = _read(setup, cov_kwds["groups"]), setup.sample
    if len(ways) == 2:
        # Where one way lies wholly within the other, the wider is all that counts.
        (finer, fine), (_, wide) = sorted(ways.items(), key=lambda way: -way[1].max())
        if _outer_codes(fine, wide) is not None:
            del ways[finer]
    clusters = _outer_codes(sample.subjects, *ways.values()) if len(ways) == 1 else None
    if clusters is None:
        counts = {name: int(codes.max()) + 1 for name, codes in ways.items()}
        spec = replace(setup.spec, ways=counts, n_clusters=None)
        sample = replace(sample, ways=np.array([*ways.values()]), clusters=None)
    else:
        (name,) = ways
        roles = {**setup.spec.roles, "clusters": (name,)}
        spec = replace(setup.spec, ways={}, n_clusters=int(clusters.max()) + 1, roles=roles)
        sample = replace(sample, ways=None, clusters=clusters, cluster_labels=labels[name])
    problem = setup.prepared.problem
    problem = replace(problem, layout=replace(problem.layout, clusters=clusters))
    return Setup.around(replace(setup.prepared, spec=spec, problem=problem), sample, setup.table)


def _outer_codes(inner: Indices, outer: Indices) -> Indices | None:
    """Return the `outer` code of each `inner` one, unless any has several."""
    found = np.empty(inner.max() + 1, np.intp)
    found[inner] = outer
    return found if np.array_equal(found[inner], outer) else None


def _read(setup: Setup, groups: Any) -> tuple[dict[str, Indices], dict[str, pd.Index]]:
    """Return the codes of the fitted rows in each way of clustering, and its labels."""
    ways: dict[str, Indices] = {}
    known = {}
    for place, part in enumerate(_parts(groups, setup.sample), 1):
        column = _fitted_rows(setup, part)
        name = part if isinstance(part, str) else column.name
        name = f"way {place}" if not isinstance(name, str) or name in ways else name
        if (absent := is_missing(column)).any():
            raise InputError(
                f"The clusters {name!r} are missing in {absent.sum():,} of the fitted rows, the "
                f"first being {show(setup.sample.index[absent.argmax()])}. Fill them in, or leave "
                "those rows out of the model with subset=."
            )
        ways[name], labels = labelled_codes(column)
        warn_near_duplicates(labels, name)
        known[name] = labels.rename(name)
        if len(labels) < 2:
            raise InputError(f"The clusters {name!r} have only one value. Choose another column.")
    return ways, known


def _parts(groups: Any, sample: Sample) -> list[Any]:
    """Split the user's `groups` into one or two names or vectors."""
    if hasattr(groups, "columns"):
        parts = [column for _, column in as_frame(groups).items()]
        if not isinstance(groups, pd.DataFrame):
            parts = [column.array for column in parts]
    elif isinstance(groups, list | tuple) and len(groups) not in (len(sample.rows), len(sample.y)):
        named = all(isinstance(one, str) or np.ndim(one) for one in groups)
        parts = list(groups) if named and len(groups) < 10 else [groups]
    elif np.ndim(groups) == 2:
        matrix = np.asarray(groups)
        parts = list(matrix if len(matrix) <= 2 < matrix.shape[1] else matrix.T)
    else:
        parts = [groups]
    if not 0 < len(parts) < 3:
        raise InputError(
            f"cov_kwds gives {len(parts)} ways of clustering. Give one column, or two for two-way "
            "errors."
        )
    return parts


def _fitted_rows(setup: Setup, part: Any) -> pd.Series:
    """Return a column's values, whether it goes with all the user's rows or with those fitted."""
    sample, table, what = setup.sample, setup.table, "the groups of cov_kwds"
    fitted = Columns(pd.DataFrame(index=sample.index) if sample.frame is None else sample.frame)
    if isinstance(part, str):
        if table is not None and len(table):
            return table[part][sample.rows]
        if part not in fitted:
            raise InputError(
                f"This model does not have the column {part!r}, since it was loaded from a file or "
                f"built from arrays. Pass the values, as in cov_kwds={{'groups': data[{part!r}]}}."
            )
        return fitted[part]
    labelled = isinstance(part, pd.Series) and part.index.is_unique
    if labelled or np.ndim(part) != 1 or len(part) != len(sample.rows):
        return fitted.aligned(part, what)
    if table is not None:
        return table.aligned(part, what)[sample.rows]
    whole = Columns(pd.DataFrame(index=range(len(part))))
    return whole.aligned(getattr(part, "array", part), what)[sample.rows]
