"""Find what is not identified, and drop it or refuse it by name."""

from __future__ import annotations

from collections import Counter

import numpy as np

from qrcm_sm._common.messages import InputError, listing
from qrcm_sm._common.types import Array, Indices, Mask
from qrcm_sm._solver.covariates import Whitening, independent_columns, null_space
from qrcm_sm._solver.level import Level
from qrcm_sm._solver.problem import Layout
from qrcm_sm._solver.table import smooth_gauss
from qrcm_sm._solver.within import Within

from .level import LevelSpec
from .response import Censoring
from .sample import Sample
from .specification import Specification


def refuse_degenerate(spec: Specification, sample: Sample) -> None:
    """Refuse data from which nothing can be estimated."""
    y, label = sample.modelled, spec.response.label
    if y.min() == y.max():
        raise InputError(
            f"The response {label!r} is constant, so it has no quantiles to model. "
            "Check the column and subset."
        )
    if spec.n_groups == 1:
        raise InputError(
            "There is only one group, so nothing between groups can be estimated. "
            f"{spec.kind.for_one_group}, or check the column given as groups."
        )
    if spec.absorbed:
        _refuse_beside_absorbed(spec)
    if not spec.panel:
        return
    if spec.n_groups == spec.nobs:
        raise InputError(
            "Every group has one row, so variation within groups cannot be told from variation "
            "between them. Use iqr, or check the column given as groups."
        )
    if spec.unpenalised and sample.censoring:
        _refuse_unbounded_effects(spec, sample, sample.censoring)
    changes = np.diff(y[sample.order]) != 0
    changes[sample.starts[1:-1] - 1] = False
    if not changes.any():
        raise InputError(
            f"The response {label!r} is constant within every group, so there is no level 1 to "
            "estimate. Keep one row of each group and use iqr."
        )


def _refuse_beside_absorbed(spec: Specification) -> None:
    instead = 'Put the categories in the formula instead, as C(name), with the basis "1".'
    if spec.slopes:
        raise InputError(f"absorb= does not go with re_formula. {instead}")
    if spec.censored:
        raise InputError(
            "absorb= does not go with a censored response, since a category whose rows are all "
            f"censored has no finite effect. {instead}"
        )
    if any((level.mask & ~level.basis.varies).any() for level in spec.effect_levels):
        raise InputError(
            "absorb= does not go with a constant in cv, which the absorbed effects could take the "
            "place of. Leave the constant out of cv, and put a trait's shift before the '|'."
        )


def _refuse_unbounded_effects(spec: Specification, sample: Sample, censoring: Censoring) -> None:
    """Refuse unpenalised effects that their censored rows would send to infinity."""
    assert sample.codes is not None and spec.group_labels is not None
    if np.isfinite(censoring.limits[:, 2]).any():
        raise InputError(
            "With cv=None, truncated rows are fitted best by an infinitely low effect. Give a "
            "basis cv."
        )
    codes, needed = sample.codes, len(spec.effect_names)
    left, right = (np.bincount(codes, side) > 0 for side in np.isinf(censoring.limits[:, :2]).T)
    is_determined = np.bincount(codes, censoring.bounded) >= needed
    unbounded = (left | right) & ~is_determined & ~(left & right & (needed == 1))
    if unbounded.any():
        raise InputError(
            f"{unbounded.sum():,} groups ({listing(spec.group_labels[unbounded], 4)}) have too few "
            "uncensored rows for their effects to be finite with cv=None. Give a basis cv, or "
            "leave those groups out with subset=."
        )


def refuse_fixed_slopes(spec: Specification, identified: Mask) -> None:
    """Refuse a random slope that next to no subject's own rows determine."""
    for name, known in zip(spec.effect_names[1:], identified[1:], strict=True):
        if (known & identified[:-1].all(axis=0) if spec.unpenalised else known).sum() < 2:
            raise InputError(
                f"{name!r} changes within fewer than two groups, or only along with the other "
                "slope's variable, so it can have no random slope. Take it out of re_formula; a "
                "trait of the subject follows the '|'."
            )


def refuse_too_few_rows(spec: Specification, effects: int) -> None:
    """Refuse a level with no more rows than it has parameters."""
    count = len(spec.row_level.param_names)
    if spec.nobs - effects < count + (not spec.panel):
        used = f", less {effects:,} for the effects," if effects else ""
        term, width = Counter(spec.row_level.design.terms).most_common(1)[0]
        culprit = ""
        if width > 9:
            culprit = f" {term!r} alone has {width} columns: is it meant to be categorical?"
        fewer = "fewer covariates or random slopes," if spec.slopes else "fewer covariates"
        raise InputError(
            f"{spec.nobs:,} rows{used} are too few for {count} free parameters in theta. "
            f"Use more rows, {fewer} or a smaller basis.{culprit}"
        )
    count = max((len(level.param_names) for level in spec.effect_levels), default=0)
    if spec.n_groups <= count:
        raise InputError(
            f"{spec.n_groups} groups are too few for {count} free parameters in phi. "
            "Use fewer level-2 covariates, a smaller basis cv, or cv=None."
        )


def independent_cells(level: LevelSpec, covariates: Whitening) -> Mask:
    """Return the mask without cells that are combinations of earlier free ones."""
    left, right = covariates.combination, level.basis.whitening.combination
    if left.shape[0] == left.shape[1] and right.shape[0] == right.shape[1]:
        return level.mask
    mask = np.zeros_like(level.mask)
    cells = np.flatnonzero(level.mask)[np.argsort(level.reference_cells, kind="stable")]
    if right.shape[0] == right.shape[1]:
        # With independent functions, each is a small problem by itself.
        rows, functions = np.divmod(cells, len(right))
        for function in range(len(right)):
            own = rows[functions == function]
            mask[own[independent_columns(left[own].T)], function] = True
    else:
        mask.flat[cells[independent_columns(np.kron(left, right)[cells].T)]] = True
    if not (mask & level.basis.varies).any():
        raise InputError(
            f"The covariates of {listing(level.param_names)} are zero or collinear, so nothing "
            "left varies with the quantile. Free a cell of the intercept."
        )
    return mask


def involved(level: Level, triangle: Array, slopes: Array) -> Mask:
    """Mark the free cells that move when any column of `slopes` is added at every quantile."""
    return moved_cells(triangle, np.array([level.shift(slope) for slope in slopes.T]).T)


def moved_cells(triangle: Array, directions: Array) -> Mask:
    """Mark the free cells that move along any of some columns of changes in `eta`."""
    changes = np.linalg.solve(triangle, directions) * np.linalg.norm(triangle, axis=0)[:, None]
    return np.abs(changes).max(axis=1) > 1e-6 * np.abs(changes).max()


def locations(level: Level, slopes: Array) -> tuple[Array, Array]:
    """Return for each effect the slope of x that equals its variable, and that in `eta`.

    Both are zero for an effect whose mean level 1 has no constant to take.
    """
    projections = np.array([level.mean_x, *map(level.projection, slopes)])
    shifts = np.array([level.shift(slope) for slope in projections])
    squares = np.append(1.0, slopes**2 @ level.weights / level.weights.sum())
    exact = ((shifts**2).sum(axis=1) > (1 - 1e-12) * squares)[:, None]
    return projections * exact, shifts * exact


def absorbed_cell(
    level: Level, triangle: Array, within: Within, w: Array, first: Mask
) -> int | None:
    """Return a free cell that free effects absorb: if possible no mean, and one of the `first`."""
    slopes, means = within.absorbed(level.shifts), locations(level, w)[0]
    means = means[means.any(axis=1)]
    if slopes.shape[1] <= len(means):
        return None
    cells = involved(level, triangle, slopes)
    if len(means):
        others = cells & ~involved(level, triangle, means.T)
        cells = others if others.any() else cells
    return int(np.flatnonzero(cells & first if (cells & first).any() else cells)[-1])


def shared_cells(layout: Layout, triangles: list[Array], within: Within) -> list[Mask]:
    """Mark by level the cells of any shift that either level could make, and the effects undo."""
    if not any(level.shifts.size for level in layout.effect_levels):
        return []
    shifts, design = within.between(layout)
    shared = null_space(design.T @ design / len(layout.sizes))
    if not shared.size:
        return []
    parts = np.split(shared, np.cumsum([shift.shape[1] for shift in shifts[:-1]]))
    return [
        involved(level, triangle, shift @ part)
        if np.abs(part).max(initial=0) > 1e-6
        else np.zeros(len(triangle), bool)
        for level, triangle, shift, part in zip(
            layout.levels, triangles, shifts, parts, strict=True
        )
    ]


def refuse_shared_constant(spec: Specification, shared: list[Mask]) -> None:
    """Refuse a model that has some `shared_cells`."""
    cells: dict[int, list[str]] = {1: [], 2: []}
    for level, moved in zip(spec.levels, shared, strict=True):
        cells[level.number] += np.array(level.param_names)[moved].tolist()
    names = [listing(in_level) for in_level in cells.values()]
    raise InputError(
        f"{names[0]} and {names[1]} shift the response in the same way, so only their sum is "
        "identified. Exclude one: take the constant out of cv, or set its cell to 0 in s_phi "
        "or s_theta."
    )


def pairs_of_rows(layout: Layout) -> list[Indices]:
    """Return the two rows of each category, for each set of free effects that has no more."""
    ways = list(layout.fixed_effects.codes[layout.penalised :]) if layout.fixed_effects else []
    only_subjects = layout.panel and not (layout.fixed_effects or layout.penalised)
    if only_subjects and layout.sizes.max() == 2:
        ways = [np.repeat(np.arange(len(layout.sizes)), layout.sizes)]
    pairs = []
    for codes in ways:
        sizes = np.bincount(codes)
        if sizes.max() == 2:
            order = np.argsort(codes, kind="stable")
            pairs.append(order[sizes[codes[order]] == 2].reshape(-1, 2).T)
    return pairs


def unseen(level: Level, pairs: Indices) -> Array:
    """Return as columns the changes in `eta` that no pair shows, other than a shift of all rows.

    With two rows to a free effect, the effect puts them at the ranks u and 1 - u. So the data show
    only the difference between one row's quantile at u and the other's at 1 - u, and a change in
    theta that leaves every such difference alone cannot be seen. One example widens the first row
    as it narrows the second.
    """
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
