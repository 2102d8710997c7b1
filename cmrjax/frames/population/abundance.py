"""Population size and recruitment: their expected values, and exact draws given the histories.

Given the parameters, animals between the same two encounters are exchangeable, so whole classes of them are moved along
in time by binomial draws.
"""

from typing import NamedTuple

import numpy as np

from cmrjax._arrays import ratio
from cmrjax._axes import NODE, after_missed, at_time
from cmrjax.data.pooling import Pool
from cmrjax.frames.base import Bound
from cmrjax.frames.population.term import Entry
from cmrjax.likelihoods.encounters import never_again
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.sampling import choose


class Sizes(NamedTuple):
    """Arrays (state, occasion, draw, group)."""

    arrive: np.ndarray  # the chance of entering
    alive: np.ndarray
    entering: np.ndarray  # by themselves
    introduced: np.ndarray


def entry_chances(problem: Bound, entry: Entry, draws: int) -> np.ndarray:
    """The chance of entering at each (state, occasion, draw, group)."""
    return problem.quadrature.by_draw(problem.term.by_group(entry.unmarked.arrive * entry.share), draws)


def expected(problem: Bound, values: np.ndarray) -> Sizes:
    """The sizes that the parameters imply, with the animals introduced and without those removed."""
    pool, term, draws = problem.pool, problem.term, values.shape[1]
    entry: Entry = problem.matrices(values).arrival
    caught = problem.animals(values)
    counter = _Counter(
        pool, len(entry.unmarked.p), caught.repeat(len(problem.quadrature), 0) if len(caught) > 1 else caught
    )
    size = entry.size if term.member is None else entry.size @ term.member.T
    entering = entry.unmarked.arrive * entry.share * size
    introduced, removed = counter.at_first() * _introduced(entry), counter.at_last(pool.removed)
    alive = entering + introduced
    for t in range(1, pool.n_occasions):
        left = alive[:, t - 1] - removed[:, t - 1]
        alive[:, t] += (left[:, None] * entry.unmarked.move[:, :, t - 1]).sum(0)
    means = [problem.quadrature.by_draw(term.by_group(array), draws) for array in (alive, entering, introduced)]
    return Sizes(entry_chances(problem, entry, draws), *means)


def drawn(problem: Bound, values: np.ndarray, rng: np.random.Generator) -> Sizes:
    """The sizes, drawn given the histories and each draw of the parameters."""
    pool = problem.pool
    columns = -(-pool.n_histories // pool.n_occasions) if problem.quadrature.nodes else 1
    blocks = [_drawn_block(problem, block, rng) for block in problem.blocks(values, columns)]
    return Sizes(*(np.concatenate(parts, NODE) for parts in zip(*blocks, strict=True)))


def _introduced(entry: Entry) -> np.ndarray:
    return np.zeros(1) if entry.wild is None else 1 - entry.wild


def _drawn_block(problem: Bound, values: np.ndarray, rng: np.random.Generator) -> Sizes:
    pool, quadrature, draws = problem.pool, problem.quadrature, values.shape[1]
    matrices, caught = problem.matrices(values), problem.animals(values, rng)
    entry: Entry = matrices.arrival
    if quadrature.nodes:
        caught = _among_nodes(caught, problem.node_weights(matrices, draws), rng)
    animals = _Animals(pool, len(entry.unmarked.p), caught, _all_zero(problem, entry, draws, rng), rng)
    first_caught = animals.at_first()
    introduced = (first_caught * _introduced(entry)).astype(np.int64)
    alive, entering = animals.until_first_caught(entry, first_caught - introduced)
    alive += introduced + animals.after_first_caught(matrices)

    def summed(array: np.ndarray) -> np.ndarray:
        return problem.term.by_group(array.reshape(*array.shape[:NODE], draws, len(quadrature), -1).sum(NODE))

    return Sizes(entry_chances(problem, entry, draws), summed(alive), summed(entering), summed(introduced))


def _all_zero(problem: Bound, entry: Entry, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Deal each group's all-zero histories out, to give (draw and node, unit)."""
    term, nodes, units = problem.term, len(problem.quadrature), problem.pool.n_units
    chances = np.broadcast_to(entry.never * entry.share, (draws * nodes, units)).reshape(draws, nodes, units)
    chances = chances * problem.quadrature.weights[:, None] + 1e-300 * (1 - _introduced(entry))
    dealt = np.zeros(chances.shape, np.int64)
    for members, augment in zip(
        (np.eye(units) if term.member is None else term.member).T > 0, term.augment, strict=True
    ):
        own = chances[:, :, members].reshape(draws, -1)
        dealt[:, :, members] = rng.multinomial(int(augment), ratio(own, own.sum(1, keepdims=True))).reshape(
            draws, nodes, -1
        )
    return dealt.reshape(-1, units)


def _among_nodes(animals: np.ndarray, chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Deal animals (draw or 1, history) out by chances (draw, node, history), to give (draw and node, history)."""
    animals, nodes = animals.astype(np.int64), chances.shape[1]
    chances = chances / np.maximum(chances.sum(1, keepdims=True), 1e-300)
    dealt, alone = np.zeros(chances.shape, np.int64), (animals <= 1).all(0)
    # Most histories are of one animal, for which a uniform number is far cheaper than a multinomial draw.
    node = np.minimum(choose(chances[:, :, alone].swapaxes(0, 1), rng), nodes - 1)
    dealt[:, :, alone] = (node[:, None] == np.arange(nodes)[:, None]) * animals[:, None, alone]
    dealt[:, :, ~alone] = rng.multinomial(animals[:, ~alone], chances[:, :, ~alone].swapaxes(1, 2)).swapaxes(1, 2)
    return dealt.reshape(-1, animals.shape[1])


class _Counter:
    """Counts the animals `caught` (node, history), as (state, occasion, node, unit). Code k shows the live state k."""

    def __init__(self, pool: Pool, states: int, caught: np.ndarray) -> None:
        self.pool, self.states, self.caught = pool, states, caught
        self.time = np.arange(pool.n_occasions)

    def at_first(self) -> np.ndarray:
        """Those first caught."""
        return self.tally(self.time == self.pool.first[:, None])

    def at_last(self, chosen: np.ndarray) -> np.ndarray:
        """Those of the `chosen` histories that are last met, alive."""
        return self.tally((self.time == self.pool.last[:, None]) & chosen[:, None])

    def tally(self, where: np.ndarray, events: np.ndarray | None = None) -> np.ndarray:
        """The animals met alive `where` (history, occasion) is true."""
        from scipy.sparse import csr_array

        pool, events = self.pool, self.pool.events if events is None else events
        history, time = np.nonzero(where & (events > 0) & (events <= self.states))
        shape = (self.states, pool.n_occasions, pool.n_units)
        cell = np.ravel_multi_index((events[history, time] - 1, time, pool.unit[history]), shape)
        counts = csr_array((np.ones(len(cell)), (cell, history)), (np.prod(shape), pool.n_histories)) @ self.caught.T
        return counts.reshape(*shape, -1).swapaxes(2, 3)


class _Animals(_Counter):
    """Whole animals. `blank` (node, unit) counts those with all zeros."""

    def __init__(
        self, pool: Pool, states: int, caught: np.ndarray, blank: np.ndarray, rng: np.random.Generator
    ) -> None:
        super().__init__(pool, states, caught)
        self.blank, self.rng = blank, rng

    def tally(self, where: np.ndarray, events: np.ndarray | None = None) -> np.ndarray:
        return super().tally(where, events).round().astype(np.int64) + np.zeros_like(self.blank)

    def until_first_caught(self, entry: Entry, first_caught: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those alive and not caught before, and those entering. Each is traced back from its last such occasion."""
        alive, came_from = first_caught + self._last_alive_uncaught(entry), entry.unmarked.came_from()
        entering = alive.copy()
        for t in reversed(range(1, self.pool.n_occasions)):
            earlier = self._share_out(alive[:, t], came_from[:, :, t - 1])
            entering[:, t] = alive[:, t] - earlier.sum(0)
            alive[:, t - 1] += earlier.sum(1)
        entering[:, 0] = alive[:, 0]
        return alive, entering

    def after_first_caught(self, matrices: Matrices) -> np.ndarray:
        """Marked animals are known to be alive up to their last encounter, and perhaps live beyond."""
        pool, live = self.pool, self.states
        later = self.time > pool.first[:, None]
        if live == 1:
            found_dead = pool.events[np.arange(pool.n_histories), pool.last] > live
            alive = self.tally(later & (self.time <= (pool.last - found_dead)[:, None]), np.ones_like(pool.events))
        else:
            alive = self.tally(later) + self._between_captures(matrices)
        chi = never_again(matrices, live, pool.n_occasions - 1)
        ahead = [np.ones_like(at_time(after_missed(chi), 0))] * pool.n_occasions
        ahead[:-1] = np.moveaxis(after_missed(chi), 1, 0)
        return alive + self._unseen(self.at_last(~pool.removed), matrices, ahead, chi)

    def _between_captures(self, matrices: Matrices) -> np.ndarray:
        """Those missed between two captures, taken in classes by the occasion and state of the second."""
        pool, alive = self.pool, np.zeros((1, 1, 1, 1), np.int64)
        missed_until = np.zeros(pool.events.shape, bool)
        for end in range(2, pool.n_occasions):
            missed_until[:, :end] = pool.events[:, :end][:, ::-1].astype(bool).cumsum(1)[:, ::-1] == 1
            missed_until[:, end - 1] = False
            for state in range(self.states):
                released = self.tally(missed_until & (pool.events[:, end] == state + 1)[:, None])
                if released.any():
                    alive = alive + self._unseen(released, matrices, *_until_seen(matrices, end, state))
        return alive

    def _unseen(
        self, released: np.ndarray, matrices: Matrices, ahead: list[np.ndarray], total: np.ndarray
    ) -> np.ndarray:
        """Follow animals from their release while they are missed.

        `ahead[t]` is the chance of the rest of their history after being missed at t, by state, and `total` is that
        chance from the start of each interval, by state and trap.
        """
        alive, live = np.zeros_like(released), self.states
        passes = (matrices.move * matrices.miss)[:live, :live]
        for t in range(len(ahead) - 1):
            onward = ratio(at_time(passes, t) * ahead[t + 1][:, None], at_time(total, t)[:, None]).swapaxes(0, 1)
            if onward.shape[2] == 1:  # no trap effect
                moved = self._share_out(released[:, t] + alive[:, t], onward[:, :, 0])
            else:
                moved = self._share_out(released[:, t], onward[:, :, 0]) + self._share_out(alive[:, t], onward[:, :, 1])
            alive[:, t + 1] = moved.sum(1)
        return alive

    def _last_alive_uncaught(self, entry: Entry) -> np.ndarray:
        """Each all-zero history is of an animal that was last alive at some occasion, or was never there."""
        unmarked = entry.unmarked
        leaves = np.concatenate([1 - unmarked.move.sum(1), np.ones_like(unmarked.p[:, :1])], 1)
        last_at = ratio(unmarked.present() * (1 - unmarked.p) * leaves, entry.never)
        return self._share_out(self.blank, last_at.reshape(-1, *last_at.shape[NODE:])).reshape(
            *last_at.shape[:NODE], *self.blank.shape
        )

    def _share_out(self, animals: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Animals among the alternatives on the first axis of `chances`. Some take none, if those sum to under 1."""
        taken, left = [], np.ones(())
        for chance in chances:
            taken.append(self.rng.binomial(animals, np.clip(ratio(chance, left), 0, 1)))
            animals, left = animals - taken[-1], left - chance
        return np.array(taken)


def _until_seen(matrices: Matrices, end: int, state: int) -> tuple[list[np.ndarray], np.ndarray]:
    """`ahead` and `total`, for the animals that are next seen at this occasion and in this state."""
    totals = [at_time(matrices.move[:, state] * matrices.see[state, state], end - 1)]  # (state, trap, node, unit)
    for t in reversed(range(end - 1)):
        totals.insert(0, (at_time(matrices.move * matrices.miss, t) * totals[0][:, -1:]).sum(1))
    return [total[:, -1] for total in totals], np.stack(np.broadcast_arrays(*totals), 2)
