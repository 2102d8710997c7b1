"""The occasion of each capture record, from a number or a date."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, unknown, warn
from cmrjax.data import dates, limits
from cmrjax.data.factors import Factor, as_factor, label, relevel
from cmrjax.data.reading.cells import Cells
from cmrjax.data.reading.numbers import is_number
from cmrjax.data.reading.parsed import Options

_PERIODS = {"year": "Y", "month": "M", "week": "W", "day": "D"}
_TIME_OF_DAY = re.compile(r"(?<=[0-9]{2})[T ]+[0-9]{1,2}(:?[0-9]{2}).*")


def occasions(cells: Cells, column: int, options: Options) -> Factor:
    """Each capture's occasion, among all the occasions from the first to the last."""
    time = as_factor(cells.grid[:, column])
    if options.period is None and all(map(is_number, time.levels)) and not _are_compact_dates(time, options):
        values = cells.numbers(column, "an occasion")
        time = as_factor(values)
        if options.times is None and (values == values.round()).all():
            limits.check("occasions", np.ptp(values), "Give dates as 2001-05-31, or list the occasions with times=.")
            return relevel(time, tuple(map(str, range(int(values.min()), int(values.max()) + 1))))
    elif options.period is not None or options.times is None:
        time = _dated(cells, column, time, options)
        if options.times is None:
            return time
    if options.times is None:
        raise InputError(f"{cells.title(column)} does not hold whole numbers. List every occasion with times=.")
    listed = relevel(time, tuple(map(label, options.times)))
    if (bad := listed.codes < 0).any():
        row = int(bad.argmax())
        raise unknown("occasion", time.levels[time.codes[row]], listed.levels, f" in {cells.where(row)}")
    return listed


def _are_compact_dates(time: Factor, options: Options) -> bool:
    """20100501 is a date. Days or months that follow one another without a gap make sense as numbers too."""
    if options.times is not None or dates.expanded(time.levels) is None:
        return False
    return bool((np.diff([int(text) for text in time.levels]) != 1).any())


def _dated(cells: Cells, column: int, time: Factor, options: Options) -> Factor:
    days = as_written(time.levels)
    if (bad := np.asarray(days.isna())[time.codes]).any():
        raise InputError(
            f"{cells.where(int(bad.argmax()))}: {cells.grid[bad.argmax(), column]!r} is neither a whole number nor a "
            "date written as 2001-05-31. Rewrite the dates, or list every occasion in order with times=."
        )
    if options.year_starts is None and options.period is None and not days.year.is_unique:
        raise InputError(
            f"{cells.title(column)} holds dates. Say how long an occasion is with period='year', 'month', 'week' or "
            "'day', or list the survey dates with times=."
        )
    if options.year_starts is None and options.period in (None, "year"):
        _warn_if_winters_are_split(set(days.month))
    periods = in_periods(days, options.period or "year", options.year_starts)
    return Factor((periods.asi8 - periods.asi8.min())[time.codes], names(periods.min(), periods.max()))


def in_periods(days: pd.DatetimeIndex, period: str, year_starts: int | str | None) -> pd.PeriodIndex:
    """The year, month, week or day in which each date falls."""
    if period not in _PERIODS:
        raise unknown("period", period, _PERIODS)
    if year_starts is not None:
        if period != "year":
            raise InputError(f"year_starts= is for period='year', not {period!r}.")
        days = days - pd.DateOffset(months=_month(year_starts) - 1)
    periods = days.to_period(_PERIODS[period])
    limits.check("occasions", np.ptp(periods.asi8), "Choose a longer period=.")
    return periods


def names(first: pd.Period, last: pd.Period) -> tuple[str, ...]:
    """The labels of a run of periods."""
    return tuple(str(each).split("/")[0] for each in pd.period_range(first, last))


def as_written(texts: Sequence[str]) -> pd.DatetimeIndex:
    """Dates such as 2001-05-31, whatever their time zone; NaT for other text."""
    texts = dates.expanded(texts) or [_TIME_OF_DAY.sub("", text) for text in texts]
    return pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).tz_localize(None)


def _month(given: int | str) -> int:
    """A month from 1 to 12, given as that or by its English name."""
    text = str(given).lower()
    if text[:3] in dates.MONTHS:
        return dates.MONTHS.index(text[:3]) + 1
    if not (text.isascii() and text.isdigit() and 1 <= int(text) <= 12):
        raise InputError(f"year_starts must be a month, as a number from 1 to 12 or a name, not {given!r}.")
    return int(text)


def _warn_if_winters_are_split(months: set[int]) -> None:
    if months & {10, 11, 12} and months & {1, 2, 3} and not months & {5, 6, 7, 8}:
        warn(
            "The captures fall on both sides of New Year, so each field season is split between two occasions. Pass "
            "year_starts=7 for years that run from July to June, or year_starts=1 for calendar years."
        )
