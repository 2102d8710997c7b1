"""Simulating animals from a model's matrices."""

from typing import Any, NamedTuple

import numpy as np

from cmrjax._errors import InputError
from cmrjax.likelihoods.matrices import Entry, Matrices, pick


class Animals(NamedTuple):
    """One value per animal: where its parameters are, and its first capture (`event` counts codes from 0)."""

    unit: np.ndarray
    node: np.ndarray
    first: np.ndarray
    state: np.ndarray
    event: np.ndarray


def choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw an index along the first axis; its length stands for whatever the weights leave of 1."""
    return (np.cumsum(weights, 0) <= rng.random(weights.shape[1:])).sum(0)


def release(
    m: Matrices, unit: np.ndarray, node: np.ndarray, first: np.ndarray, allowed: np.ndarray, rng: np.random.Generator
) -> Animals:
    """Draw each animal's state and event at first capture, among the (state, event, animal) that are `allowed`."""
    weights = (pick(m.first, first, node, unit) * allowed).reshape(-1, len(unit))
    if not weights.any(0).all():
        raise InputError("Some animals are released in a state or with a code that these values make impossible.")
    drawn = np.minimum(choose(weights / weights.sum(0), rng), len(weights) - 1)
    return Animals(unit, node, first, *np.divmod(drawn, m.first.shape[1]))


def follow(m: Matrices, animals: Animals, occasions: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Events and states, (animal, occasion). The state is -1 before first capture and after death."""
    everyone = np.arange(len(animals.unit))
    events, states = np.zeros((len(everyone), occasions), np.int8), np.full((len(everyone), occasions), -1, np.int8)
    events[everyone, animals.first], states[everyone, animals.first] = animals.event + 1, animals.state

    def draw(array: np.ndarray, who: np.ndarray, state: np.ndarray, t: int) -> np.ndarray:
        where: tuple[Any, ...] = (state, slice(None), events[who, t] == 0, t, animals.node[who], animals.unit[who])
        index = [k if isinstance(k, slice) else np.minimum(k, n - 1) for k, n in zip(where, array.shape, strict=True)]
        return choose(array[tuple(index)].T, rng)

    for t in range(occasions - 1):
        who = np.flatnonzero(states[:, t] >= 0)
        state = draw(m.move, who, states[who, t], t)
        who, state = who[state < len(m.move)], state[state < len(m.move)]
        states[who, t + 1] = state
        events[who, t + 1] = (draw(m.see, who, state, t) + 1) % (m.see.shape[1] + 1)
    return events, states


def arrive(entry: Entry, unit: np.ndarray, node: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Let a superpopulation enter. Returns who is alive until first caught, (animal, occasion), and when that is.

    The first capture of an animal never caught is the number of occasions.
    """
    count = len(entry.p)
    weights = pick(entry.arrive, np.arange(count)[:, None], node, unit)
    enters = np.minimum(choose(weights / weights.sum(0), rng), count - 1)
    alive, first = np.zeros((len(unit), count), bool), np.full(len(unit), count)
    for t in range(count):
        stays = t and alive[:, t - 1] & (first == count) & (rng.random(len(unit)) < pick(entry.phi, t - 1, node, unit))
        alive[:, t] = (enters == t) | stays
        first[alive[:, t] & (rng.random(len(unit)) < pick(entry.p, t, node, unit))] = t
    return alive, first
