"""What histories and m-arrays have in common."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, unknown
from cmrjax.data.occasions import Occasions


class DataSet:
    """Occasions, covariates by row, and the age at marking."""

    _occasions: Occasions
    _covariates: pd.DataFrame
    _initial_age: float | str

    @property
    def n_occasions(self) -> int:
        """The number of occasions."""
        return len(self._occasions.labels)

    @property
    def times(self) -> tuple[str, ...]:
        """The labels of the occasions."""
        return self._occasions.labels

    @property
    def intervals(self) -> np.ndarray:
        """The time between each occasion and the next."""
        return self._occasions.intervals

    @property
    def covariates(self) -> pd.DataFrame:
        """A copy of the covariates, groups included, with one row per row of the data."""
        return self._covariates.copy()

    @property
    def time_covariates(self) -> dict[str, np.ndarray]:
        """A copy of the covariates of time."""
        return {name: np.array(values) for name, values in self._occasions.covariates.items()}

    @property
    def initial_age(self) -> float | str:
        """The age at marking, or the name of the covariate that holds it."""
        return self._initial_age

    def _set_age(self, age: Any) -> None:
        if clash := set(self._covariates.columns) & set(self._occasions.covariates):
            raise InputError(f"{min(clash)!r} is both a covariate and a time covariate. Rename one.")
        if isinstance(age, str):
            if age not in self._covariates:
                raise unknown("covariate", age, self._covariates.columns, " in initial_age")
            ages = pd.to_numeric(self._covariates[age].astype(object), errors="coerce").to_numpy(float)
            if (bad := self._covariates[age].notna().to_numpy() & ~(np.isfinite(ages) & (ages >= 0))).any():
                found = self._covariates[age][bad.argmax()]
                raise InputError(f"initial_age must be 0 or more, but {age!r} is {found} in row {bad.argmax() + 1}.")
        elif not isinstance(age, numbers.Real) or not 0 <= float(age) < np.inf:
            raise InputError(f"initial_age must be a number, 0 or more, or the name of a covariate, not {age!r}.")
        self._initial_age = age if isinstance(age, str) else float(age)

    def _describe(self, title: str, lines: list[str]) -> str:
        age = self._initial_age
        ages = [f"initial age: {age if isinstance(age, str) else format(age, 'g')}"] if age else []
        return "\n  ".join([title, *self._occasions.describe(), *lines, *ages])

    def _same_frame(self, other: "DataSet") -> bool:
        mine, theirs = self._occasions, other._occasions
        return repr((mine.options(), mine.live_dead, self._initial_age, sorted(self._covariates))) == repr(
            (theirs.options(), theirs.live_dead, other._initial_age, sorted(other._covariates))
        )
