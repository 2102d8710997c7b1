"""Which parameters no amount of data from this design could tell apart.

The rank of the Jacobian of the histories' log probabilities is the number of estimable parameters, and its null space
names those that are confounded. It is taken at an arbitrary point, so that it describes the model and not one estimate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmrjax.binding import population
from cmrjax.binding.problem import Problem
from cmrjax.data.events import first_and_last
from cmrjax.likelihoods import sampling
from cmrjax.likelihoods.forward import Filter

_STEP = 1e-4
_ZERO = 1e-6  # finite differences are good to about 1e-8
_MOVES = 1e-4  # of the length of a quantity's gradient


class Redundancy(NamedTuple):
    """`rank` of the `size` coordinates are estimable, and `groups` holds the labels that are confounded together."""

    rank: int
    size: int
    groups: list[list[str]]
    probes: np.ndarray  # the design's values (label, column): a step up each coordinate, then a step down each
    null: np.ndarray  # (coordinate, direction): the directions in which the likelihood does not change

    def confounds(self, table: np.ndarray) -> np.ndarray:
        """Which quantities, given as (quantity, column) at the probes, change where the likelihood does not."""
        return np.linalg.norm(_along(self.null, table), axis=1) > _MOVES


def find_redundancy(problem: Problem) -> Redundancy:
    """Try some of the observed histories first. If they leave doubt, add histories that could have been observed."""
    design, pool, rng = problem.design, problem.pool, np.random.default_rng(0)
    # Random effects of time or a group are held up by their distribution, not by the data alone.
    random = design.random_coordinates()
    x, steps = design.generic(), (np.diag(design.spread) * _STEP)[:, ~random]
    size = steps.shape[1]
    if not size:
        return Redundancy(rank=0, size=0, groups=[], probes=design.values(x), null=np.zeros((0, 0)))
    values = design.values(np.concatenate([x + steps, x - steps], 1))

    def scores(histories: Filter) -> np.ndarray:
        table = problem.pointwise(values, histories)
        if problem.population and problem.target.augment is None:  # the expected number with each history
            table = table + np.log(histories.by_history(problem.target.superpopulation(design.split(values))))
        return _slopes(table.T)

    jacobian = scores(Filter.of(pool, len(problem.process.codes), rng.permutation(len(pool.weight))[: 30 + 6 * size]))
    null = _null_space(jacobian)
    if null.size:
        null = _null_space(np.concatenate([jacobian, *map(scores, _more_histories(problem, 200 + 20 * size, rng))]))
    groups = _groups(problem, values, null) if null.size else []
    return Redundancy(rank=size - null.shape[1], size=size, groups=groups, probes=values, null=null)


def _groups(problem: Problem, probes: np.ndarray, null: np.ndarray) -> list[list[str]]:
    """The labels that move along the null space, those derived from the parameters included."""
    labelled = population.reported(problem, probes)
    labelled |= problem.derived(labelled)
    moved = _along(null, np.array(list(labelled.values())))
    is_effect = np.array([problem.design.kinds.get(name) == "effect" for name in labelled])
    shown = ~is_effect & (np.linalg.norm(moved, axis=1) > _MOVES)
    return _connected(np.array(list(labelled))[shown], moved[shown])


def _slopes(table: np.ndarray) -> np.ndarray:
    """From (quantity, probe) to (quantity, coordinate)."""
    up, down = np.split(table, 2, axis=1)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(up - down, posinf=0, neginf=0) / (2 * _STEP)


def _along(null: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The share of each quantity's gradient that lies along each direction. Rounding error is no gradient."""
    slopes = _slopes(table)
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    real = lengths > 1e-9 * np.nan_to_num(abs(table[:, :1]))
    return slopes / np.where(real, lengths, np.inf) @ null


def _null_space(jacobian: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the directions in which nothing changes."""
    norms = np.linalg.norm(jacobian, axis=0)
    scale = np.where(norms > _ZERO, norms, np.inf)
    _, singular, directions = np.linalg.svd(np.linalg.qr(jacobian / scale, "r"))
    null = directions[(singular > _ZERO).sum() :].T / np.where(norms > _ZERO, norms, 1)[:, None]
    return np.linalg.qr(null)[0]


def _more_histories(problem: Problem, count: int, rng: np.random.Generator) -> list[Filter]:
    """More of the observed ones, and others simulated from the same releases, with most animals living long."""
    pool, codes = problem.pool, len(problem.process.codes)
    m = problem.matrices(problem.design.values(problem.design.generic()))
    alive = m.move.sum(1, keepdims=True)
    m = m._replace(
        move=m.move * np.where(alive > 0, np.maximum(alive, 1 - 1 / len(pool.events.T)) / (alive + 1e-300), 0)
    )
    source = rng.permutation(np.resize(rng.permutation(len(pool.weight)), count))
    unit, first, node = pool.unit[source], pool.first[source], np.full(count, len(problem.target.weights) // 2)
    allowed = problem.process.joint | (np.arange(codes)[:, None] == pool.events[source, first] - 1)
    if problem.population:
        assert m.entry is not None
        first = sampling.arrive(m.entry, unit, node, rng)[1]
        first = np.where(first < pool.events.shape[1], first, pool.first[source])
    events, _ = sampling.follow(m, sampling.release(m, unit, node, first, allowed, rng), pool.events.shape[1], rng)
    lost = pool.removed[source] & (pool.last[source] == pool.first[source])
    events[lost], first[lost] = pool.events[source[lost]], pool.first[source[lost]]
    made = replace(
        pool, events=events, weight=np.ones(count), removed=lost, first=first, last=first_and_last(events)[1], unit=unit
    )
    return [Filter.of(made, codes), Filter.of(pool, codes, rng.permutation(len(pool.weight))[:count])]


def _connected(labels: np.ndarray, moved: np.ndarray) -> list[list[str]]:
    """Group labels that move along shared directions of the null space."""
    from scipy.sparse.csgraph import connected_components

    unit = moved / np.linalg.norm(moved, axis=1, keepdims=True)
    count, group = connected_components(abs(unit @ unit.T) > 1e-3)
    return [labels[group == k].tolist() for k in range(count)]
