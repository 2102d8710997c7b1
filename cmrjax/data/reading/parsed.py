"""What a reader is told, and what it finds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError
from cmrjax.data.events import Events


@dataclass(frozen=True)
class Options:
    """The options of `read` that settle how a table is understood."""

    groups: Any = None
    covariates: tuple[str, ...] = ()
    occasions: Any = None
    freq: Any = None
    missing: str | None = None
    header: bool | None = None
    id: Any = None
    time: Any = None
    state: Any = None
    period: str | None = None
    times: Any = None
    detected: Any = None
    year_starts: int | str | None = None
    start: Any = None
    end: Any = None
    fate: Any = None
    alive: Any = None

    def __post_init__(self) -> None:
        if self.missing not in (None, "0", "."):
            raise InputError(f"missing must be '0' (not seen) or '.' (not surveyed), not {self.missing!r}.")


@dataclass(frozen=True)
class Parsed:
    """Histories as found, row by row; `lines` gives each row's line in its file."""

    events: Events
    freq: np.ndarray | None = None
    covariates: pd.DataFrame | None = None
    times: tuple[str, ...] | None = None
    ids: np.ndarray | None = None
    lines: np.ndarray | None = None
    live_dead: bool = False
    initial_age: str | None = None  # the covariate that holds it, if the form has one

    def take(self, rows: np.ndarray) -> "Parsed":
        """The given rows."""
        return replace(
            self,
            events=Events(self.events.array[rows], self.events.codes),
            freq=None if self.freq is None else self.freq[rows],
            covariates=None if self.covariates is None else self.covariates.iloc[rows].reset_index(drop=True),
            ids=None if self.ids is None else self.ids[rows],
            lines=None if self.lines is None else self.lines[rows],
        )
