"""Simulating animals from a model's matrices, from their first capture on."""

from typing import NamedTuple

import numpy as np

from cmrjax._errors import InputError
from cmrjax.likelihoods.matrices import Matrices, pick


class Animals(NamedTuple):
    """One value per animal: where its parameters are, and the occasion of its first capture."""

    unit: np.ndarray
    node: np.ndarray
    first: np.ndarray

    def take(self, rows: np.ndarray) -> "Animals":
        """Some of the animals."""
        return Animals(unit=self.unit[rows], node=self.node[rows], first=self.first[rows])


class Lives(NamedTuple):
    """(animal, occasion). The state is -1 before first capture and after death."""

    events: np.ndarray
    states: np.ndarray


def choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw an index along the first axis; its length stands for whatever the weights leave of 1."""
    return (np.cumsum(weights, 0) <= rng.random(weights.shape[1:])).sum(0)


def follow(
    matrices: Matrices, animals: Animals, allowed: np.ndarray, occasions: int, rng: np.random.Generator
) -> Lives:
    """Release the animals, each in one of the (state, event, animal) that are `allowed`, and draw their futures."""
    everyone, (living, codes) = np.arange(len(animals.unit)), matrices.see.shape[:2]
    events = np.zeros((len(everyone), occasions), np.int8)
    states = np.full((len(everyone), occasions), -1, np.int8)
    state, code = _first_capture(matrices, animals, allowed, rng)
    events[everyone, animals.first], states[everyone, animals.first] = code + 1, state

    def draw_from(matrix: np.ndarray, who: np.ndarray, row: np.ndarray, t: int) -> np.ndarray:
        """A column for each of these animals, from its own row of the matrix."""
        by_row = matrix.swapaxes(0, 1)
        trap = events[who, t] == 0
        place = (row, trap, np.array(t), animals.node[who], animals.unit[who])
        within = [np.minimum(index, size - 1) for index, size in zip(place, by_row.shape[1:], strict=True)]
        return choose(by_row[(slice(None), *within)], rng)

    for t in range(occasions - 1):
        who = np.flatnonzero(states[:, t] >= 0)
        state = draw_from(matrices.move, who, states[who, t], t)
        who, state = who[state < living], state[state < living]
        code = draw_from(matrices.see, who, state, t)
        states[who, t + 1], events[who, t + 1] = state, np.where(code < codes, code + 1, 0)
    return Lives(events=events, states=states)


def _first_capture(
    matrices: Matrices, animals: Animals, allowed: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each animal's state, and its code counted from 0."""
    weights = pick(matrices.first, animals.first, animals.node, animals.unit) * allowed
    weights = weights.reshape(-1, len(animals.unit))
    if not weights.any(0).all():
        raise InputError("Some animals are released in a state or with a code that these values make impossible.")
    drawn = np.minimum(choose(weights / weights.sum(0), rng), len(weights) - 1)
    return np.divmod(drawn, matrices.first.shape[1])
