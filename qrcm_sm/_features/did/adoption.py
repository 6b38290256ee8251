"""Read when each subject adopts the policy, and drop the rows that nothing can be compared with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._data.columns import Columns
from ..._data.keys import conform_times
from ..._data.labels import labelled_codes
from ..._data.rows import Choice, Roles
from ..._data.times import as_times, unordered
from ..._data.values import as_numbers, is_missing, take
from ..._messages import InputError, listing, show, warn
from ..._report.tables import value_label
from ..._types import Array, Indices, Mask

_SWITCHES = (
    "did needs a policy that stays on. For one that comes and goes, put it in the formula of iqrL, "
    "with within=True and period effects."
)


@dataclass(frozen=True)
class Adoption:
    """By row of the user's table. A period is a whole number, and is NaN where it is not known."""

    period: Array
    start: Array
    """The subject's first treated period; infinite if there is none."""
    subjects: Indices
    clusters: Indices
    dates: pd.Series
    """By period, its time as the user gave it."""
    anticipation: int

    @classmethod
    def read(
        cls, table: Columns, roles: Roles, treatment: Any, adoption: Any, anticipation: int
    ) -> Adoption:
        """Use every row that has a subject and a time, so that a missing response hides no date."""
        if (treatment is None) == (adoption is None):
            raise InputError(
                "Give either treatment=, a column that is 1 while the policy is in force, or "
                "adoption=, a column with each subject's first treated period."
            )
        groups, time = roles.columns["groups"], roles.columns["time"]
        known = ~(is_missing(groups) | is_missing(time))
        if not known.any():
            raise InputError("No row has both a subject and a time. Check groups= and time=.")
        codes, names = labelled_codes(take(groups, known))
        calendar = _Calendar.of(take(time, known))
        period, start, subjects = np.full((3, len(known)), np.nan)
        period[known], subjects[known] = calendar.row_periods, codes
        if adoption is None:
            column = take(table.aligned(treatment, "treatment"), known)
            start[known] = _from_treatment(column, calendar, codes, names)
        else:
            column = take(table.aligned(adoption, "adoption"), known)
            start[known] = _from_dates(column, calendar, codes, names)
        clusters = pd.factorize(roles.columns.get("clusters", groups))[0]
        whole = np.nan_to_num(subjects).astype(np.intp)
        return cls(period, start, whole, clusters, calendar.dates, anticipation)

    @property
    def treated(self) -> Array:
        """1 while the policy is in force, 0 before, and NaN where that is not known."""
        return np.where(np.isnan(self.start), np.nan, self.period >= self.start)

    def narrow(self, choice: Choice) -> Choice:
        """Drop subjects with no untreated row, and periods with nothing to compare with."""
        period, start = self.period[choice.keep].astype(np.intp), self.start[choice.keep]
        subjects, clusters = self.subjects[choice.keep], self.clusters[choice.keep]
        untreated, kept = period < start - self.anticipation, np.ones(len(period), bool)
        always = ~np.isin(subjects, subjects[untreated])
        while True:
            base = untreated & kept
            counts = pd.Series(clusters[base]).groupby(period[base]).nunique()
            usable = np.isin(period, counts.index[counts > 1]) & np.isin(subjects, subjects[base])
            if usable[kept].all():
                break
            kept &= usable
        self._tell_of_losses(start, period >= start, always, kept)
        choice = choice.without(always, "belonging to subjects that are never seen untreated")
        reason = "lying in periods with no untreated rows, or with those of only one cluster"
        return choice.without(~kept[~always], reason)

    def _tell_of_losses(self, start: Array, treated: Mask, always: Mask, kept: Mask) -> None:
        if not treated.any():
            raise InputError("No complete row is treated. Check treatment= or adoption=.")
        if not (treated & ~always).any():
            raise InputError(
                "No subject is seen both before and after it adopts the policy, so there is no "
                "change to measure. Add earlier periods, or lower anticipation=."
            )
        cure = "Add subjects that adopt later or never, in at least two clusters."
        if not (treated & kept).any():
            raise InputError(
                "The treated rows have nothing to compare with, since none of their periods has "
                f"untreated rows of two or more clusters. {cure} The subjects must also share "
                "their periods, so round time= if each has its own dates."
            )
        if always.any():
            warn(
                f"{always.sum():,} rows are dropped, since their subjects are never seen untreated "
                "and have no earlier rows to compare with. To use them, add earlier periods.",
                SpecificationWarning,
            )
        if len(lost := np.setdiff1d(start[treated & ~always], start[treated & kept])):
            warn(
                f"Those who adopt in {listing(map(value_label, self.dates[lost]))} have nothing "
                "to compare with, since hardly anyone is still untreated then. Their effect is not "
                f"estimated, and their earlier rows serve as comparisons. {cure}",
                SpecificationWarning,
            )


@dataclass(frozen=True)
class _Calendar:
    """The distinct times. They are one period apart, or more where their gap is unusual."""

    times: Array
    periods: Array
    dates: pd.Series
    row_periods: Array

    @classmethod
    def of(cls, column: pd.Series) -> _Calendar:
        if (numbers := as_times(column)) is None:
            raise InputError(unordered(column))
        times, first, places = np.unique(numbers, True, True)
        if len(times) < 2:
            raise InputError("Every row has the same time. did needs at least two periods.")
        steps = np.maximum(np.round(np.diff(times) / np.median(np.diff(times))), 1)
        periods = np.append(0, np.cumsum(steps))
        return cls(times, periods, column.iloc[first].set_axis(periods), periods[places])

    def first_periods(self, dates: pd.Series) -> Array:
        """Return the first period that is not before each of some dates."""
        labels = self.dates.reset_index(drop=True)
        both = pd.concat([conform_times(dates, labels), labels], ignore_index=True)
        if (numbers := as_times(both, ranks=both.nunique() == len(labels))) is None:
            raise InputError(
                f"The adoption dates {listing(dates.unique(), 4)} cannot be placed among the "
                f"times, such as {show(labels.iloc[-1])}. Give both columns the same type."
            )
        own, times = numbers[: len(dates)], numbers[len(dates) :]
        inside = self.periods[np.minimum(np.searchsorted(times, own), len(times) - 1)]
        # A date after the last time matters only to anticipation. Months differ a little in length.
        beyond = np.maximum(np.ceil((own - times[-1]) / np.median(np.diff(times)) - 0.2), 1)
        return np.where(own > times[-1], self.periods[-1] + beyond, inside)


def _from_treatment(
    column: pd.Series, calendar: _Calendar, codes: Indices, names: pd.Index
) -> Array:
    """Return each row's first treated period, or NaN if its own treatment is missing."""
    present, period, on = ~is_missing(column), calendar.row_periods, np.full(len(codes), np.nan)
    on[present] = as_numbers(take(column, present), "treatment", column.index[present])
    if len(others := np.setdiff1d(on[present], [0, 1])):
        raise InputError(
            f"treatment must be 0 or 1, and it has {listing(others, 4)}. If those are dates, pass "
            "them as adoption=. did does not take doses."
        )
    start = pd.Series(np.where(on == 1, period, np.inf)).groupby(codes).transform("min").to_numpy()
    if (off := (on == 0) & (period >= start)).any():
        raise InputError(
            f"The policy switches off: subject {show(names[codes[off.argmax()]])} is treated, and "
            f"then untreated in {value_label(calendar.dates[period[off.argmax()]])}. {_SWITCHES}"
        )
    return np.where(present, start, np.nan)


def _from_dates(column: pd.Series, calendar: _Calendar, codes: Indices, names: pd.Index) -> Array:
    """Return each row's first treated period."""
    start, missing = np.full(len(codes), np.inf), is_missing(column)
    zero, infinite = (column.astype(object).isin([value]).to_numpy() for value in (0, np.inf))
    if (dated := ~(missing | zero | infinite)).any():
        start[dated] = calendar.first_periods(take(column, dated))
    if (varies := pd.Series(start).groupby(codes).transform("nunique") > 1).any():
        subject = codes[varies.argmax()]
        raise InputError(
            f"The adoption date varies within subject {show(names[subject])}, which has "
            f"{listing(column[codes == subject].unique(), 4)}. Give each subject one date in all "
            "its rows, or pass a 0/1 column as treatment=."
        )
    is_a_time = calendar.dates.dtype.kind in "iuf" and calendar.times[0] <= 0
    if zero.any() and is_a_time and (calendar.times[0] < 0 or (missing | infinite).any()):
        warn(
            "An adoption date of 0 means never, although 0 is also among the times. If some "
            "subjects adopt at time 0, pass a 0/1 column as treatment= instead.",
            SpecificationWarning,
        )
    return start
