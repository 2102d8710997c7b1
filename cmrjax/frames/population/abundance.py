"""Population size and recruitment: their expected values, and exact draws given the histories.

Given the parameters, animals with the same first or last capture are exchangeable, so whole classes of them are moved
along in time by binomial draws.
"""

from typing import NamedTuple

import numpy as np

from cmrjax._arrays import ratio
from cmrjax._axes import after_missed, after_seen
from cmrjax.data.pooling import Pool
from cmrjax.frames.base import Bound
from cmrjax.frames.population.term import Entry, unmarked
from cmrjax.likelihoods.encounters import never_again
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.sampling import choose

_SEEN_ALIVE = 1  # the event; 2 is found dead


class Sizes(NamedTuple):
    """Arrays (occasion, draw, unit)."""

    arrive: np.ndarray  # the chance of entering
    alive: np.ndarray
    entering: np.ndarray


def entry_chances(problem: Bound, entry: Entry, draws: int) -> np.ndarray:
    """The chance of entering at each (occasion, draw, unit), which is the same at every quadrature node."""
    occasions, _, units = entry.arrive.shape
    return np.broadcast_to(entry.arrive[:, :: len(problem.quadrature)], (occasions, draws, units))


def expected(problem: Bound, values: np.ndarray) -> Sizes:
    """The sizes that the parameters imply, less the animals removed."""
    pool, draws = problem.pool, values.shape[1]
    entry: Entry = problem.matrices(values).arrival
    entering = entry.arrive * entry.size
    removed = np.zeros((pool.n_occasions, pool.n_units))
    np.add.at(removed, (pool.last, pool.unit), pool.weight * (pool.removed & ~_found_dead(pool)))
    alive = entering.copy()
    for t in range(1, pool.n_occasions):
        alive[t] += (alive[t - 1] - removed[t - 1]) * entry.phi[t - 1]

    def over_nodes(array: np.ndarray) -> np.ndarray:
        by_node = array.reshape(pool.n_occasions, draws, len(problem.quadrature), -1)
        return np.einsum("tdnu,n->tdu", by_node, problem.quadrature.weights)

    return Sizes(arrive=entry_chances(problem, entry, draws), alive=over_nodes(alive), entering=over_nodes(entering))


def drawn(problem: Bound, values: np.ndarray, rng: np.random.Generator) -> Sizes:
    """The sizes, drawn given the histories and each draw of the parameters."""
    pool, quadrature = problem.pool, problem.quadrature
    columns = -(-pool.n_histories // pool.n_occasions) if quadrature.nodes else 1
    blocks = [_drawn_block(problem, block, rng) for block in problem.blocks(values, columns)]
    return Sizes(*(np.concatenate(parts, 1) for parts in zip(*blocks, strict=True)))


def was_present(entry: Entry) -> np.ndarray:
    """The chance that an unmarked animal alive at an occasion was there at the one before."""
    return 1 - ratio(entry.arrive, unmarked(entry.arrive, entry.p, entry.phi))


def _drawn_block(problem: Bound, values: np.ndarray, rng: np.random.Generator) -> Sizes:
    pool, quadrature, draws = problem.pool, problem.quadrature, values.shape[1]
    matrices, augment = problem.matrices(values), problem.term.augment.astype(np.int64)
    entry: Entry = matrices.arrival
    if quadrature.nodes:
        caught = _dealt(pool.weight.astype(np.int64), problem.node_weights(matrices, draws), rng)
        blank = _dealt(augment, entry.never.reshape(draws, len(quadrature), -1) * quadrature.weights[:, None], rng)
    else:
        caught, blank = pool.weight[None], np.broadcast_to(augment, (draws, len(augment)))

    animals = _Animals(pool, caught, blank, rng)
    alive, entering = animals.until_first_caught(entry)
    alive += animals.after_first_caught(matrices)

    def over_nodes(array: np.ndarray) -> np.ndarray:
        return array.reshape(pool.n_occasions, draws, len(quadrature), -1).sum(2)

    return Sizes(arrive=entry_chances(problem, entry, draws), alive=over_nodes(alive), entering=over_nodes(entering))


def _dealt(animals: np.ndarray, chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Deal each class of animals out by its chances (draw, node, class), to give (draw and node, class)."""
    nodes, alone = chances.shape[1], animals == 1
    chances = chances / np.maximum(chances.sum(1, keepdims=True), 1e-300)
    dealt = np.zeros(chances.shape, np.int64)
    # Most histories are of one animal, for which a uniform number is far cheaper than a multinomial draw.
    node = np.minimum(choose(chances[:, :, alone].swapaxes(0, 1), rng), nodes - 1)
    dealt[:, :, alone] = node[:, None] == np.arange(nodes)[:, None]
    dealt[:, :, ~alone] = rng.multinomial(animals[~alone], chances[:, :, ~alone].swapaxes(1, 2)).swapaxes(1, 2)
    return dealt.reshape(-1, len(animals))


class _Animals:
    """`caught` (node, history) and `blank` (node, unit) count the animals with each history, and with all zeros.

    The methods return numbers of animals, (occasion, node, unit).
    """

    def __init__(self, pool: Pool, caught: np.ndarray, blank: np.ndarray, rng: np.random.Generator) -> None:
        self.pool, self.caught, self.blank, self.rng = pool, caught, blank, rng
        self.time = np.arange(pool.n_occasions)[:, None]

    def until_first_caught(self, entry: Entry) -> tuple[np.ndarray, np.ndarray]:
        """Those alive and not caught before, and those entering. Each is traced back from its last such occasion."""
        alive = self._tally(self.time == self.pool.first) + self._last_alive_uncaught(entry)
        entering, present = np.zeros_like(alive), was_present(entry)
        for t in reversed(range(1, len(alive))):
            earlier = self._thin(alive[t], present[t])
            entering[t] = alive[t] - earlier
            alive[t - 1] += earlier
        entering[0] = alive[0]
        return alive, entering

    def after_first_caught(self, matrices: Matrices) -> np.ndarray:
        """Marked animals are known to be alive up to their last encounter, and perhaps live beyond."""
        pool, dead = self.pool, _found_dead(self.pool)
        alive = self._tally((self.time > pool.first) & (self.time <= pool.last - dead))
        chi = never_again(matrices, live=1, intervals=pool.n_occasions - 1)[0]
        chi_next = np.concatenate([after_missed(chi)[1:], np.ones_like(after_missed(chi)[:1])])
        lives_on = ratio(matrices.move[0, 0] * matrices.miss[0] * chi_next, chi)  # (trap, time, node, unit)
        released = self._tally((self.time == pool.last) & ~pool.removed & ~dead)
        missing = np.zeros(self.blank.shape, np.int64)
        for t in range(pool.n_occasions - 1):
            if len(lives_on) == 1:  # no trap effect
                missing = self._thin(released[t] + missing, after_seen(lives_on)[t])
            else:
                missing = self._thin(released[t], after_seen(lives_on)[t]) + self._thin(
                    missing, after_missed(lives_on)[t]
                )
            alive[t + 1] += missing
        return alive

    def _last_alive_uncaught(self, entry: Entry) -> np.ndarray:
        """Each all-zero history is of an animal that was last alive at some occasion, or was never there."""
        leaves = np.concatenate([1 - entry.phi, np.ones_like(entry.p[:1])])
        last_at = unmarked(entry.arrive, entry.p, entry.phi) * (1 - entry.p) * leaves
        never_there = np.maximum(1 - entry.arrive.sum(0), 0)
        still_possible = np.cumsum(last_at[::-1], 0)[::-1] + never_there
        leaving, remaining = [], self.blank
        for t in range(len(last_at)):
            leaving.append(self._thin(remaining, ratio(last_at[t], still_possible[t])))
            remaining = remaining - leaving[t]
        return np.array(leaving)

    def _tally(self, where: np.ndarray) -> np.ndarray:
        """The caught animals for which `where` (occasion, history) is true."""
        in_unit = self.pool.unit[:, None] == np.arange(self.pool.n_units)
        members = (where[:, :, None] & in_unit).swapaxes(0, 1).reshape(len(in_unit), -1)
        counts = (self.caught @ members.astype(float)).reshape(len(self.caught), len(where), -1).swapaxes(0, 1)
        return counts.round().astype(np.int64) + np.zeros(self.blank.shape, np.int64)

    def _thin(self, animals: np.ndarray, chance: np.ndarray) -> np.ndarray:
        return self.rng.binomial(animals, np.clip(chance, 0, 1))


def _found_dead(pool: Pool) -> np.ndarray:
    return np.asarray(pool.events[np.arange(pool.n_histories), pool.last] > _SEEN_ALIVE)
