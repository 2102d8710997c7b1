"""The pooled route: the log posterior from distinct contexts and distinct pieces of history."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from cmrjax._arrays import Array, pytree, xp
from cmrjax._axes import POINT, UNIT, at_units
from cmrjax.binding import covariates
from cmrjax.binding.assembly import Assembly
from cmrjax.binding.contexts import Places, Tables, find_contexts
from cmrjax.binding.missing.pooled import CandidateLogs
from cmrjax.binding.missing.term import Missing
from cmrjax.binding.problem import Problem
from cmrjax.binding.target import Density
from cmrjax.data.factors import group_rows
from cmrjax.design.transform import Transform
from cmrjax.frames.base import Arrival
from cmrjax.likelihoods.cutting import Cut, Entries, Factors, Walks, cut
from cmrjax.likelihoods.pieces import Classes, Pieces, Terms
from cmrjax.likelihoods.quadrature import Quadrature


class Evaluation(NamedTuple):
    """What one pass over some draws leaves."""

    entries: Entries
    beta: Array
    logs: dict[str, Array]
    arrival: Arrival | None


@pytree
class Pooled(Density):
    """The likelihood from the distinct factors of the histories."""

    transform: Transform  # the priors alone
    tables: Tables
    pieces: Pieces
    quadrature: Quadrature
    assembly: Assembly | None  # on the full grids, if the frame has a part before first capture
    missing: Missing | None = None
    candidates: CandidateLogs | None = None

    def evaluate(self, values: Sequence[Array]) -> Evaluation:
        """The matrices, the tree and the logs of the factors, at values (label, draw) for each parameter."""
        entries = self.tables(self.transform.named(values), self.quadrature.nodes)
        arrival = None if self.assembly is None else self.assembly.arrival(values)
        first_capture = None if arrival is None else _as_table(arrival.first_capture, draws=values[0].shape[1])
        beta = self.pieces.terms.beta(entries)
        logs = self.pieces.terms.logs(entries, beta, first_capture)
        return Evaluation(entries=entries, beta=beta, logs=logs, arrival=arrival)

    def log_likelihood(self, values: Sequence[Array]) -> Array:
        found = self.evaluate(values)
        total = self.pieces(found.logs, self.quadrature.weights)
        if self.assembly is not None:
            total = total + self.assembly.uncaught(found.arrival)
        if self.missing is not None:
            by_batch = [] if self.candidates is None else self.candidates(found.logs, self.quadrature.weights)
            total = total + self.missing(self.transform.named(values), by_batch)
        return xp(total).sum(total)

    def one_at_a_time(self) -> "Pooled":
        """The same, arranged for a single CPU thread."""
        candidates = self.candidates and self.candidates.one_at_a_time()
        return replace(self, pieces=self.pieces.one_at_a_time(), candidates=candidates)

    def with_quadrature(self, quadrature: Quadrature) -> "Pooled":
        """The same over other nodes."""
        assembly = None if self.assembly is None else replace(self.assembly, quadrature=quadrature)
        return replace(self, quadrature=quadrature, assembly=assembly)


def _as_table(chances: Array, draws: int) -> Array:
    """From (occasion, node, unit) to (occasion and unit, draw, node, point)."""
    occasions, nodes, units = chances.shape
    return xp(chances).moveaxis(chances, UNIT, 1).reshape(occasions * units, min(draws, nodes), -1, 1)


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
    pool, design = problem.pool, problem.design
    kinds = covariates.interpolated_kinds(problem, names, points) if names else covariates.exact_kinds(problem)
    kind, basis = kinds.kind[pool.unit], kinds.basis[pool.unit]
    pattern, leaders = group_rows([kind, pool.removed, *pool.events.T], len(kind))
    counted = np.pad(problem.complete.weight, (0, len(problem.candidates)))
    animals = np.array([np.bincount(pattern, counted * column) for column in basis.T]).T

    values = design.split(design.values(design.generic()))
    tables, walks = _walks(problem, kinds, leaders)
    probe = tables.probe()
    in_pieces = cut(walks, probe)
    factors, sizes = dict(in_pieces.factors), {name: table.size for name, table in probe._asdict().items()}
    if (arrival := problem.assembly.arrival(values)) is not None:
        units = arrival.first_capture.shape[UNIT]
        entry = walks.first * units + np.minimum(pool.unit[leaders], units - 1)
        factors["arrival"] = Factors(history=np.arange(len(leaders)), entry=entry)
        sizes["arrival"] = pool.n_occasions * units
    terms, powers = Terms.of(in_pieces, sizes, factors)

    density = Pooled(
        transform=replace(design.transform, fillers=()),
        tables=tables,
        pieces=Pieces(terms=terms, counts={}, classes=None),
        quadrature=problem.quadrature,
        assembly=None if arrival is None else problem.assembly,
    )
    pieces, member = _count(density, values, powers, animals)
    density = replace(density, pieces=pieces, missing=problem.assembly.missing)
    if problem.imputation is not None and len(problem.candidates):
        density = replace(density, candidates=CandidateLogs.of(problem.imputation.candidates, pattern, basis, powers))
    return Pooling(
        problem=problem,
        density=density,
        cut=in_pieces,
        pattern=pattern,
        basis=basis,
        powers=powers,
        member=member,
    )


def _walks(problem: Problem, kinds: covariates.Kinds, histories: np.ndarray) -> tuple[Tables, Walks]:
    """The tables for these histories, and the rows of them that each passes through."""
    pool, codes = problem.pool, problem.pool.n_codes
    events, first, last = pool.events[histories].astype(int), pool.first[histories], pool.last[histories]
    kind, time = kinds.kind[pool.unit[histories]], np.arange(events.shape[1] - 1)
    active = (time >= first[:, None]) & ~(pool.removed[histories, None] & (time >= last[:, None]))
    visited = active.copy()
    visited[0, -1] = True  # so that there is a context even if no animal is ever at large
    who, when = np.nonzero(visited)

    tables, context = find_contexts(
        problem.process,
        kinds.sources,
        intervals=at_units(problem.calendar.intervals, kinds.leader),
        surveyed=at_units(pool.units.surveyed[1:], kinds.leader),
        steps=Places(trap=(events[who, when] == 0).astype(int), time=when, unit=kind[who]),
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

    two_nodes = jax.tree.map(lambda array: array[..., :2], density.quadrature)
    logs = density.with_quadrature(two_nodes).evaluate(values).logs
    counts, mixed = {}, []
    for kind in sorted(logs):
        _, _, nodes, points = logs[kind].shape
        if nodes > 1:
            mixed.append(powers[kind])
        else:
            counts[kind] = powers[kind].T @ (animals if points > 1 else animals.sum(1, keepdims=True))
    classes, member = None, np.zeros(len(animals), int)
    if mixed:
        by_point = any(logs[kind].shape[POINT] > 1 for kind in logs if kind not in counts)
        classes, member = Classes.of(hstack(mixed, "csr"), animals if by_point else animals.sum(1, keepdims=True))
    return Pieces(terms=density.pieces.terms, counts=counts, classes=classes), member
