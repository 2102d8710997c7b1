"""The pooled route: the log posterior from distinct contexts and distinct pieces of history."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cmrjax._arrays import Array, pytree, xp
from cmrjax.binding import covariates
from cmrjax.binding.contexts import Places, Tables, find_contexts
from cmrjax.binding.problem import Problem
from cmrjax.binding.structure import scaled
from cmrjax.binding.target import Target
from cmrjax.data.factors import group_rows
from cmrjax.design.design import Transform
from cmrjax.likelihoods.cutting import Cut, Entries, Factors, Walks, cut
from cmrjax.likelihoods.matrices import Entry
from cmrjax.likelihoods.pieces import Classes, Pieces, Terms


class Evaluation(NamedTuple):
    """What one pass over some draws leaves."""

    entries: Entries
    beta: Array
    logs: dict[str, Array]
    entry: Entry | None


@pytree
class Pooled:
    """A density like `Target`. Values are lists with one (label, draw) array per parameter."""

    transform: Transform  # the priors alone
    tables: Tables
    pieces: Pieces
    nodes: dict[str, Array]
    weights: Array
    population: Target | None  # for the part of an open population's likelihood that comes before first capture

    @property
    def shape(self) -> tuple[int]:
        """The shape of the sampler's coordinates."""
        return (self.transform.size,)

    def evaluate(self, values: list[Array]) -> Evaluation:
        """The matrices, the tree and the logs of the factors."""
        entries = self.tables(dict(zip(self.transform.names, values, strict=True)), self.nodes)
        entry = arrival = None
        if (target := self.population) is not None:
            entry, caught = target.arrival(scaled(target.process, target.grids(values), target.intervals))
            times, columns, units = caught.shape
            arrival = xp(caught).moveaxis(caught, 2, 1).reshape(times * units, min(values[0].shape[1], columns), -1, 1)
        beta = self.pieces.terms.beta(entries)
        return Evaluation(entries=entries, beta=beta, logs=self.pieces.terms.logs(entries, beta, arrival), entry=entry)

    def log_likelihood(self, values: list[Array]) -> Array:
        """The log-likelihood of one draw."""
        found = self.evaluate(values)
        total = self.pieces(found.logs, self.weights)
        if self.population is not None:
            total = total + self.population.never_caught(values, found.entry)
        return xp(total).sum(total)

    def flat(self, x: Array) -> Array:
        """The log-likelihood at the sampler's coordinates."""
        return self.log_likelihood(self.transform.values(x[:, None])[0])

    def __call__(self, x: Array) -> Array:
        """The log posterior density at the sampler's coordinates."""
        values, prior = self.transform.values(x[:, None])
        return self.log_likelihood(values) + prior[0]


@dataclass(frozen=True)
class Pooling:
    """A pooled density, and the way back from it to single histories.

    A pattern is a history of one kind of unit: histories that differ only in an interpolated covariate share one.
    """

    problem: Problem
    density: Pooled
    cut: Cut  # of the patterns
    pattern: np.ndarray  # of each history
    basis: np.ndarray  # (history, point)
    powers: dict[str, Any]  # by kind of factor, a sparse (pattern, factor)
    member: np.ndarray  # each pattern's class; all 0 without a random effect of id


def pooling_of(problem: Problem, names: list[str] | None = None, points: int = 0) -> Pooling:
    """Pool a problem, with the covariates `names` interpolated on so many points each."""
    pool, target, design = problem.pool, problem.target, problem.design
    kinds = covariates.interpolated_kinds(problem, names, points) if names else covariates.exact_kinds(problem)
    kind, basis = kinds.kind[pool.unit], kinds.basis[pool.unit]
    pattern, leaders = group_rows([kind, pool.removed, *pool.events.T], len(kind))
    animals = np.array([np.bincount(pattern, pool.weight * column) for column in basis.T]).T

    tables, walks = _walks(problem, kinds, leaders)
    probe = tables.probe()
    in_pieces = cut(walks, probe)
    factors, sizes = dict(in_pieces.factors), {name: table.size for name, table in probe._asdict().items()}
    if problem.population:
        units = len(pool.units.row)
        factors["arrival"] = Factors(np.arange(len(leaders)), walks.first * units + pool.unit[leaders])
        sizes["arrival"] = problem.calendar.count * units
    terms, powers = Terms.of(in_pieces, sizes, factors)

    density = Pooled(
        transform=replace(design.transform, fillers=()),
        tables=tables,
        pieces=Pieces(terms=terms, counts={}, classes=None),
        nodes=target.nodes,
        weights=target.weights,
        population=replace(target, route=None, animals=None) if problem.population else None,
    )
    pieces, member = _count(density, design.split(design.values(design.generic())), powers, animals)
    return Pooling(
        problem=problem,
        density=replace(density, pieces=pieces),
        cut=in_pieces,
        pattern=pattern,
        basis=basis,
        powers=powers,
        member=member,
    )


def _walks(problem: Problem, kinds: covariates.Kinds, histories: np.ndarray) -> tuple[Tables, Walks]:
    """The tables for these histories, and the rows of them that each passes through."""
    pool, codes = problem.pool, len(problem.process.codes)
    events, first, last = pool.events[histories].astype(int), pool.first[histories], pool.last[histories]
    kind, time = kinds.kind[pool.unit[histories]], np.arange(events.shape[1] - 1)
    active = (time >= first[:, None]) & ~(pool.removed[histories, None] & (time >= last[:, None]))
    visited = active.copy()
    visited[0, -1] = True  # so that there is a context even if no animal is ever at large
    who, when = np.nonzero(visited)

    def by_kind(array: np.ndarray) -> np.ndarray:
        return array[:, kinds.leader] if array.shape[1] > 1 else array

    tables, context = find_contexts(
        problem.process,
        kinds.sources,
        intervals=by_kind(problem.calendar.intervals),
        surveyed=by_kind(pool.units.surveyed[1:]),
        steps=Places(trap=(events[who, when] == 0) * 1, time=when, unit=kind[who]),
        firsts=Places(trap=np.ones_like(first), time=first, unit=kind),
    )
    move_row, like_row = np.zeros((2, *active.shape), int)
    move_row[visited] = context["transition"]
    like_row[visited] = 1 + context["observation"] * (codes + 1) + events[who, when + 1]
    first_row = context["first"] * codes + events[np.arange(len(first)), first] - 1
    return tables, Walks(
        first=first, last=last, active=active, first_row=first_row, move_row=move_row, like_row=like_row
    )


def _count(
    density: Pooled, values: list[np.ndarray], powers: dict[str, Any], animals: np.ndarray
) -> tuple[Pieces, np.ndarray]:
    """Count the factors, and put the patterns in classes. The shapes of the logs show what each kind depends on."""
    from scipy.sparse import hstack

    two_nodes = {"nodes": {name: own[:2] for name, own in density.nodes.items()}, "weights": density.weights[:2]}
    population = density.population and replace(density.population, **two_nodes)
    logs = replace(density, population=population, **two_nodes).evaluate(values).logs
    counts, mixed = {}, []
    for kind in sorted(logs):
        _, _, nodes, points = logs[kind].shape
        if nodes > 1:
            mixed.append(powers[kind])
        else:
            counts[kind] = powers[kind].T @ (animals if points > 1 else animals.sum(1, keepdims=True))
    classes, member = None, np.zeros(len(animals), int)
    if mixed:
        by_point = any(own.shape[3] > 1 for kind, own in logs.items() if kind not in counts)
        classes, member = Classes.of(hstack(mixed, "csr"), animals if by_point else animals.sum(1, keepdims=True))
    return Pieces(terms=density.pieces.terms, counts=counts, classes=classes), member
