"""Capture histories."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, listing
from cmrjax._files import PathLike
from cmrjax.data import covariates as covariate_tables
from cmrjax.data import writing
from cmrjax.data.dataset import DataSet
from cmrjax.data.events import UNSURVEYED, Events, by_row, encode, spelled
from cmrjax.data.factors import label
from cmrjax.data.marray import MArray
from cmrjax.data.occasions import Occasions
from cmrjax.data.reading import captures, cells, tables
from cmrjax.data.reading.parsed import Options, Parsed


class Histories(DataSet):
    """Capture histories: one row per animal, or per set of animals that share a history.

    Parameters
    ----------
    events : strings, 2-D array or DataFrame
        0 is not seen and '.' not surveyed; other digits and letters are states. A DataFrame is read as a file is.
    freq : numbers, optional
        The animals in each row. A negative number means that they were removed at their last capture.
    covariates : mapping or DataFrame, optional
        One value per row, or one per row and occasion. Text makes a group.
    time_covariates : mapping, optional
        One value per occasion or per interval.
    times : sequence, optional
        Labels for the occasions; 1..T by default.
    intervals : numbers or str, optional
        The time between occasions; 1 by default. Zero joins two occasions in a closed period. 'day', 'week', 'month'
        or 'year' takes them, in that unit, from labels that are dates.
    initial_age : number or str
        The age at first capture, or the name of the covariate that holds it.
    """

    def __init__(
        self,
        events: Any,
        *,
        freq: Any = None,
        covariates: Any = None,
        time_covariates: Any = None,
        times: Any = None,
        intervals: Any = None,
        initial_age: float | str = 0,
    ) -> None:
        if isinstance(events, pd.DataFrame):
            column = freq if isinstance(freq, str) else None
            events = tables.interpret(cells.from_frame(events), Options(freq=column))
            freq = None if column else freq
        parsed = events if isinstance(events, Parsed) else Parsed(encode(events))
        if freq is not None and parsed.freq is not None:
            raise InputError("The table has a frequency column, and freq= gives frequencies too. Drop one.")
        self._events, self._ids, self._lines = parsed.events, parsed.ids, parsed.lines
        self._events.array.flags.writeable = False
        rows, count = self._events.array.shape
        self._freq = self._checked_freq(parsed.freq if freq is None else freq)
        occasions = Occasions.checked(count, parsed.times if times is None else times, intervals, time_covariates)
        self._occasions = replace(occasions, live_dead=parsed.live_dead)
        own = covariate_tables.as_table(parsed.covariates, rows, self.times, None)
        given = covariate_tables.as_table(covariates, rows, self.times, self._ids)
        covariate_tables.check_names([*own.columns, *given.columns])
        self._covariates = pd.concat([own, given], axis=1)
        self._set_age(initial_age or parsed.initial_age or initial_age)
        if (blank := ~(self._events.array > 0).any(1) & (self._freq != 0)).any():
            raise InputError(
                f"The animal in {self._name(int(blank.argmax()))} was never caught: its history is all zeros. "
                "Remove the row. JollySeber adds the animals never caught by itself."
            )

    @classmethod
    def from_captures(
        cls,
        frame: pd.DataFrame,
        *,
        id: str,
        time: str,
        state: str | None = None,
        period: str | None = None,
        times: Any = None,
        detected: Any = None,
        missing: str | None = None,
        year_starts: int | str | None = None,
        **options: Any,
    ) -> "Histories":
        """Build histories from a table with one row per capture.

        Parameters
        ----------
        frame : DataFrame
            Its other columns become covariates, which change with time if they differ between an animal's captures.
        id, time, state : str
            The columns of the animal, the occasion or date, and the state.
        period : {'year', 'month', 'week', 'day'}, optional
            The length of an occasion, where `time` holds dates.
        times : sequence, optional
            Every occasion in order. By default whole numbers run from the first to the last, without gaps.
        detected : str or mapping, optional
            With a row per animal and survey, the column that says whether the animal was met: by 0 and 1, yes and no
            or the like, or as in ``{'status': ['alive']}``. A plainly named one is found. False means there is none.
        missing : {'0', '.'}, optional
            Whether an occasion without a row, or an empty cell of `detected`, is not seen or not surveyed.
        year_starts : int or str, optional
            The month in which a year begins, such as 7 for a winter study. A year takes the number that it begins in.
        **options
            As for `Histories`.
        """
        if not isinstance(frame, pd.DataFrame):
            raise InputError("from_captures takes a pandas DataFrame. To open a file, use cmr.read.")
        chosen = Options(
            id=id,
            time=time,
            state=state or False,
            period=period,
            times=times,
            detected=detected,
            missing=None if missing is None else str(missing),
            year_starts=year_starts,
        )
        return cls(captures.interpret(cells.from_frame(frame), chosen), **options)

    @property
    def events(self) -> np.ndarray:
        """The code of each row at each occasion, as text."""
        return np.array(["0", *self.states, "."])[self._events.array]

    @property
    def states(self) -> tuple[str, ...]:
        """The codes that mark an encounter."""
        return self._events.codes

    @property
    def freq(self) -> np.ndarray:
        """The number of animals in each row; negative where they were removed."""
        return self._freq

    def to_frame(self) -> pd.DataFrame:
        """The data as an RMark table: `ch`, `freq`, `id` where animals have names, and the covariates."""
        return writing.as_frame(self._rows())

    def marray(self, *, recoveries: bool = False) -> MArray:
        """The single- or multistate m-array. With `recoveries`, that of marks and dead recoveries."""
        if recoveries and (extra := ((self._events.array > 0).sum(1) > 2) & (self._freq != 0)).any():
            raise InputError(f"{self._name(int(extra.argmax()))} holds more than a mark and a recovery.")
        return MArray._from_events(self._events, self._freq, like=self, recoveries=recoveries)

    def write(self, path: PathLike, *, format: str | None = None) -> None:
        """Write MARK records (`format='mark'`, the default for `.inp`) or an RMark table (`'rmark'`)."""
        writing.write(self._rows(), self._occasions, self._initial_age, path, format)

    def __len__(self) -> int:
        return round(float(np.abs(self._freq).sum()))

    def __eq__(self, other: object) -> bool:
        """Equal data hold the same animals, however their rows are ordered or pooled."""
        return isinstance(other, Histories) and self._same_frame(other) and self._tally() == other._tally()

    def __repr__(self) -> str:
        weight = np.abs(self._freq)
        lines = [f"states: {listing(self.states)}", *covariate_tables.describe(self._covariates, weight, self.times)]
        if removed := weight[self._freq < 0].sum():
            lines.append(f"removed at last capture: {label(removed)}")
        if gaps := weight @ (self._events.array == UNSURVEYED).any(1):
            lines.append(f"animals with an unsurveyed occasion: {label(gaps)}")
        if self._ids is not None:
            lines.append(f"names: {listing(self._ids, 3)}")
        title = f"Histories: {len(self):,} animals in {len(weight):,} rows, {self.n_occasions} occasions"
        return self._describe(title, lines)

    def _rows(self) -> writing.Rows:
        return writing.Rows(events=self._events, freq=self._freq, covariates=self._covariates, ids=self._ids)

    def _animals(self) -> np.ndarray:
        """Each row's name in tables: the animal's own if all differ, or else the row counted from 0."""
        return self._ids if self._ids is not None and pd.Index(self._ids).is_unique else np.arange(len(self.freq))

    def _name(self, row: int) -> str:
        """A row as a message names it."""
        line = [] if self._lines is None else [f"line {self._lines[row]}"]
        name = [] if self._ids is None or not self._ids[row] else [f"animal {self._ids[row]}"]
        return f"{by_row(row)} ({', '.join([*line, *name, f'history {self._spelled(row)}'])})"

    def _spelled(self, row: int) -> str:
        return spelled(Events(self._events.array[row : row + 1], self.states))[0]

    def _checked_freq(self, freq: Any) -> np.ndarray:
        rows = len(self._events.array)
        try:
            counts = np.ones(rows) if freq is None else np.array(freq, float)
        except (TypeError, ValueError):
            raise InputError("freq must hold one number per history.") from None
        if counts.shape != (rows,):
            raise InputError(f"freq has {counts.size} values, but there are {rows} histories.")
        if (bad := ~(np.abs(counts) < 1e12)).any():
            raise InputError(f"The frequency in {self._name(int(bad.argmax()))} is {counts[bad][0]}: not a count.")
        if not counts.any():
            raise InputError("Every frequency is 0, so there are no animals.")
        counts.flags.writeable = False
        return counts

    def _tally(self) -> dict[Any, float]:
        keys = [spelled(self._events), (self._freq < 0).tolist()]
        keys += [[label(value) for value in self._covariates[name]] for name in sorted(self._covariates)]
        sums = pd.Series(self._freq).groupby([np.array(key) for key in keys]).sum().round(9)
        return dict(sums[sums != 0].items())


class _Cells(Histories):
    """The cells of an m-array as histories, named in messages by the m-array's rows."""

    def _name(self, row: int) -> str:
        assert self._lines is not None
        return f"m-array row {self._lines[row]} (as a history, {self._spelled(row)})"


def from_marray(marray: MArray) -> Histories:
    """Histories with the same likelihood as an m-array."""
    data = _Cells(marray._cells())
    data._occasions, data._initial_age = marray._occasions, marray.initial_age
    return data
