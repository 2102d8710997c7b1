"""The interface of a frame: everything that follows from how animals come into the data.

The matrices say what happens to an animal once it is marked. The frame says how it came to be marked, and no other
code asks. The methods here do what is right for a frame that reports nothing of its own, so a frame overrides only
what it changes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from cmrjax._arrays import Array, pytree
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.data.pooling import Pool
from cmrjax.data.reading.parsed import Parsed
from cmrjax.design.design import Design
from cmrjax.design.formulas import Formula
from cmrjax.design.values import read_values
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.matrices import Matrices, pick
from cmrjax.likelihoods.quadrature import Quadrature
from cmrjax.likelihoods.sampling import Animals, choose

Labelled = dict[str, np.ndarray]  # each label's value in each draw
UNSEEN = "_unseen"  # among the grids, where covariates are imputed: each unit's share of its group's animals


class Arrival(Protocol):
    """What a frame's term works out from the parameters. It travels with the matrices, as `matrices.arrival`."""

    @property
    def first_capture(self) -> Array:
        """The chance of being first caught at each (occasion, node or 1, unit or 1), which multiplies `first`.

        If it differs by state, the axes (state, 1) come before those.
        """


class Setting(NamedTuple):
    """What a term may need besides the parameters."""

    occasions: int
    quadrature: Quadrature
    move: Array  # the model's transition matrix
    per_time: Mapping[str, Array]  # the grids, with survival still per unit of time
    intervals: Array | None  # (interval, 1, unit or 1), unless all are 1


@pytree
class Term:
    """A frame's part of the likelihood, which is compiled. This one has none."""

    def arrival(self, grids: Mapping[str, Array], setting: Setting) -> Arrival | None:
        """From the parameters' grids, with survival already raised to the power of the intervals."""
        return None

    def uncaught(self, arrival: Any, quadrature: Quadrature) -> Array:
        """What the log-likelihood of one draw gains besides the histories."""
        return 0.0


class Bound(Protocol):
    """What a frame may ask of a model that has been bound to its data. Values are (label, draw)."""

    pool: Pool
    design: Design
    room: np.ndarray | None

    @property
    def term(self) -> Any: ...

    @property
    def quadrature(self) -> Quadrature: ...

    @property
    def filter(self) -> Filter: ...

    def matrices(self, values: np.ndarray) -> Matrices: ...

    def blocks(self, values: np.ndarray, histories: int | None = None) -> Iterator[np.ndarray]: ...

    def node_weights(self, matrices: Matrices, draws: int) -> np.ndarray: ...

    def animals(self, values: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray: ...


class Rows(NamedTuple):
    """Multinomial rows for the predictive check."""

    observed: np.ndarray  # (row, cell)
    shares: np.ndarray  # (draw, row, cell)


class Arrived(NamedTuple):
    """Simulated animals up to first capture."""

    first: np.ndarray  # the occasion of each; the number of occasions if it is never caught
    states: np.ndarray | None = None  # (animal, occasion), if the frame follows them until then; -1 for absent


class Frame(ABC):
    """How animals come into the data."""

    # The likelihood covers the occasions before first capture. All the data sets then sample one population.
    models_arrival: bool = False
    # The code of the first capture is modelled, rather than taken as given.
    models_first_code: bool = False
    # Marked animals are looked for at every occasion, so that an m-array describes them.
    has_marray: bool = True

    simulated_by: str = "releases"  # the argument of `simulate` that says how many animals there are
    before_first: str = "unmarked"  # the name of an animal's state before it is in the study

    reported: tuple[str, ...] = ()  # the quantities that `labelled` and `on_request` add
    counts: tuple[str, ...] = ()  # those of them that are not probabilities
    internal: tuple[str, ...] = ()  # parameters that results do not show
    lognormal: bool = False  # the interval of a count's excess over `least` is the lognormal one with its variance

    # Binding to data

    def check_data(self, model: str, data: Histories | MArray) -> None:
        """Refuse a data set that the frame cannot use. `model` is the model's name."""
        return None

    def recast(self, model: str, data: Histories) -> Histories:
        """The same rows, with the events that the model's matrices describe."""
        return data

    def check_pool(self, model: str, pool: Pool, formulas: Sequence[Formula]) -> None:
        """Refuse pooled data that it cannot use with these formulas."""
        return None

    def typical_uncaught(self, pool: Pool) -> np.ndarray:
        """Where covariates are imputed: a history for each group, whose other covariates those never caught share."""
        return np.zeros(0, int)

    def first_room(self, pool: Pool) -> np.ndarray | None:
        """Any size that the frame must choose before a fit, such as a bound on a population."""
        return None

    def term(self, pool: Pool, room: np.ndarray | None) -> Term:
        """Its part of the likelihood."""
        return Term()

    def read_values(self, problem: Bound, given: Any, rng: np.random.Generator | None) -> Array:
        """A user's values as (label, 1). Results that are not parameters, such as 'transients', are passed over."""
        return read_values(problem.design, given, ["transients"], rng)

    # Results

    def labelled(self, problem: Bound, values: np.ndarray, rng: np.random.Generator | None = None) -> Labelled:
        """Every label of a result. Sizes are drawn given the histories if there is an `rng`, and else are expected."""
        return problem.design.labelled(values)

    def on_request(self, problem: Bound, labelled: Mapping[str, np.ndarray]) -> Labelled:
        """Labels that are reported only when asked for by name."""
        return {}

    def cells(self, problem: Bound, quantity: str) -> dict[str, dict[str, str]]:
        """For one of `reported`: each label that it can have, with the levels of its variables."""
        return {}

    def least(self, problem: Bound) -> dict[str, float]:
        """The labels that cannot fall below some number, with that number."""
        return {}

    def noise(self, problem: Bound, estimate: np.ndarray) -> Labelled:
        """For labels that would be uncertain even if the values were known: their sd from each independent source."""
        return {}

    def plotted(self, parameters: list[str]) -> list[str]:
        """What a report plots, given the parameters that have labels."""
        return parameters

    def more_room(self, problem: Bound, labelled: Labelled) -> np.ndarray | None:
        """A larger `room` to sample again with, if the draws press against this one and the frame may choose."""
        return None

    def doubts(self, problem: Bound, labelled: Labelled) -> dict[str, str]:
        """Reasons not to trust these draws: each in a few words, and in full with what to try."""
        return {}

    def doubts_of_sizes(self, problem: Bound, table: pd.DataFrame) -> list[str]:
        """What the data leave open, given the `middle`, `lower` and `upper` of the labels in `least`."""
        return []

    def remarks(self, problem: Bound) -> list[str]:
        """Sentences for a report, on how it was sampled."""
        return []

    # Checks

    @abstractmethod
    def scope(self, problem: Bound, maximised: bool) -> str:
        """What the likelihood is conditional on. Results can be compared only if this is the same."""

    def sample_size(self, problem: Bound, releases: float) -> float:
        """The n of AICc."""
        return releases

    def log_chance_in_data(self, problem: Bound, values: np.ndarray) -> np.ndarray:
        """The log of what the chances of all possible histories add up to, (draw or 1, unit). LOO divides by it."""
        return np.zeros((1, problem.pool.n_units))

    def log_share_expected(self, problem: Bound, estimate: np.ndarray) -> np.ndarray:
        """By unit, the log of the share of the animals in the data among which Fletcher's c-hat expects them."""
        return np.zeros(problem.pool.n_units)

    def spells(self, problem: Bound) -> np.ndarray:
        """(spell, occasion): the runs of occasions within which the time of first capture is modelled."""
        occasions = problem.pool.n_occasions
        return np.ones((1, occasions), bool) if self.models_arrival else np.eye(occasions, dtype=bool)

    def log_expected_catch(self, problem: Bound, values: np.ndarray) -> np.ndarray:
        """The logs of any numbers caught that the likelihood models, (number, draw)."""
        return np.zeros((0, values.shape[1]))

    def states_before_capture(self, problem: Bound, matrices: Matrices) -> np.ndarray | None:
        """The chance of each of the first states before first capture, (state, occasion, node, history), if known."""
        return None

    def leavers(self, pool: Pool) -> tuple[str, np.ndarray]:
        """The histories that leave the study alive after their last encounter, and the name of their state then."""
        return "removed", pool.removed

    def predictive_rows(self, problem: Bound, matrices: Matrices, draws: int, place: np.ndarray) -> Rows | None:
        """What the predictive check compares besides an m-array. `place` is each unit's on the matrices' unit axis."""
        return None

    # Simulation

    def arrive(self, matrices: Matrices, animals: Animals, rng: np.random.Generator) -> Arrived:
        """When the animals are first caught: as the design releases them, or by the chances in the frame's term."""
        if not self.models_arrival:
            return Arrived(first=animals.first)
        chances = matrices.arrival.first_capture
        return Arrived(first=choose(pick(chances, np.arange(len(chances))[:, None], animals.node, animals.unit), rng))

    def values_to_simulate(self, problem: Bound, given: Mapping[str, Any]) -> dict[str, Any]:
        """The user's values, with any that the likelihood needs and a simulation does not."""
        return dict(given)

    def recorded(self, simulated: Parsed) -> Parsed:
        """Simulated events as a study of this kind records them: the inverse of `recast`."""
        return simulated

    def truth(self, problem: Bound, values: np.ndarray, unit: np.ndarray, states: np.ndarray | None) -> Labelled:
        """The true value of every label, given each simulated animal's unit and its states."""
        return problem.design.labelled(values)
