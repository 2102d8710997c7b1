"""Labels of occasions that are dates: reading them, and the time between them."""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

import numpy as np

from cmrjax._errors import InputError, listing, unknown

UNITS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}  # in days
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WITH_YEAR = (
    "%Y-%m-%d", "%Y-%m-%d-%H-%M", "%Y-%m-%d-%H-%M-%S", "%Y-%m", "%m-%Y", "%Y-%b", "%Y-%b-%d",
    "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%d-%b-%Y", "%b-%d-%Y", "%d-%b-%y", "%b-%Y", "%b-%y",
)  # fmt: skip
_WITHOUT_YEAR = ("%d-%b", "%b-%d", "%b")
_COMPACT = re.compile(r"((?:18|19|20)[0-9]{2})(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])?")
_SEASON = re.compile(r"([0-9]{4})[-/_.]([0-9]{2}|[0-9]{4})")
_EVEN = 1.15  # the longest gap over the shortest; months differ by 1.11


def expanded(texts: Sequence[str]) -> list[str] | None:
    """2010-05-01 for each 20100501, or 2010-05 for each 201005. None unless all are written one of those ways."""
    matches = [match for text in texts if (match := _COMPACT.fullmatch(text))]
    if len(matches) < len(texts) or len({len(text) for text in texts}) != 1:
        return None
    return ["-".join(filter(None, match.groups())) for match in matches]


def readings(labels: Sequence[str]) -> list[list[datetime]]:
    """Every way to read all the labels as dates; only those in order, if any is. 01/02/2010 can be read in two."""
    distinct = every_reading(labels)
    return [dates for dates in distinct if in_order(dates)] or distinct


def every_reading(labels: Sequence[str]) -> list[list[datetime]]:
    """The same, in order or not."""
    texts = [re.sub(r"^[xX](?=[0-9])", "", text) for text in labels]  # R puts an X before a name that is a date
    seasons = [match for text in texts if (match := _SEASON.fullmatch(text))]
    if len(seasons) == len(texts) and all(str(int(each[1]) + 1).endswith(each[2]) for each in seasons):
        return [[datetime(int(each[1]), 1, 1) for each in seasons]]
    texts = expanded(texts) or texts
    if all(re.fullmatch(r"[0-9]+(\.[0-9]+)?", text) for text in texts):
        return []
    texts = [_plain(text) for text in texts]
    found = [_parsed(texts, form) for form in _WITH_YEAR]
    found += [_in_sequence(_parsed([f"2000-{text}" for text in texts], f"%Y-{form}")) for form in _WITHOUT_YEAR]
    return [list(dates) for dates in dict.fromkeys(map(tuple, found)) if dates]


def in_order(dates: Sequence[datetime]) -> bool:
    """Whether each is later than the one before."""
    return all(earlier < later for earlier, later in pairwise(dates))


def evenly_spaced(dates: Sequence[datetime]) -> bool:
    """Whether the gaps are as alike as those of monthly or yearly surveys."""
    gaps = _gaps(dates, "day")
    return bool(gaps.max() <= _EVEN * gaps.min())


def intervals_from(labels: Sequence[str], unit: str) -> np.ndarray:
    """The time between the dates that label the occasions, in days, weeks, months or years."""
    unit = unit.removesuffix("s")
    if unit not in UNITS:
        raise unknown("unit", unit, UNITS, " in intervals=, which takes numbers or a unit for dates")
    years = all(re.fullmatch(r"(18|19|20)[0-9]{2}", text) for text in labels)
    found = [[datetime(int(text), 1, 1) for text in labels]] if years else readings(labels)
    if len(found) != 1 or not in_order(found[0]):
        fault = "are not dates" if not found else "are out of order" if len(found) == 1 else "can be read in two ways"
        raise InputError(
            f"intervals={unit!r} takes the intervals from the occasions' labels, but those ({listing(labels, 6)}) "
            f"{fault}. Give the dates in order with times=['2010-05-31', ...], or give the intervals as numbers."
        )
    return _gaps(found[0], unit)


def _gaps(dates: Sequence[datetime], unit: str) -> np.ndarray:
    if unit in ("month", "year") and len({(date.day, date.time()) for date in dates}) == 1:
        months = np.diff([12 * date.year + date.month for date in dates])
        return months / (12.0 if unit == "year" else 1.0)
    days = [(later - earlier).total_seconds() / 86_400 for earlier, later in pairwise(dates)]
    return np.array(days) / UNITS[unit]


def _plain(text: str) -> str:
    """The parts of a date joined by hyphens, with a month's name cut to three letters."""
    parts = re.findall(r"[0-9]+|[^\W\d_]+", re.sub(r"(?<=[0-9])T(?=[0-9])", " ", text))
    return "-".join(part if part.isdigit() else part[:3] for part in parts)


def _parsed(texts: Sequence[str], form: str) -> list[datetime]:
    try:
        return [datetime.strptime(text, form) for text in texts]
    except ValueError:
        return []


def _in_sequence(dates: list[datetime]) -> list[datetime]:
    """Dates without a year run on into the next one, as November, December and January do."""
    turns = np.cumsum([False, *(later.month < earlier.month for earlier, later in pairwise(dates))])
    try:
        return [date.replace(year=date.year + int(turn)) for date, turn in zip(dates, turns, strict=False)]
    except ValueError:  # 29 February, in a year that has none
        return []
