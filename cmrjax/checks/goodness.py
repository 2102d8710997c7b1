"""Goodness-of-fit tests of the time-dependent CJS and multistate models."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cmrjax._errors import InputError, unknown
from cmrjax.checks.contingency import independence
from cmrjax.data import pairs
from cmrjax.data.events import UNSURVEYED, first_and_last
from cmrjax.data.factors import as_factor, group_rows, in_order
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray, tally
from cmrjax.data.pooling import as_sets, stack_events

_TRANSIENTS = "Newly marked animals are seen again at another rate than others, as with transients or young."
MEANINGS = {
    "3.SR": f"{_TRANSIENTS} Try CJS(phi='~ bins(Age, 0, 1)') or AgeClasses.",
    "3.SM": "Marking changes how soon animals are seen again, or detection differs among them. "
    "Try CJS(p='~ bins(Age, 0, 2)') or Mixture.",
    "2.CT": "Being caught changes the chance of being caught at the next occasion. Try TrapResponse.",
    "2.CL": "Being caught changes detection for several occasions, or animals leave for a time. "
    "Try TemporaryEmigration or Mixture.",
    "3G.SR": f"{_TRANSIENTS} Try Multistate(phi='~ state:bins(Age, 0, 1)').",
    "WBWA": "Where animals go next depends on where they were before. Try Memory.",
    "total": "The model does not fit. Follow up the significant tests; if none is, c_hat measures overdispersion.",
}
Tables = Iterator[tuple[str, np.ndarray]]


def goodness_of_fit(data: Any, *, by: str | list[str] | None = None) -> pd.DataFrame:
    """Test the assumptions of the time-dependent model by contingency tables, as U-CARE does.

    Data with one state get 3.SR, 3.SM, 2.CT and 2.CL (an m-array holds only the last two), and multistate data get
    3G.SR and WBWA.

    Parameters
    ----------
    data : Histories, MArray or a list of them
    by : str or list of str, optional
        Covariates within whose groups to test. The index is then (group, test), and the group 'all' is their sum.

    Returns
    -------
    DataFrame
        `statistic`, `df`, `p_value` and `c_hat` of each test and their `total`, and what a p below 0.05 `suggests`.
    """
    names = [] if by is None else [by] if isinstance(by, str) else list(by)
    sets = as_sets(data)
    states = in_order(code for each in sets for code in (("1",) if each._occasions.live_dead else each.states))
    tests = ["3G.SR", "WBWA"] if len(states) > 1 else ["3.SR", "3.SM", "2.CT", "2.CL"]
    tests = tests[2:] if all(isinstance(each, MArray) for each in sets) else tests
    sums: dict[str, np.ndarray] = {}
    for each in sets:
        for group, rows in _groups(each, names).items():
            own = sums.setdefault(group, np.zeros((len(tests), 2)))
            for test, table in _tables(each, rows, states):
                own[tests.index(test)] += independence(table)
    overall = _frame(tests, sum(sums.values()))
    if not names:
        return overall
    frames = {group: _frame(tests, own) for group, own in sums.items()}
    return pd.concat(frames | {"all" if "all" not in frames else "all groups": overall}, names=[",".join(names)])


def _frame(tests: list[str], sums: Any) -> pd.DataFrame:
    table = pd.DataFrame([*sums, sums.sum(0)], pd.Index([*tests, "total"], name="test"), ["statistic", "df"])
    df = table.df.where(table.df > 0)
    table = table.assign(
        df=table.df.astype(int), p_value=stats.chi2.sf(table.statistic, df), c_hat=table.statistic / df
    )
    return table.assign(suggests=[MEANINGS[test] if p < 0.05 else "" for test, p in table.p_value.items()])


def _groups(data: Histories | MArray, names: list[str]) -> dict[str, np.ndarray]:
    for name in names:
        if name not in data._covariates:
            raise unknown("covariate", name, data._covariates.columns, " in by=")
        if data._covariates[name].isna().any():
            raise InputError(f"{name} is missing in row {data._covariates[name].isna().argmax() + 1}. Fill it in.")
    factors = [as_factor(data._covariates[name]) for name in names]
    group, first = group_rows((factor.codes for factor in factors), len(data._covariates))
    return {",".join(f.levels[f.codes[row]] for f in factors): group == k for k, row in enumerate(first)}


def _tables(data: Histories | MArray, rows: np.ndarray, states: tuple[str, ...]) -> Tables:
    if isinstance(data, MArray):
        if len(states) > 1 or "recoveries" in data._traits:
            raise InputError("These tests need histories, or a single-state m-array of live recaptures.")
        yield from _test_two(data.counts * rows[:, None])
        return
    events, freq = stack_events([data], data.states if data._occasions.live_dead else states)[rows], data.freq[rows]
    if data._occasions.live_dead:  # the tests are of live encounters
        events = np.isin(["0", *data.states], [pairs.CAPTURED, pairs.RESIGHTED_AND_CAPTURED])[events[:, :-1]] * 1
    ends = np.arange(events.shape[1]) == first_and_last(events)[1][:, None]
    for k, state in enumerate(states if len(states) > 1 else ()):
        if ((events == k + 1) & ends)[:, :-1].sum() >= 20 and not ((events == k + 1) & ~ends).any():
            raise InputError(f"No animal is met again after code {state}. If it means found dead, recode it as 0.")
    # Animals are compared only with others that were looked for on the same occasions.
    events = events[:, (events > 0).any(0) | ~(events == UNSURVEYED).any(0)]
    gaps = (events == UNSURVEYED) & (np.arange(events.shape[1]) > first_and_last(events)[0][:, None])
    stratum, first = group_rows(gaps.T[gaps.any(0)], len(events))
    for k, row in enumerate(first):
        own, counts = np.maximum(events[stratum == k][:, ~gaps[row]], 0), freq[stratum == k]
        if own.shape[1] > 2:
            yield from _test_three(own, counts, len(states))
            yield from _test_two(tally(own, counts, 1)) if len(states) == 1 else ()


def _test_two(counts: np.ndarray) -> Tables:
    """Of the animals known alive around an occasion: missed or caught at it, by when they are next caught."""
    for t in range(1, min(len(counts), counts.shape[1] - 2)):
        table = np.array([counts[:t, t:-1].sum(0), counts[t, t:-1]], float)
        yield "2.CT", np.stack([table[:, 0], table[:, 1:].sum(1)], 1)
        yield "2.CL", table[:, 1:]


def _test_three(events: np.ndarray, freq: np.ndarray, states: int) -> Tables:
    """Of the animals released at an occasion: their past, by their future."""
    row, time = np.nonzero(events)
    state, again = events[row, time].astype(int) - 1, np.append(row[1:] == row[:-1], False)
    old, weight = np.roll(again, 1), abs(freq[row]) * (again | (freq[row] > 0))

    def table(chosen: np.ndarray, past: np.ndarray, future: np.ndarray) -> np.ndarray:
        counts = np.zeros((max(states, 2), max(states, events.shape[1])))
        np.add.at(counts, (past[chosen] * 1, future[chosen] * 1), weight[chosen])
        return counts

    before, after, when = np.roll(state, 1), np.roll(state, -1), np.roll(time, -1)
    for t in range(1, events.shape[1] - 1):
        for here in ((time == t) & (state == s) for s in range(states)):
            yield "3.SR" if states == 1 else "3G.SR", table(here, old, again)
            yield (
                ("3.SM", table(here & again, old, when))
                if states == 1
                else ("WBWA", table(here & old & again, before, after))
            )
