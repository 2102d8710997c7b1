"""Which parameters no amount of data from this design could tell apart.

The rank of the Jacobian of the histories' log probabilities is the number of estimable parameters, and its null space
names those that are confounded. It is taken at an arbitrary point, so that it describes the model and not one estimate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmrjax.binding.problem import Problem
from cmrjax.data.events import first_and_last
from cmrjax.design.layout import DRAWN
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.sampling import Animals, follow

_GENERIC_SD = 1.3  # of (1 | id), which is below this at the arbitrary point
_STEP = 1e-4
_ZERO = 1e-6  # finite differences are good to about 1e-8
_MOVES = 1e-4  # of the length of a quantity's gradient


class Redundancy(NamedTuple):
    """`rank` coordinates are estimable, and `groups` holds the labels that are confounded together."""

    rank: int
    groups: list[list[str]]
    probes: np.ndarray  # the design's values (label, column): a step up each coordinate, then a step down each
    null: np.ndarray  # (coordinate, direction): the directions in which the likelihood does not change
    on_request: tuple[str, ...] = ()  # further labels that are confounded, which results list only when asked

    @property
    def labels(self) -> list[str]:
        """Every confounded label."""
        return [*(name for group in self.groups for name in group), *self.on_request]

    def confounds(self, table: np.ndarray) -> np.ndarray:
        """Which quantities, given as (quantity, column) at the probes, change where the likelihood does not."""
        return np.linalg.norm(_along(self.null, table), axis=1) > _MOVES


def find_redundancy(problem: Problem) -> Redundancy:
    """Try some of the observed histories first. If they leave doubt, add histories that could have been observed."""
    problem = problem.with_quadrature_for(_GENERIC_SD)
    design, pool, rng = problem.design, problem.pool, np.random.default_rng(0)
    x, moved = design.generic(), np.flatnonzero(~design.held_up())
    steps = (np.arange(design.size)[:, None] == moved) * design.spread[moved] * _STEP
    size = steps.shape[1]
    if not size:
        return Redundancy(rank=0, groups=[], probes=design.values(x), null=np.zeros((0, 0)))
    probes = design.values(np.concatenate([x + steps, x - steps], 1))
    in_data = problem.frame.log_chance_in_data(problem, probes)

    def scores(histories: Filter) -> np.ndarray:
        return _slopes((problem.pointwise(probes, histories) - histories.by_history(in_data)).T)

    def observed(count: int) -> Filter:
        return Filter.of(pool, rows=rng.permutation(pool.n_histories)[:count])

    of_catches = _slopes(problem.frame.log_expected_catch(problem, probes))
    jacobian = np.concatenate([scores(observed(30 + 6 * size)), of_catches])
    if problem.imputation is not None:
        jacobian = np.concatenate([jacobian, _of_covariates(problem, probes)])
    null = _null_space(jacobian)
    if null.size:
        more = 200 + 20 * size
        null = _null_space(np.concatenate([jacobian, scores(_simulated(problem, more, rng)), scores(observed(more))]))
    if not null.size:
        return Redundancy(rank=size, groups=[], probes=probes, null=null)
    labelled = problem.labelled(probes)
    further = problem.frame.on_request(problem, labelled)
    listed = {name: own for name, own in (labelled | problem.derived(labelled)).items() if name not in further}
    found = Redundancy(rank=size - null.shape[1], groups=_groups(problem, listed, null), probes=probes, null=null)
    return found._replace(on_request=tuple(name for name, own in further.items() if found.confounds(own[None])[0]))


def _of_covariates(problem: Problem, probes: np.ndarray) -> np.ndarray:
    """Rows with the rank of the scores of the covariates' own models."""
    assert problem.imputation is not None
    densities = problem.imputation.term.densities(problem.design.by_name(probes))
    return np.asarray(np.linalg.qr(_slopes(np.concatenate(list(densities.values()))), "r"))


def _groups(problem: Problem, labelled: dict[str, np.ndarray], null: np.ndarray) -> list[list[str]]:
    """The labels that move along the null space, derived ones included, grouped by the directions that they share."""
    from scipy.sparse.csgraph import connected_components

    moved = _along(null, np.array(list(labelled.values())))
    lengths = np.linalg.norm(moved, axis=1)
    is_effect = np.array([problem.design.kinds.get(name) in DRAWN for name in labelled])
    shown = ~is_effect & (lengths > _MOVES)
    labels, directions = np.array(list(labelled))[shown], moved[shown] / lengths[shown, None]
    count, group = connected_components(abs(directions @ directions.T) > 1e-3)
    return [labels[group == number].tolist() for number in range(count)]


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
    matters = norms > _ZERO
    _, singular, directions = np.linalg.svd(np.linalg.qr(jacobian / np.where(matters, norms, np.inf), "r"))
    rank = (singular > _ZERO).sum()
    null = directions[rank:].T / np.where(matters, norms, 1)[:, None]
    return np.linalg.qr(null)[0]


def _simulated(problem: Problem, count: int, rng: np.random.Generator) -> Filter:
    """Histories simulated from the same releases as some of the observed ones."""
    pool, matrices = problem.pool, _long_lived(problem)
    like = rng.permutation(np.resize(rng.permutation(pool.n_histories), count))
    middle_node = np.full(count, len(problem.quadrature) // 2)
    animals = Animals(unit=pool.unit[like], node=middle_node, first=pool.first[like])
    same_code = np.arange(pool.n_codes)[:, None] == pool.events[like, animals.first] - 1
    arrived = problem.frame.arrive(matrices, animals, rng)
    first = np.where(arrived.first < pool.n_occasions, arrived.first, animals.first)
    allowed = same_code | problem.frame.models_first_code
    events = follow(matrices, animals._replace(first=first), allowed, pool.n_occasions, rng).events

    # An animal that was removed when it was marked was never released.
    removed = pool.removed[like] & (pool.last[like] == pool.first[like])
    events[removed], first[removed] = pool.events[like[removed]], pool.first[like[removed]]
    _, last = first_and_last(events)
    return Filter.of(
        replace(pool, events=events, weight=np.ones(count), removed=removed, first=first, last=last, unit=animals.unit)
    )


def _long_lived(problem: Problem) -> Matrices:
    """Matrices under which most animals see the end of the study, so that their histories tell of all of it."""
    matrices = problem.matrices(problem.design.values(problem.design.generic()))
    survival = matrices.move.sum(1, keepdims=True)
    raised = np.maximum(survival, 1 - 1 / problem.pool.n_occasions)
    return matrices._replace(move=matrices.move * np.where(survival > 0, raised / (survival + 1e-300), 0))
