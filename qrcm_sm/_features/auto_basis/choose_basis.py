"""``bu="auto"`` and ``cv="auto"``: forward selection among nested bases, by Wald tests.

A basis that is too large costs little, and one that is too small gives a wrong answer with narrow
intervals. So the sequence is climbed while its new functions are significant, and the first step
whose functions are not is kept. A short panel does without that last step, which would make a bias
correction fragile. Columns with little data behind them stop lower than the others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd

from qrcm_sm._common.messages import InputError
from qrcm_sm._common.types import Array, Indices, Mask
from qrcm_sm._estimation.covariance.factored import Covariance
from qrcm_sm._estimation.covariance.influence import clustered
from qrcm_sm._estimation.covariance.inverse import is_identified
from qrcm_sm._estimation.minimum import Minimum, Search, minimise
from qrcm_sm._postestimation.basis_text import as_typed, basis_text, shortest_value
from qrcm_sm._solver.start import Start
from qrcm_sm._solver.threads import serial_blas, thread_count
from qrcm_sm._specification.draft import BasisChoice, Draft
from qrcm_sm._specification.level import AUTO
from qrcm_sm._specification.prepare import Prepared
from qrcm_sm._specification.setup import Setup

from .basis_limits import highest_steps
from .nested_bases import FIRST_TESTED, LEAST_VARYING, NESTED_BASES

# The size of each step's tests together, by Bonferroni's rule.
_SIGNIFICANT = 0.05
# A joint test of all the columns keeps its size only with so many clusters to each constraint.
_CLUSTERS_PER_CONSTRAINT = 5
# The tests need the estimates only to a small part of a standard error.
_TOL, _MAXITER = 0.1, 60
_PILOT_ROWS = 3000
# A tail is bounded if Q moves by less than this share of its interquartile range between two
# quantiles far out. For the normal distribution the share is 0.8.
_BOUNDED = 0.25


@dataclass(frozen=True)
class _Selection:
    """Where one level stands among its nested bases."""

    choice: BasisChoice
    open: Mask
    """The columns whose basis is to be chosen."""
    highest: Indices
    """For each column, the step at which it stops."""
    step: int

    @classmethod
    def of(cls, draft: Draft, choice: BasisChoice) -> _Selection:
        open_ = np.array([isinstance(text, str) and text == AUTO for text in choice.texts])
        highest = highest_steps(draft, choice, open_)
        return cls(choice, open_, highest, min(FIRST_TESTED[choice.number], highest[open_].max()))

    @property
    def value(self) -> str | dict[object, str]:
        """The value of ``bu`` or ``cv``."""
        number, design = self.choice.number, self.choice.design
        steps = (NESTED_BASES[number][step] for step in np.minimum(self.highest, self.step))
        texts = np.where(
            self.open, [basis_text(functions, number) for functions in steps], self.choice.texts
        )
        return shortest_value(design, dict(zip(design.names, texts.tolist(), strict=True)))

    def after(self, trial: _Trial) -> _Selection:
        """Go up if this step's new functions are significant, and otherwise stay or go down."""
        number, highest_step = self.choice.number, self.highest[self.open].max()
        sparing = trial.prepared.spec.short and number == 1
        if self.step < FIRST_TESTED[number] or (self.step == highest_step and not sparing):
            return self
        pvalues = list(self._pvalues(trial))
        if any(pvalue * len(pvalues) < _SIGNIFICANT for pvalue in pvalues):
            # Beside a bounded tail, the last step's functions would make the quantiles cross.
            last = (
                number == 1 and self.step + 2 == len(NESTED_BASES[1]) and trial.has_a_bounded_tail
            )
            return self if last else replace(self, step=min(self.step + 1, highest_step))
        return self.down() if sparing else self

    def _pvalues(self, trial: _Trial) -> Iterator[float]:
        """Test the new functions in the average row, and in all columns unless they are many."""
        spec, sample, number = trial.prepared.spec, trial.setup.sample, self.choice.number
        sequence, cov = NESTED_BASES[number], trial.cov
        means = np.asarray(sample.x if number == 1 else sample.z).mean(axis=0)
        climbing = np.flatnonzero(self.open & (self.highest >= self.step))
        for level in spec.chosen_levels(number, None):
            # The terms that a feature adds take the intercept's functions, and are tested with it.
            tested = np.append(climbing, np.flatnonzero(level.nuisance & (spec.within is None)))
            rows, columns = np.nonzero(level.mask)
            cells = np.eye(len(trial.params))[spec.param_slice(level)]
            names = np.array(level.basis.names)[columns]
            new = [
                np.isin(rows, tested) & (names == name)
                for name in sequence[self.step][len(sequence[self.step - 1]) :]
            ]
            average = np.array([means[rows[is_new]] @ cells[is_new] for is_new in new])
            every = cells[np.any(new, axis=0)]
            tests = [average[average.any(axis=1)]]
            if len(average) < len(every) <= spec.n_independent / _CLUSTERS_PER_CONSTRAINT:
                tests.append(every)
            for matrix in tests:
                distance = cov.through(matrix).distance(matrix @ trial.params)
                yield float(cov.joint_pvalues(np.array(distance), np.array(len(matrix))))

    def down(self) -> _Selection:
        """Go down a step, unless this is the lowest."""
        return replace(
            self, step=max(self.step - 1, min(self.step, LEAST_VARYING[self.choice.number]))
        )


@dataclass(frozen=True)
class _Trial:
    """A rough fit with some bases."""

    setup: Setup
    minimum: Minimum
    cov: Covariance

    @property
    def prepared(self) -> Prepared:
        return self.setup.prepared

    @property
    def params(self) -> Array:
        return self.prepared.params(self.minimum.point.eta)

    @property
    def works(self) -> bool:
        """Whether the data carry these bases."""
        minimum = self.minimum
        return (
            minimum.solution.converged
            and not any(minimum.influence.point_masses)
            and is_identified(minimum.objective.layout, minimum.point)
        )

    @property
    def has_a_bounded_tail(self) -> bool:
        """Whether the average row's quantile function flattens out at either end."""
        layout = self.minimum.objective.layout
        level, u = layout.row_level, np.array([1e-6, 1e-4, 0.25, 0.75, 1 - 1e-4, 1 - 1e-6])
        curve = level.basis(u) @ (level.mean_x @ layout.coefs(self.minimum.point.eta)[0])
        low, middle, high = np.diff(curve)[::2]
        return bool(min(low, high) < _BOUNDED * middle)

    def start_of(self, prepared: Prepared) -> Start:
        """Return this fit as the start of one that has the same functions or more."""
        params = pd.Series(self.params, self.prepared.spec.param_names)
        eta = prepared.eta(params.reindex(prepared.spec.param_names, fill_value=0.0).to_numpy())
        alpha = self.minimum.point.alpha * (self.prepared.start.unit / prepared.start.unit)
        if alpha.shape != prepared.start.alpha.shape:
            alpha = prepared.start.alpha
        return Start(eta, alpha, prepared.start.unit, is_fit=True)


@dataclass(frozen=True)
class _Model:
    """A draft, and what makes a model of it once it has bases."""

    draft: Draft
    finish: Callable[[Draft], Setup]
    _last: dict[tuple[int, ...], Setup] = field(default_factory=dict)

    def with_bases(self, selections: list[_Selection]) -> Setup:
        """Return the model. The last is kept, since a fit to a sample precedes that to all rows."""
        if (steps := tuple(selection.step for selection in selections)) not in self._last:
            self._last.clear()
            self._last[steps] = self._built(selections)
        return self._last[steps]

    def _built(self, selections: list[_Selection]) -> Setup:
        """Build the model, with a record of what was left open and what it came to."""
        values = {selection.choice.number: selection.value for selection in selections}
        columns = {s.choice.number: compress(s.choice.design.names, s.open) for s in selections}
        spec = replace(
            self.draft.spec,
            chosen_bases=tuple(as_typed(*entry) for entry in values.items()),
            auto_columns=tuple(tuple(columns.get(number, ())) for number in (1, 2)),
        )
        return self.finish(replace(self.draft, spec=spec).with_bases(values))


def _try(
    model: _Model, selections: list[_Selection], below: _Trial | None, stride: int = 1
) -> _Trial:
    """Fit the bases of some climbs, to one subject in every `stride`."""
    setup = model.with_bases(selections)
    spec, prepared = setup.spec, setup.prepared
    if stride > 1:
        problem, start = prepared.problem, prepared.start
        sampled = np.random.default_rng(0).random(spec.n_groups) * stride < 1
        start = replace(start, alpha=start.alpha[:, sampled] if spec.panel else start.alpha)
        problem = problem.take(np.repeat(sampled, problem.layout.sizes))
        prepared = replace(prepared, problem=problem, start=start)
    if below:
        prepared = replace(prepared, start=below.start_of(prepared))
    threads = thread_count(None)
    search = Search(maxiter=_MAXITER, tol=_TOL, threads=threads)
    minimum = minimise(prepared, search)
    cov = Covariance.of(clustered(minimum.objective.layout, minimum.influence))
    cov = replace(cov.through(prepared.jacobian), df=spec.n_independent - 1.0)
    return _Trial(Setup.around(prepared, setup.sample, setup.table), minimum, cov)


def _head_start(
    model: _Model, selections: list[_Selection]
) -> tuple[list[_Selection], _Trial | None]:
    """Climb on a sample of a large data set, since what is significant there is so in the whole."""
    spec, trial = model.draft.spec, None
    stride = min(spec.nobs // _PILOT_ROWS, spec.n_groups // max(300, 20 * len(spec.param_names)))
    reached = selections
    # A sample would leave absorbed categories with too few rows.
    while stride >= 4 and not spec.absorbed:
        attempt = _try(model, selections, trial, stride)
        if not attempt.works:
            break
        trial, reached = attempt, selections
        selections = [
            max(selection, selection.after(attempt), key=lambda c: c.step)
            for selection in selections
        ]
        if _same(selections, reached):
            break
    return reached, trial


def _same(first: list[_Selection], second: list[_Selection]) -> bool:
    return all(a.step == b.step for a, b in zip(first, second, strict=True))


def _first_that_works(model: _Model, selections: list[_Selection], pilot: _Trial | None) -> _Trial:
    """Step down until a fit works. The lowest step is kept in any case, and `fit` will warn."""
    while True:
        lower = [selection.down() for selection in selections]
        try:
            trial = _try(model, selections, pilot)
        except InputError:
            if _same(lower, selections):
                raise
        else:
            if trial.works or _same(lower, selections):
                return trial
        selections[:], pilot = lower, None


@serial_blas()
def choose_bases(draft: Draft, finish: Callable[[Draft], Setup] = Draft.setup) -> Setup:
    """Return the model with the bases that its data call for, ready to start from their fit."""
    first = [_Selection.of(draft, choice) for choice in draft.choices if choice.is_open]
    model = _Model(draft, finish)
    first, pilot = _head_start(model, first)
    selections = list(first)
    trial = _first_that_works(model, selections, pilot)
    # A level that has stopped stays there while the other goes on.
    moving = [_same(selections, first)] * len(selections)
    previous: tuple[list[_Selection], _Trial] | None = None
    while any(moving):
        proposed = [c.after(trial) if on else c for c, on in zip(selections, moving, strict=True)]
        steps = [new.step - old.step for new, old in zip(proposed, selections, strict=True)]
        moving, below = [step > 0 for step in steps], trial if min(steps) >= 0 else None
        if not any(steps):
            break
        # A short panel often steps back to the fit that it has just left.
        attempt = previous[1] if previous and _same(proposed, previous[0]) else None
        previous = selections, trial
        try:
            attempt = attempt or _try(model, proposed, below)
        except InputError:
            break
        if not attempt.works:
            break
        trial, selections = attempt, proposed
    if not trial.works:
        return trial.setup
    prepared = replace(trial.prepared, start=trial.start_of(trial.prepared))
    return Setup.around(prepared, trial.setup.sample, draft.table)
