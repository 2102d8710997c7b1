"""Quantities that follow from a model's parameters, and that results offer beside them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Combination:
    """A function of some parameters at the same place, as growth is of survival and recruitment."""

    name: str
    parameters: tuple[str, ...]
    function: Callable[..., np.ndarray]
    kind: str = "probability"
    at: Literal["interval", "recapture"] = "interval"  # whether its times are the intervals' starts or their ends


@dataclass(frozen=True)
class Course:
    """The product of a survival along time: up to each occasion, or over a `period` that starts at the age 0."""

    name: str
    parameter: str
    period: int | None = None
    kind: str = "probability"


Quantity = Combination | Course
