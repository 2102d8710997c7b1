"""The interface of a frame: everything that follows from how animals come into the data.

The matrices say what happens to an animal once it is marked. The frame says how it came to be marked, and no other
code asks. The methods here do what is right for a frame that reports nothing of its own, so a frame overrides only
what it changes.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from cmrjax._arrays import Array, pytree
from cmrjax.data.histories import Histories
from cmrjax.data.marray import MArray
from cmrjax.data.pooling import Pool
from cmrjax.design.design import Design
from cmrjax.design.formulas import Formula
from cmrjax.design.values import read_values
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.matrices import Matrices, pick
from cmrjax.likelihoods.quadrature import Quadrature
from cmrjax.likelihoods.sampling import Animals, choose

Labelled = dict[str, np.ndarray]  # each label's value in each draw


class Arrival(Protocol):
    """What a frame's term works out from the parameters. It travels with the matrices, as `matrices.arrival`."""

    @property
    def first_capture(self) -> Array:
        """The chance of being first caught at each (occasion, node or 1, unit or 1). It multiplies `matrices.first`."""


@pytree
class Term:
    """A frame's part of the likelihood, which is compiled. This one has none."""

    def arrival(self, grids: Mapping[str, Array], occasions: int) -> Arrival | None:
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


class Rows(NamedTuple):
    """Multinomial rows for the predictive check."""

    observed: np.ndarray  # (row, cell)
    shares: np.ndarray  # (draw, row, cell)


class Arrived(NamedTuple):
    """Simulated animals up to first capture."""

    first: np.ndarray  # the occasion of each; the number of occasions if it is never caught
    alive: np.ndarray | None = None  # (animal, occasion), if the frame follows them before then


class Frame(ABC):
    """How animals come into the data."""

    # The likelihood covers the occasions before first capture. All the data sets then sample one population.
    models_arrival: bool = False
    # The code of the first capture is modelled, rather than taken as given.
    models_first_code: bool = False
    simulated_by: str = "releases"  # the argument of `simulate` that says how many animals there are
    before_first: str = "unmarked"  # the name of an animal's state before it is in the study
    reported: tuple[str, ...] = ()  # the quantities that `labelled` adds
    counts: tuple[str, ...] = ()  # those of them that are not probabilities
    internal: tuple[str, ...] = ()  # parameters that results do not show

    # Binding to data

    def check_data(self, model: str, data: Histories | MArray) -> None:
        """Refuse a data set that the frame cannot use. `model` is the model's name."""
        return None

    def check_pool(self, model: str, pool: Pool, formulas: Sequence[Formula]) -> None:
        """Refuse pooled data that it cannot use with these formulas."""
        return None

    def first_room(self, animals: np.ndarray) -> np.ndarray | None:
        """Any size that the frame must choose before a fit, such as a bound on a population, given animals by unit."""
        return None

    def term(self, animals: np.ndarray, room: np.ndarray | None) -> Term:
        """Its part of the likelihood."""
        return Term()

    def read_values(self, problem: Bound, given: Any, rng: np.random.Generator | None) -> Array:
        """A user's values as (label, 1). Results that are not parameters, such as 'transients', are passed over."""
        return read_values(problem.design, given, ["transients"], rng)

    # Results

    def labelled(self, problem: Bound, values: np.ndarray, rng: np.random.Generator | None = None) -> Labelled:
        """Every label of a result. Sizes are drawn given the histories if there is an `rng`, and else are expected."""
        return problem.design.labelled(values)

    def cells(self, problem: Bound, quantity: str) -> dict[str, dict[str, str]]:
        """For one of `reported`: each label that it can have, with the levels of its variables."""
        return {}

    def least(self, problem: Bound) -> dict[str, float]:
        """The labels that cannot fall below some number, with that number."""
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
        """The log chance that an animal is in the data at all, (draw or 1, unit), on which LOO conditions."""
        return np.zeros((1, problem.pool.n_units))

    def log_exposed(self, problem: Bound, values: np.ndarray) -> np.ndarray:
        """The log of the animals that could give a history, (draw or 1, unit or 1), where that is a parameter."""
        return np.zeros((1, 1))

    def alive_before_capture(self, problem: Bound, matrices: Matrices) -> np.ndarray:
        """With `models_arrival`: the chance, (occasion, node, history), of being in the first state before capture."""
        return np.zeros((problem.pool.n_occasions, matrices.nodes, problem.pool.n_histories))

    def predictive_rows(self, problem: Bound, matrices: Matrices, draws: int) -> Rows | None:
        """What the predictive check compares besides the m-array."""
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

    def truth(self, problem: Bound, values: np.ndarray, unit: np.ndarray, alive: np.ndarray | None) -> Labelled:
        """The true value of every label, given each simulated animal's unit and when it was alive."""
        return problem.design.labelled(values)
