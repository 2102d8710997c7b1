"""Shrinking data to distinct histories, within units: classes of animals that share their parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing
from cmrjax.data import limits
from cmrjax.data.covariates import varying
from cmrjax.data.events import UNSURVEYED, first_and_last
from cmrjax.data.factors import Factor, Variable, as_factor, group_rows, in_order, is_missing, mapped, raw, relevel
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray

Data = Histories | MArray | Sequence[Histories | MArray]


@dataclass(frozen=True)
class Units:
    """Arrays with the unit last. `cohort` and `age` (at marking) are None unless units are split by them."""

    row: np.ndarray
    dataset: np.ndarray
    surveyed: np.ndarray  # (occasion, unit)
    cohort: np.ndarray | None
    age: np.ndarray | None
    covariates: dict[str, Variable]  # (1 or occasion, unit)


@dataclass(frozen=True)
class Pool:
    """Distinct histories in a canonical order. Rows count through all the data sets, one after another."""

    sets: tuple[Histories, ...]
    events: np.ndarray  # (history, occasion); 0 also where not surveyed
    weight: np.ndarray
    removed: np.ndarray
    first: np.ndarray
    last: np.ndarray
    unit: np.ndarray
    row: np.ndarray  # the first row with each history
    inverse: np.ndarray  # each row's history, or -1 where its frequency is 0
    units: Units
    n_codes: int  # that the model knows

    @property
    def n_histories(self) -> int:
        """The number of distinct histories."""
        return len(self.weight)

    @property
    def n_occasions(self) -> int:
        """The number of occasions in the longest data set."""
        return int(self.events.shape[1])

    @property
    def n_units(self) -> int:
        """The number of units."""
        return len(self.units.row)

    def first_histories(self, count: int) -> "Pool":
        """Only so many of the histories, among the same units."""
        if count == self.n_histories:
            return self
        names = ("events", "weight", "removed", "first", "last", "unit", "row")
        return replace(self, **{name: getattr(self, name)[:count] for name in names})

    def name(self, row: int) -> str:
        """A row as a message names it."""
        return name_row(self.sets, row)


def as_sets(data: Any) -> tuple[Histories | MArray, ...]:
    """One data set or a list of them, as a tuple."""
    sets = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not sets or not all(isinstance(each, Histories | MArray) for each in sets):
        kind = next((type(each).__name__ for each in sets if not isinstance(each, Histories | MArray)), "an empty list")
        raise InputError(f"data must be Histories, an MArray or a list of them, not {kind}. Load it with cmr.read.")
    return sets


def name_row(sets: Sequence[Histories], row: int) -> str:
    """Name a row counted through all the data sets."""
    ends = np.cumsum([len(data.freq) for data in sets])
    number = int(np.searchsorted(ends, row, "right"))
    name = sets[number]._name(int(row - ends[number]) + len(sets[number].freq))
    return name + (f" of data set {number + 1}" if len(sets) > 1 else "")


def covariate_names(data: Histories) -> list[str]:
    """The individual covariates, with those that change in time under their common name too."""
    return [*varying(list(data._covariates.columns), data.times), *data._covariates.columns]


def stack_events(
    sets: Sequence[Histories], codes: Sequence[str], any_code: bool = False, aliases: Mapping[str, str] | None = None
) -> np.ndarray:
    """All rows numbered by `codes`, some under `aliases`. Shorter studies end in unsurveyed occasions."""
    count, blocks = max(data.n_occasions for data in sets), list[np.ndarray]()
    for data in sets:
        meant = [(aliases or {}).get(code, code) for code in data.states]
        numbers = [1 if any_code else codes.index(code) + 1 if code in codes else -2 for code in meant]
        block = np.array([0, *numbers, UNSURVEYED], np.int8)[data._events.array]
        if count > data.n_occasions:
            block = np.pad(block, ((0, 0), (0, count - data.n_occasions)), constant_values=UNSURVEYED)
        if -2 in numbers and (bad := (block == -2) & (data.freq != 0)[:, None]).any():
            row, at = np.argwhere(bad)[0]
            raise InputError(
                f"The code {data.states[data._events.array[row, at] - 1]!r} in "
                f"{name_row(sets, sum(map(len, blocks)) + row)} is unknown to this model, whose codes are: "
                f"{listing(codes)}. Mend the history, or choose a model with that state, such as Multistate."
            )
        blocks.append(block)
    return np.concatenate(blocks) if len(blocks) > 1 else blocks[0]


def initial_ages(sets: Sequence[Histories]) -> np.ndarray:
    """Each row's age at marking."""
    ages = [
        pd.to_numeric(data._covariates[data.initial_age].astype(object)).to_numpy(float)
        if isinstance(data.initial_age, str)
        else np.full(len(data.freq), data.initial_age)
        for data in sets
    ]
    return np.concatenate(ages)


def pool(
    sets: Sequence[Histories],
    events: np.ndarray,
    codes: int,
    names: Sequence[str],
    ages: np.ndarray | None,
    whole: bool,
    apart: bool = False,
) -> Pool:
    """Pool `events` within units of equal covariates `names`, and of equal cohort and age if `ages` are given.

    With `whole`, the occasions before first capture matter, and the data sets sample one population.
    With `apart`, every row is a unit.
    """
    freq = np.concatenate([data.freq for data in sets])
    dataset = np.repeat(np.arange(len(sets)) * (not whole), [len(data.freq) for data in sets])
    rows, count = np.flatnonzero(freq), events.shape[1]
    events, freq, dataset = events[rows], freq[rows], dataset[rows]
    first, last = first_and_last(events)
    gaps = events == UNSURVEYED
    if not whole and gaps.any():
        gaps &= np.arange(count) > first[:, None]
    covariates = {name: mapped(_covariate(sets, name, count), lambda a: a[:, rows]) for name in names}
    keys = [dataset, *(column for values in covariates.values() for column in raw(values))]
    keys = [rows] if apart else keys
    keys += [] if ages is None else [first, ages[rows]]
    keys += list(gaps.T[gaps.any(0)]) if gaps.any() else []
    unit, leader = group_rows(keys, len(rows))
    events = np.maximum(events, 0)
    history, sample = group_rows([unit, freq < 0, *np.ascontiguousarray(events.T)], len(rows))
    limits.check("design cells", len(leader) * count, "Round the covariates, so that more animals share their values.")
    # A unit is named by its earliest animal, which uses every covariate value that the others do.
    by_time = sample[np.argsort(first[sample], kind="stable")[::-1]]
    leader[unit[by_time]] = by_time
    inverse = np.full(sum(len(data.freq) for data in sets), -1)
    inverse[rows] = history
    units = Units(
        row=rows[leader],
        dataset=dataset[leader],
        surveyed=~gaps[leader].T,
        cohort=None if ages is None else first[leader],
        age=None if ages is None else ages[rows[leader]],
        covariates={name: mapped(values, lambda array: array[:, leader]) for name, values in covariates.items()},
    )
    return Pool(
        sets=tuple(sets),
        events=events[sample],
        weight=np.bincount(history, np.abs(freq)),
        removed=freq[sample] < 0,
        first=first[sample],
        last=last[sample],
        unit=unit[sample],
        row=rows[sample],
        inverse=inverse,
        units=units,
        n_codes=codes,
    )


def join(columns: Sequence[pd.Series | None], sizes: Sequence[int], name: str) -> Variable:
    """Columns end to end as one variable; None stands for missing values."""
    given = [column for column in columns if column is not None and column.notna().any()]
    pairs = list(zip(columns, sizes, strict=True))
    if all(column.dtype.kind == "f" for column in given):
        return np.concatenate([np.full(n, np.nan) if each is None else each.to_numpy(float) for each, n in pairs])
    factors = [Factor(np.full(n, -1), ()) if each is None else as_factor(each) for each, n in pairs]
    levels = tuple(dict.fromkeys(level for factor in factors for level in factor.levels))
    if not any(isinstance(column.dtype, pd.CategoricalDtype) for column in given):
        levels = in_order(levels)
        _check_levels(name, levels)
    return Factor(np.concatenate([relevel(factor, levels).codes for factor in factors]), levels)


def _check_levels(name: str, levels: Sequence[str]) -> None:
    """Catch the slips that would quietly turn a number into a factor, or one group into two."""
    words = [level for level in levels if not level.replace(",", "").replace(".", "").lstrip("-").isdigit()]
    if len(levels) >= 4 and len(words) <= len(levels) / 4 and (words or any("," in level for level in levels)):
        odd = words or [level for level in levels if "," in level]
        raise InputError(
            f"The covariate {name!r} looks numeric, but holds {listing(map(repr, odd), 5)}. Mend those values, "
            "or make the column a pandas Categorical if it is a group."
        )
    folded = pd.Index([level.casefold() for level in levels])
    if folded.has_duplicates:
        twins = np.array(levels)[folded.duplicated(keep=False)]
        raise InputError(
            f"The levels of {name!r} differ only in letter case ({listing(twins, 6)}). Spell them one way."
        )


def _covariate(sets: Sequence[Histories], name: str, count: int) -> Variable:
    """A covariate as (1 or occasion, row)."""
    layouts: list[list[str | None]] = []
    for number, data in enumerate(sets):
        columns = [name] if name in data._covariates else varying(list(data._covariates), data.times).get(name)
        if columns is None:
            raise InputError(f"Data set {number + 1} has no covariate {name!r}. Add it with covariates=.")
        layouts.append(list(columns))
    depth = count if any(len(each) > 1 for each in layouts) else 1
    layouts = [each * depth if len(each) == 1 else each + [None] * (depth - len(each)) for each in layouts]
    series = [data._covariates.get(each[t]) for t in range(depth) for data, each in zip(sets, layouts, strict=True)]
    values = join(series, [len(data.freq) for data in sets] * depth, name)
    if is_missing(values).all():
        raise InputError(f"The covariate {name!r} has no values.")
    return mapped(values, lambda array: array.reshape(depth, -1))
