"""The occasions of a study: their labels, the intervals between them, and covariates of time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing, warn
from cmrjax.data import dates
from cmrjax.data.covariates import check_names, typed
from cmrjax.data.factors import label


@dataclass(frozen=True, eq=False)
class Occasions:
    """`live_dead` marks data from live-dead pairs, whose last occasion had no live survey."""

    labels: tuple[str, ...]
    intervals: np.ndarray
    covariates: Mapping[str, pd.Series]
    live_dead: bool = False

    @classmethod
    def checked(cls, count: int, times: Any, intervals: Any, covariates: Any) -> "Occasions":
        """Build from what a user gave for `count` occasions."""
        labels = _labels(count, times)
        if intervals is None:
            _warn_if_uneven(labels)
        elif isinstance(intervals, str):
            intervals = dates.intervals_from(labels, intervals)
        return cls(labels, _intervals(count, intervals), _covariates(count, covariates))

    @property
    def elapsed(self) -> np.ndarray:
        """The time since the first occasion, rounded so that ten intervals of 0.1 make 1."""
        return np.concatenate([[0.0], np.cumsum(self.intervals)]).round(9)

    @property
    def opens(self) -> np.ndarray:
        """Which occasions open a primary period: those that follow an interval longer than zero."""
        return np.concatenate([[True], self.intervals > 0])

    def options(self) -> dict[str, Any]:
        """The keywords that rebuild these occasions, as plain lists."""
        return {
            "times": list(self.labels),
            "intervals": self.intervals.tolist(),
            "time_covariates": {name: values.tolist() for name, values in self.covariates.items()},
        }

    def describe(self) -> list[str]:
        """Lines for a repr."""
        shown = self.labels if len(self.labels) <= 12 else (*self.labels[:4], "...", *self.labels[-2:])
        lines = [f"occasions: {', '.join(shown)}" + (" (the last has no live survey)" if self.live_dead else "")]
        if (self.intervals != 1).any():
            lines.append(f"intervals: {listing(map(label, self.intervals), 20)}")
        if self.covariates:
            lines.append(f"time covariates: {listing(self.covariates)}")
        return lines


def _labels(count: int, times: Any) -> tuple[str, ...]:
    if times is None:
        return tuple(str(t + 1) for t in range(count))
    if isinstance(times, str) or not hasattr(times, "__len__") or len(times) != count:
        raise InputError(f"times needs one label for each of the {count} occasions, but is {times!r}.")
    labels = tuple(label(time) for time in times)
    if len(set(labels)) < count or "" in labels:
        raise InputError(f"Each occasion needs a label of its own, but times has: {listing(labels)}.")
    return labels


def _warn_if_uneven(labels: tuple[str, ...]) -> None:
    if readings := dates.readings(labels):
        in_order, even = dates.in_order(readings[0]), any(map(dates.evenly_spaced, readings))
        remedy = "intervals='day', 'week', 'month' or 'year' to take them from the dates in that unit"
    else:
        try:
            gaps = np.diff([float(each) for each in labels]).round(9)
        except ValueError:
            return
        in_order, even = bool((gaps > 0).all()), len(set(gaps)) == 1
        remedy = f"intervals=[{', '.join(map(label, gaps))}]"
    if not in_order:
        warn(
            f"The occasions ({listing(labels, 12)}) are out of order, and were taken as they stand, with intervals of "
            "1. Put the columns in order with occasions=, mend the labels with times=, or confirm with intervals=."
        )
    elif not even:
        warn(
            f"The occasions ({listing(labels, 12)}) are unevenly spaced, but every interval is taken as 1. For "
            f"survival per unit of time, pass {remedy}."
        )


def _intervals(count: int, intervals: Any) -> np.ndarray:
    try:
        lengths = np.ones(count - 1) if intervals is None else np.array(intervals, float)
    except (TypeError, ValueError):
        raise InputError(f"intervals must be numbers, not {intervals!r}.") from None
    if lengths.shape != (count - 1,):
        raise InputError(f"{count} occasions have {count - 1} intervals, but intervals has {lengths.size} values.")
    bad = ~(np.isfinite(lengths) & (lengths >= 0))
    if bad.any():
        raise InputError(f"intervals must be zero or positive, but number {bad.argmax() + 1} is {lengths[bad][0]}.")
    lengths.flags.writeable = False
    return lengths


def _covariates(count: int, covariates: Any) -> dict[str, pd.Series]:
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping | pd.DataFrame):
        raise InputError("time_covariates must map names to values, as in {'flood': [0, 1, 1, 0]}.")
    check_names(list(covariates.keys()))
    for name, values in covariates.items():
        if np.ndim(values) != 1 or len(values) not in (count, count - 1):
            raise InputError(
                f"The time covariate {name!r} has {np.size(values)} values. It needs one per occasion ({count}) "
                f"or one per interval ({count - 1})."
            )
    return {str(name): typed(values) for name, values in covariates.items()}
