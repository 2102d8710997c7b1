"""What the fit of one model and the fit of a joint model have in common."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from cmrjax._files import PathLike
from cmrjax._threads import one_blas_thread
from cmrjax.output import inference_data, storage


class Sampled:
    """The public face of some chains."""

    _findings: Any

    @property
    def divergences(self) -> int:
        """The number of divergent transitions among the draws."""
        return int(self._findings.stats["diverging"].sum())

    @property
    def seconds(self) -> Mapping[str, float]:
        """The time spent to `compile`, on `warmup`, and to `sample`."""
        return MappingProxyType(dict(self._findings.run.seconds))

    @property
    def seed(self) -> int:
        """The seed that repeats this fit, also if none was given."""
        return self._findings.run.seed

    @cached_property
    def idata(self) -> Any:
        """`posterior`, `sample_stats` and `observed_data` for ArviZ: a DataTree, or before ArviZ 1 an InferenceData."""
        return inference_data.for_arviz(inference_data.tree(self._findings)[0])

    def draws(self, label: str) -> np.ndarray:
        """The draws of one label, (chain, draw). A joint model's site keeps its own axes after those."""
        return self._findings.draws(label)

    @one_blas_thread()
    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per label: its mean, sd, equal-tailed interval, effective sample sizes and R-hat."""
        return self._findings.summary(level)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `cmr.load` and ArviZ both open."""
        storage.save(self._findings, path)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "idata"}
