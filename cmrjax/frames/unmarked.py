"""Animals between entering a population and their first capture.

An animal enters at occasion t in state b with the chance `arrive[b, t]`. It is there and still unmarked with

    present[b, t] = arrive[b, t] + sum over a of present[a, t - 1] * (1 - p[a, t - 1]) * move[a, b, t - 1]

and so is first caught there and then with present[b, t] * p[b, t].
"""

from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, ratio
from cmrjax._axes import NODE, UNIT
from cmrjax.frames.base import Arrived
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.sampling import Animals, choose


class Unmarked(NamedTuple):
    """Arrays that end in (time, node, unit), each at its full size. The methods are for NumPy arrays."""

    arrive: Array  # (state, ...)
    p: Array  # (state, ...)
    move: Array  # (state, state, ...), by interval

    def present(self) -> np.ndarray:
        """As in the formula."""
        present = np.array(self.arrive)
        for t in range(1, present.shape[1]):
            missed = present[:, t - 1] * (1 - self.p[:, t - 1])
            present[:, t] += (missed[:, None] * self.move[:, :, t - 1]).sum(0)
        return present

    def came_from(self) -> np.ndarray:
        """For an animal present in b at the end of each interval: the chance that it was in a, as (a, b, ...)."""
        present = self.present()
        missed = (present * (1 - self.p))[:, :-1]
        return ratio(missed[:, None] * self.move, present[:, 1:])

    def before_capture(self, histories: Filter) -> np.ndarray:
        """The chance of each state before first capture, (state, occasion, node, history). Code k shows state k."""
        came_from, states = histories.by_history(self.came_from()), len(self.p)
        shown = histories.first_event[:states] if states > 1 else np.ones((1, 1, 1, 1))
        caught = shown * histories.enters
        chances: Array = np.zeros(np.broadcast_shapes(caught.shape, came_from[0, :, :1].shape))
        for t in reversed(range(chances.shape[1] - 1)):
            chances[:, t] = (came_from[:, :, t] * (chances[:, t + 1] + caught[:, t + 1])).sum(1)
        return chances

    def follow(self, animals: Animals, rng: np.random.Generator) -> Arrived:
        """Let every animal enter, and follow it until it is first caught."""
        (count, occasions), everyone = self.p.shape[:2], np.arange(len(animals.unit))
        node, unit = np.minimum(animals.node, self.p.shape[NODE] - 1), np.minimum(animals.unit, self.p.shape[UNIT] - 1)
        weights = self.arrive[:, :, node, unit].reshape(-1, len(everyone))
        state, time = np.divmod(np.minimum(choose(weights / weights.sum(0), rng), len(weights) - 1), occasions)
        states, first = np.full((len(everyone), occasions), -1, np.int8), np.full(len(everyone), occasions)
        states[everyone, time] = state
        for t in range(occasions):
            waiting, state = states[:, t] >= 0, np.maximum(states[:, t], 0)
            first[waiting & (rng.random(len(everyone)) < self.p[state, t, node, unit])] = t
            if t < occasions - 1:
                to = choose(self.move[state, :, t, node, unit].T, rng)
                lives = waiting & (first > t) & (to < count)
                states[lives, t + 1] = to[lives]
        return Arrived(first=first, states=states)
