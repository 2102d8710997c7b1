"""Goodness-of-fit tests of the time-dependent CJS and multistate models."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cmrjax._errors import InputError, unknown
from cmrjax.checks import components
from cmrjax.checks.components import Component, Releases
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
    "3G.SM": "Animals' past tells of their future in some other way, as when they differ in detection.",
    "M.ITEC": "Being caught changes the chance of being caught at the next occasion. Try Multistate(p='~ state:trap').",
    "M.LTEC": "Being caught changes detection for several occasions, or animals leave for a time. "
    "Try Multistate with an unobservable state.",
    "total": "The model does not fit. Follow up the significant tests; if none is, c_hat measures overdispersion.",
}
_ONE_STATE, _MULTISTATE = ["3.SR", "3.SM", "2.CT", "2.CL"], ["3G.SR", "WBWA", "3G.SM", "M.ITEC", "M.LTEC"]


def goodness_of_fit(data: Any, *, by: str | list[str] | None = None, details: bool = False) -> pd.DataFrame:
    """Test the assumptions of the time-dependent model by contingency tables, as U-CARE does.

    Data with one state get 3.SR, 3.SM, 2.CT and 2.CL (an m-array holds only the last two), and multistate data get
    3G.SR, WBWA, 3G.SM, M.ITEC and M.LTEC.

    Parameters
    ----------
    data : Histories, MArray or a list of them
    by : str or list of str, optional
        Covariates within whose groups to test. The index is then (group, test), and the group 'all' is their sum.
    details : bool
        Give each test by occasion and state, in place of its sum.

    Returns
    -------
    DataFrame
        `statistic`, `df`, `p_value` and `c_hat` of each test and their `total`, and what a p below 0.05 `suggests`.
        `signed` is a standard normal statistic: above 0 for transience in 3.SR and 3G.SR, and in 2.CT above 0 for
        trap-shyness and below 0 for trap-happiness.
    """
    names = [] if by is None else [by] if isinstance(by, str) else list(by)
    sets = as_sets(data)
    states = in_order(code for each in sets for code in (("1",) if each._occasions.live_dead else each.states))
    tests = _MULTISTATE if len(states) > 1 else _ONE_STATE
    tests = tests[2:] if all(isinstance(each, MArray) for each in sets) else tests
    found: dict[str, list[dict[str, Any]]] = {}
    for each in sets:
        for group, rows in _groups(each, names).items():
            for times, component in _components(each, rows, states):
                place = {
                    "time": times[component.occasion],
                    "state": "" if component.state is None else states[component.state],
                }
                found.setdefault(group, []).append(component._asdict() | place)
            found.setdefault(group, [])
    every = [component for own in found.values() for component in own]
    if not names:
        return _frame(tests, every, details)
    found["all" if "all" not in found else "all groups"] = every
    return pd.concat({group: _frame(tests, own, details) for group, own in found.items()}, names=[",".join(names)])


def _frame(tests: list[str], components: list[dict[str, Any]], details: bool) -> pd.DataFrame:
    parts = pd.DataFrame(components, columns=[*Component._fields, "time"]).astype(
        {"statistic": float, "df": int, "sign": float}
    )
    parts["root"] = (parts.sign * np.sqrt(parts.statistic)).where(parts.df > 0)
    grouped = parts.groupby(["test", "time", "state"] if details else "test", sort=False)
    table = grouped[["statistic", "df"]].sum()
    signed = grouped.root.sum(min_count=1) / np.sqrt(grouped.root.count())
    if details:
        table = table.sort_index(
            level="test", key=lambda index: index.map(tests.index), sort_remaining=False, kind="stable"
        )
    else:
        table = table.reindex(pd.Index(tests, name="test"), fill_value=0)
        table.loc["total"] = table.sum()
    df = table.df.where(table.df > 0)
    table = table.assign(
        df=table.df.astype(int), p_value=stats.chi2.sf(table.statistic, df), c_hat=table.statistic / df
    )
    significant = zip(table.index.get_level_values("test"), table.p_value < 0.05, strict=True)
    return table.assign(suggests=[MEANINGS[test] if is_low else "" for test, is_low in significant], signed=signed)


def _groups(data: Histories | MArray, names: list[str]) -> dict[str, np.ndarray]:
    for name in names:
        if name not in data._covariates:
            raise unknown("covariate", name, data._covariates.columns, " in by=")
        if data._covariates[name].isna().any():
            raise InputError(f"{name} is missing in row {data._covariates[name].isna().argmax() + 1}. Fill it in.")
    factors = [as_factor(data._covariates[name]) for name in names]
    group, first = group_rows((factor.codes for factor in factors), len(data._covariates))
    return {",".join(f.levels[f.codes[row]] for f in factors): group == k for k, row in enumerate(first)}


def _components(data: Histories | MArray, rows: np.ndarray, states: tuple[str, ...]) -> Iterator[tuple[Any, Component]]:
    """Each with the labels of the occasions that it counts among."""
    if isinstance(data, MArray):
        if len(states) > 1 or "recoveries" in data._traits:
            raise InputError("These tests need histories, or a single-state m-array of live recaptures.")
        yield from ((data.times, each) for each in components.of_marray(data.counts * rows[:, None]))
        return
    events, freq = stack_events([data], data.states if data._occasions.live_dead else states)[rows], data.freq[rows]
    if data._occasions.live_dead:  # the tests are of live encounters
        events = np.isin(["0", *data.states], [pairs.CAPTURED, pairs.RESIGHTED_AND_CAPTURED])[events[:, :-1]] * 1
    ends = np.arange(events.shape[1]) == first_and_last(events)[1][:, None]
    for k, state in enumerate(states if len(states) > 1 else ()):
        if ((events == k + 1) & ends)[:, :-1].sum() >= 20 and not ((events == k + 1) & ~ends).any():
            raise InputError(f"No animal is met again after code {state}. If it means found dead, recode it as 0.")
    # Animals are compared only with others that were looked for on the same occasions.
    surveyed = np.flatnonzero((events > 0).any(0) | ~(events == UNSURVEYED).any(0))
    events, times = events[:, surveyed], np.array(data.times)[surveyed]
    gaps = (events == UNSURVEYED) & (np.arange(events.shape[1]) > first_and_last(events)[0][:, None])
    stratum, first = group_rows(gaps.T[gaps.any(0)], len(events))
    for k, row in enumerate(first):
        own, counts = np.maximum(events[stratum == k][:, ~gaps[row]], 0), freq[stratum == k]
        releases, size = Releases.of(own, counts), (len(states), own.shape[1])
        if own.shape[1] > 2:
            between = (
                components.of_mixtures(releases, *size)
                if len(states) > 1
                else components.of_marray(tally(own, counts, 1))
            )
            yield from ((times[~gaps[row]], each) for each in (*components.of_releases(releases, *size), *between))
