"""Warnings of what makes a fit, or any standard errors of it, misleading."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
)

from qrcm_sm._common.cures import Cure
from qrcm_sm._common.messages import Note, listing
from qrcm_sm._common.types import Array
from qrcm_sm._formulas.language import syntax
from qrcm_sm._formulas.language.tokens import split, tokenize
from qrcm_sm._formulas.model.factor import Factor
from qrcm_sm._specification.level import AUTO, SYMBOL
from qrcm_sm._specification.new_terms import with_smaller_basis, without_slopes
from qrcm_sm._specification.setup import Setup

from .covariance.leverage import variation_by_cluster, variation_by_code
from .minimum import Minimum
from .record import Corrected

# With this many equal clusters behind a covariate, a 5% test rejects about a fifth of the time.
_FEW_CLUSTERS = 4.0
# A period's dummy compares two periods, which is too few however few there are in all.
_ONE_CONTRAST = 2.5
# The share of the rows in which a correction may make quantiles cross: in silence, and at all.
_NEW_CROSSING, _BROKEN = 0.1, 0.75
# A limit may have this share of the rows beyond it, as errors of recording.
_BEYOND_AN_EDGE = 0.01
# A value is a point mass if it has the first share of the rows; or the second, and so many times
# the rows of a value that rounding makes common. Fewer rows than the last may tie by chance.
_LARGE_MASS, _SMALL_MASS, _TIMES_USUAL, _LEAST_TIES = 0.4, 0.05, 3, 10
# A quantile function that falls over less of (0, 1) than this does so only far in a tail.
_FAR_TAIL = 1e-3


HIDDEN = (
    "The results are of the uncensored response, with the values that censoring hides. For "
    'effects on the response as it was recorded, use res.get_margeff(scale="observed").'
)


def hidden_values(setup: Setup) -> Iterator[Note]:
    """Say what a fit of ``censored(y)`` is of. With `Surv`, that goes without saying."""
    if setup.spec.response.label.startswith("censored(") and setup.spec.censored:
        yield Note(HIDDEN, None)


def point_masses(setup: Setup) -> Iterator[Note]:
    """Note a value that the response takes far more often than rounding would explain."""
    spec, sample = setup.spec, setup.sample
    exact = slice(None) if sample.censoring is None else sample.censoring.exact
    cause = "of the rows. No basis follows a point mass, so distrust the quantiles near it."
    can_compare = not (spec.extension or spec.censored)
    compare = " res.plot(quantreg=True) shows how far they are off." if can_compare else ""
    y = sample.y[exact]
    masses = _masses(y)
    for value, count in masses:
        yield Note(
            f"The response is {value + 0.0:.6g} in {count / len(sample.y):.0%} {cause}{compare}",
            cures=_mass_cures(spec.response, float(value), y),
        )
    if sample.offset is not None and not masses:
        for value, count in _masses(sample.modelled[exact]):
            yield Note(
                f"The response less its offset is {value:.6g} in {count / len(sample.y):.0%} "
                f"{cause} If that is a limit, give it to censored() with the offset added."
            )


def _mass_cures(response: Factor, value: float, y: Array) -> tuple[Cure, ...]:
    """Return the other models of a point mass, given the exact responses."""
    below, above, is_whole = (y < value).mean(), (y > value).mean(), (y % 1 == 0).all()
    name, limits = response.typed, {}
    if (wrapper := syntax.function_name(response.expression.tree)) == "censored":
        limits = _arguments(response.label, ("y", "lower", "upper"))
        name = limits.pop("y")
    elif wrapper in ("Surv", "rounded"):
        return ()
    counts = Cure({"formula": f"rounded({name}) ~ ."}, "If it is a count, use")
    for_counts = (counts,) if is_whole else ()
    if min(below, above) > _BEYOND_AN_EDGE:
        return for_counts
    # Every digit, since a limit that is rounded outwards would censor no row.
    limits["upper" if above <= below else "lower"] = repr(value).removesuffix(".0")
    call = ", ".join([name, *(f"{side}={limits[side]}" for side in sorted(limits))])
    lead = "Only if a top code or a detection limit hides the true values, use"
    return Cure({"formula": f"censored({call}) ~ ."}, lead), *for_counts


def _arguments(call: str, names: tuple[str, ...]) -> dict[str, str]:
    """Return the text of a call's arguments, by their names."""
    inside = [
        token._replace(depth=token.depth - 1) for token in tokenize(call, "the response")[2:-1]
    ]
    arguments = {}
    for name, part in zip(names, split(inside, ","), strict=False):
        named = len(part) > 2 and part[1].text == "="
        text = "".join(
            (" " if token.spaced else "") + token.text for token in part[(2 if named else 0) :]
        )
        arguments[part[0].text if named else name] = text.strip()
    return arguments


def _masses(y: Array) -> list[tuple[float, int]]:
    sampled = y[:: 1 + len(y) // 20011]
    values, counts = np.unique(sampled, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    # Against the third most common value, since a response may be capped at both ends.
    usual = counts[order[2]] if len(order) > 2 else 0
    least = max(_SMALL_MASS * len(sampled), _TIMES_USUAL * usual)
    least = max(_LEAST_TIES, min(_LARGE_MASS * len(sampled), least))
    return [(values[i], int((y == values[i]).sum())) for i in order[:2] if counts[i] >= least]


def thin_covariates(setup: Setup, threads: int) -> Iterator[Note]:
    """Note covariates whose own variation lies in so few clusters that the sandwich fails."""
    spec, sample, design = setup.spec, setup.sample, setup.spec.row_level.design
    own = ~spec.row_level.nuisance
    if sample.ways is None:
        if thin := _thin(setup, variation_by_cluster(setup.prepared, own, threads)):
            names, how_few = thin
            yield Note(
                f"The variation in {listing(names, 6)} rests on too few clusters: {how_few}. "
                "Its standard errors are too small and its tests reject far too often. Pool rare "
                "categories, or report it without them."
            )
        return
    only_way = len(spec.ways) == 1
    for way, codes in zip(spec.ways, sample.ways, strict=True):
        variation = variation_by_code(setup.prepared, own, codes[sample.order], threads)
        if thin := _thin(setup, variation, only_way):
            names, how_few = thin
            # Beside a second way, period effects are usual and keep most of their errors.
            terms = [design.terms[design.names.index(name)] for name in names]
            usual = all(design.terms.count(term) >= spec.ways[way] - 1 for term in terms)
            yield Note(
                f"The variation in {listing(names, 12)} rests on too few clusters of {way!r}: "
                f"{how_few}. Those standard errors are far too small, so do not report them. "
                "For them, use the default standard errors.",
                None if usual and not only_way else EstimationWarning,
            )


def _thin(setup: Setup, variation: Array, only_way: bool = False) -> tuple[list[str], str] | None:
    """Return the user's covariates that too few clusters have, and how few those are."""
    level = setup.spec.row_level
    # This is the effective number of clusters, as Kish counts an effective sample size.
    squares, effective = np.einsum("ij,ij->j", variation, variation), np.zeros(len(level.mask))
    effective[~level.nuisance] = variation.sum(axis=0) ** 2 / (squares + 1e-300)
    thin = effective < max(min(_FEW_CLUSTERS, len(variation) / 5), _ONE_CONTRAST * only_way)
    thin &= level.mask.any(axis=1) & ~level.nuisance
    if extension := setup.spec.extension:
        thin &= ~np.isin(level.design.names, extension.own_columns)
    if thin.any():
        is_constant = np.ptp(setup.sample.x, axis=0) == 0
        thin &= setup.prepared.covariates.forward.any(axis=1) & ~is_constant
        # Beside a dummy for each of the other periods, the intercept is the first one's.
        if only_way and thin.sum() >= len(variation) - 1:
            thin |= is_constant & level.mask.any(axis=1)
    if not thin.any():
        return None
    few = f"in effect {effective[thin].min():.1f} of {len(variation):,}"
    return list(compress(level.design.names, thin)), few


def zero_scales(minimum: Minimum) -> Iterator[Note]:
    """Note each level that has a fitted scale of zero."""
    levels = minimum.prepared.spec.levels
    for level, count in zip(levels, minimum.influence.point_masses, strict=True):
        units, whose, cures = "rows", "", with_smaller_basis(minimum.prepared.spec)
        if level.number == 2:
            units, cures = "groups", (Cure({"cv": None}, "To do without a level 2, use"),)
        if level.slope:
            whose = f" of the slope of {level.slope!r}"
            cures = without_slopes(minimum.prepared.spec, [level.slope])
        if count:
            yield Note(
                f"The level-{level.number} scale{whose} is estimated at zero for {count:,} of the "
                f"{units}, so the standard errors of {SYMBOL[level.number]} are not reliable.",
                cures=cures,
            )


def correction_warnings(
    method: str, minimum: Minimum, corrected: Corrected, noncrossing: bool
) -> Iterator[Note]:
    """Note a correction that failed, or that makes many more quantiles cross."""
    spec = minimum.prepared.spec
    if not corrected.converged:
        yield Note(
            f"The {method} bias correction did not converge, so do not rely on it. The groups "
            "may be too short for this model. See res.uncorrected.",
            ConvergenceWarning,
            fatal=True,
            cures=with_smaller_basis(spec, advised=True),
        )
    before, after = (_crossing_share(minimum, eta) for eta in (minimum.point.eta, corrected.eta))
    if after - before > _NEW_CROSSING and not noncrossing:
        is_broken = after - before > _BROKEN
        smaller = with_smaller_basis(spec, advised=is_broken)
        # In a short panel "auto" keeps the basis small, and still tests whether it fits.
        chosen = (Cure({"bu": AUTO}),) if smaller and not is_broken else ()
        yield Note(
            f"The correction makes the quantiles cross in {after:.0%} of the rows, against "
            f"{before:.0%} before, so the panel may be too short for this basis. See "
            "res.uncorrected.",
            fatal=is_broken,
            cures=(*chosen, *smaller),
        )


def _crossing_share(minimum: Minimum, eta: Array) -> float:
    """Return the share of the first rows whose quantiles cross, other than in the far tails."""
    objective, layout = minimum.objective, minimum.objective.layout
    rows, *_ = objective.curves(layout.coefs(eta), layout.chunks[0], 0.0)
    return float((rows.falls()[:, 0] > _FAR_TAIL).mean())
