"""What stands in a set of results for a model that could not be fitted."""

from dataclasses import dataclass
from typing import Any

from cmrjax.models.base import Model


@dataclass(frozen=True, repr=False)
class Failure:
    """The `model`, and the `error` that says why it has no result."""

    model: Model
    error: str

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name if name.startswith("_") or name in ("model", "error") else repr(self))

    def __repr__(self) -> str:
        return f"{self.model!r} could not be fitted: {self.error}"
