"""Choosing how to evaluate a problem, and holding a route that approximates to the exact likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from cmrjax._axes import UNIT
from cmrjax.binding import covariates, pointwise
from cmrjax.binding.blocks import in_blocks
from cmrjax.binding.pooled import Pooled, Pooling, pooling_of
from cmrjax.binding.problem import Problem
from cmrjax.binding.target import Target
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.marray import Lags

TOLERANCE = 0.01  # the most by which the error of the log-likelihood may vary over the draws
_AS_EXACT = 1e-8  # in one animal's log-likelihood; the quadrature that defines it is itself good to about 1e-7
_MARGIN, _ROOMY_MARGIN = 0.5, 0.15  # of the tolerance, since only some draws are tried
_SMALL = 20_000  # nanoseconds; a plain gradient as quick as this is not worth pooling
_CHEAP = 40_000  # nanoseconds; all of a fit's gradients then take less time than compiling does
_LONGEST_SAFE, _LONGEST = 60, 150  # steps in a piece, whose product is not rescaled and might underflow
_POINTS = {1: (16, 24, 32, 48, 64, 96), 2: (12, 16, 24, 32)}  # to each of one or two covariates
_DEVIATIONS = (1.3, 2.0, 3.0, 4.5)
_MOST_LABELS, _EVENLY = 6, 4  # the draws that are tried


class Resolution(NamedTuple):
    """Positions in the lists of points and of deviations. Past the end of a list, that part is exact."""

    points: int = 0
    nodes: int = 0


EXACT = Resolution(points=99, nodes=99)


@dataclass(frozen=True)
class Route:
    """A problem's likelihood at some resolution. `Route(problem)` is the coarsest."""

    exact: Problem
    resolution: Resolution = Resolution()
    shared: bool = True  # its compiled code may serve other data, which a small problem's plain form makes likelier

    @cached_property
    def problem(self) -> Problem:
        """The problem, with the quadrature of this resolution."""
        if self.resolution.nodes >= len(_DEVIATIONS):
            return self.exact
        return self.exact.with_quadrature_for(_DEVIATIONS[self.resolution.nodes])

    @cached_property
    def interpolated(self) -> tuple[list[str], int]:
        """The covariates that are interpolated, and the points to each."""
        names = [] if self._stays_plain else covariates.smooth_covariates(self.exact)
        counts = _POINTS.get(len(names), ())[self.resolution.points :]
        return (names, counts[0]) if counts and covariates.pays(self.exact, names, counts[0]) else ([], 0)

    @cached_property
    def pooling(self) -> Pooling | None:
        """The pooled form, unless its pieces are too long, or the frame or sampled covariates stand in its way."""
        if self.exact.arrives_by_state:
            return None
        if self.exact.imputation is not None and self.exact.imputation.records:
            return None
        pooling = pooling_of(self.problem, *self.interpolated)
        return pooling if pooling.cut.longest <= (_LONGEST_SAFE if self.resolution == EXACT else _LONGEST) else None

    @cached_property
    def density(self) -> Pooled | Target:
        """The log posterior in whichever form is faster."""
        if self._stays_plain or self.pooling is None:
            return self.problem.target
        pooled_is_faster = _pooled_cost(self.pooling) < _plain_cost(self.problem)
        return self.pooling.density if pooled_is_faster else self.problem.target

    @property
    def _stays_plain(self) -> bool:
        return self.shared and _plain_cost(self.problem) < _SMALL

    @property
    def approximates(self) -> bool:
        """Whether `density` can differ from the exact one by more than rounding."""
        if self.problem is not self.exact:
            return True
        if self.density is self.problem.target or self.pooling is None:
            return False
        return bool(self.interpolated[0]) or self.pooling.cut.longest > _LONGEST_SAFE

    def for_one_thread(self, blocks: bool = True) -> Any:
        """`density`, arranged for a single CPU kernel. In blocks it can be sampled, but not maximised."""
        if isinstance(self.density, Pooled):
            return self.density.one_at_a_time()
        return in_blocks(self.problem) if blocks else self.density

    def workload(self) -> int:
        """Roughly how many numbers one gradient handles. It depends only on the shapes of the density's arrays."""
        width = len(self.problem.quadrature)
        numbers = _numbers_in(self.density)
        if isinstance(self.density, Pooled) and self.pooling is not None:
            branches = len(self.density.pieces.terms.tree.links)
            numbers += branches * self.problem.n_states**2 * self.pooling.basis.shape[1]
        return numbers * width + 20 * self.problem.design.size

    def log_likelihoods(self, values: np.ndarray) -> np.ndarray:
        """The log-likelihood of each of a few draws (label, draw)."""
        return _one_by_one(self.density, self.exact, values)

    def by_history(self, values: np.ndarray, histories: np.ndarray) -> np.ndarray:
        """The log-likelihood of one animal with each of these histories, (draw, history)."""
        if self.pooling is not None:
            return pointwise.log_likelihoods(self.pooling, values, histories)
        return self.problem.pointwise(values, Filter.of(self.problem.pool, rows=histories))

    def finer(self) -> list["Route"]:
        """The next resolutions: with more points, with more nodes, or failing those the exact one."""
        points, nodes = self.resolution
        steps = []
        if self.interpolated[0]:
            steps.append(Resolution(points=points + 1, nodes=nodes))
        if self.problem is not self.exact:
            steps.append(Resolution(points=points, nodes=nodes + 1))
        return [replace(self, resolution=resolution) for resolution in steps or [EXACT]]


def first_route(problem: Problem) -> Route:
    """The route with which a fit begins. A refinement compiles again, so it takes spare nodes if they cost little."""
    coarsest = Route(problem)
    if not problem.quadrature.nodes:
        return coarsest
    cost = _plain_cost(coarsest.problem)
    if coarsest.pooling is not None:
        cost = min(cost, _pooled_cost(coarsest.pooling))
    per_node = cost / len(coarsest.problem.quadrature)
    routes = [Route(problem, Resolution(nodes=nodes)) for nodes in range(1, len(_DEVIATIONS) + 1)]
    cheap = [route for route in routes if per_node * len(route.problem.quadrature) < _CHEAP]
    return cheap[-1] if cheap else coarsest


class Inspector:
    """Measures the error of a problem's routes on its draws (label, draw)."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def _reference(self) -> Pooled | Target:
        """The plain form needs no building, but is slow over the nodes of the exact quadrature."""
        return Route(self.problem, EXACT).density if self.problem.quadrature.nodes else self.problem.target

    def adequate(self, route: Route, values: np.ndarray, early: bool = False) -> Route:
        """This route if it is accurate over these draws, or else the first finer one that is so with room to spare.

        An `early` look, at warm-up, tries fewer draws and is stricter, since a later refusal costs all the sampling.
        """
        if not route.approximates:
            return route
        tried = telling_draws(self.problem, values, few=early)
        allowed = TOLERANCE * (_ROOMY_MARGIN if early else _MARGIN)
        exact = _one_by_one(self._reference, self.problem, tried)

        def error(candidate: Route) -> float:
            if not candidate.approximates:
                return 0.0
            return float(np.nan_to_num(np.ptp(candidate.log_likelihoods(tried) - exact), nan=np.inf))

        found = error(route)
        while found > allowed:
            found, route = min(((error(finer), finer) for finer in route.finer()), key=lambda pair: pair[0])
            allowed = TOLERANCE * _ROOMY_MARGIN
        return route


def exact_by_history(problem: Problem, values: np.ndarray) -> Route:
    """A route whose log-likelihood of every history agrees with the filter's over these draws, as if to rounding."""
    route, histories = Route(problem, EXACT._replace(points=1)), np.arange(problem.pool.n_histories)
    if route.pooling is None or (not route.interpolated[0] and route.pooling.cut.longest <= _LONGEST_SAFE):
        return route
    tried = telling_draws(problem, values)
    exact = problem.pointwise(tried)
    while route.resolution != EXACT and not abs(route.by_history(tried, histories) - exact).max() < _AS_EXACT:
        route = route.finer()[0]
    return route


def telling_draws(problem: Problem, values: np.ndarray, few: bool = False) -> np.ndarray:
    """The draws in which an approximation is likely to be at its best and its worst.

    Its error grows with the steepness of the predictor, so those are the extremes of the standard deviations of id,
    then of the slopes on individual covariates, then of the intercepts beside them.
    """
    names = set(covariates.smooth_covariates(problem))
    ranks = np.concatenate([layout.steepness(names) for layout in problem.design.layouts])
    chosen = np.argsort(-ranks, kind="stable")[: min(1 if few else _MOST_LABELS, int((ranks > 0).sum()))]
    evenly = np.linspace(0, values.shape[1] - 1, 1 if few else _EVENLY).astype(int)
    return values[:, np.unique([*values[chosen].argmin(1), *values[chosen].argmax(1), *evenly])]


def _one_by_one(density: Pooled | Target, problem: Problem, values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.array([density.log_likelihood(problem.design.split(draw[:, None])) for draw in values.T])


# Rough nanoseconds for a gradient on one core. Both depend on shapes alone, and only their order matters.


def _plain_cost(problem: Problem) -> float:
    form, states, nodes = problem.target.form, problem.n_states, len(problem.quadrature)
    design, intervals = _numbers_in(problem.design.transform.fillers), problem.pool.n_occasions - 1
    design += len(problem.candidates) * intervals * nodes * (4 + states**2)
    if isinstance(form, Filter):
        return design + len(form) * intervals * nodes * (4 + states**2)
    recursion = intervals * form.encounters.never.shape[UNIT] * states**2 * nodes * 2
    counts = sum(leaf.size for leaf in jax.tree.leaves(form) if leaf.dtype != bool)
    per_count = 8 + states if isinstance(form, Lags) else 7
    return design + recursion + counts * (nodes if nodes > 1 else per_count)


def _pooled_cost(pooling: Pooling) -> float:
    density, states = pooling.density, pooling.problem.n_states
    width = len(density.quadrature) * pooling.basis.shape[1]
    per_branch = 8 + 5 * states + states**2 if width == 1 else width * (2 * states + states**2)
    factors = sum(pick.shape[0] for pick in density.pieces.terms.picks.values())
    matrices = sum(density.tables.contexts) * states**2 * 4
    per_column = 9 * factors + matrices + _numbers_in(density.pieces.classes) / 2
    if density.candidates is not None:
        per_column += _numbers_in(density.candidates.classes) / 2
    return _numbers_in(density.tables) + len(pooling.cut.links) * per_branch + per_column * width


def _numbers_in(arrays: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(arrays))
