"""What a model's structure lets happen in a study, found from its matrices at arbitrary values.

That decides which cells are parameters, and which route the likelihood can take.
"""

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from cmrjax._arrays import Array, any_to, xp
from cmrjax.data.pooling import Pool
from cmrjax.design.grid import Grid
from cmrjax.likelihoods.marray import Reveal
from cmrjax.models.base import Process


def scaled(process: Process, grids: dict[str, Array], intervals: Array | None) -> dict[str, Array]:
    """The parameters' grids with their full state axes, and with survival raised to the power of the intervals."""
    found = {}
    for spec in process.parameters:
        grid = grids[spec.name]
        grid = xp(grid).broadcast_to(grid, spec.sizes + grid.shape[-4:])
        found[spec.name] = grid**intervals if spec.survival and intervals is not None else grid
    return found


def build(process: Process, grids: dict[str, Array]) -> tuple[Array, Array, Array]:
    """The transition, observation and first-capture matrices from the parameters' grids."""
    grids, later = scaled(process, grids, None), {}
    for spec in process.parameters:
        grid = grids[spec.name]
        later[spec.name] = grid[..., 1:, :, :] if spec.at == "occasion" and grid.shape[-3] > 1 else grid
    step = SimpleNamespace(**later)
    return process.transition(step), process.observation(step), process.first(SimpleNamespace(**grids))[:, :, -1]


class Structure:
    """Call `mark_used` first; the attributes then describe the grids it was last given."""

    def __init__(self, process: Process, pool: Pool) -> None:
        self.process, self.pool = process, pool
        self.varies = (True, True)  # whether `first` and `see` depend on the parameters
        self.reveal: Reveal | None = None
        self.hidden: np.ndarray | None = None

    def mark_used(self, grids: Sequence[Grid]) -> list[Grid]:
        """Find the places whose value can change the probability of some history.

        Node 0 holds arbitrary values, and each other node nudges one state's cell (or row) of one parameter.
        """
        counts = [int(np.prod(g.spec.sizes[: len(g.spec.sizes) - (g.spec.simplex == "state")])) for g in grids]
        starts, rng, values = np.cumsum([1, *counts]), np.random.default_rng(0), {}
        for grid, start, count in zip(grids, starts, counts, strict=False):
            sizes = grid.spec.sizes
            cell = np.arange(count).reshape(sizes[:-1] + (1,) if grid.spec.simplex == "state" else sizes)
            nudged = np.arange(starts[-1])[:, None] == (start + cell)[..., None, None, None, None]
            base = rng.uniform(0.2, 0.45, (*sizes, 1, 1, 1, 1)) / (sizes[-1] if grid.spec.simplex == "state" else 1)
            known = grid.known[..., None, :]
            values[grid.spec.name] = np.where(np.isnan(known), base * (1 - 0.3 * nudged), known)
        matrices = build(self.process, values)
        changes = [abs(array - array[..., :1, :]) > 1e-11 for array in matrices]
        needed = self._needed(*(array[..., 0, :] for array in matrices))
        self.varies = (bool(changes[2].any()) or self.process.arrive is not None, bool(changes[1].any()))
        return [
            replace(grid, used=self._used(grid, changes, needed, range(start, start + count)))
            for grid, start, count in zip(grids, starts, counts, strict=False)
        ]

    def _used(self, grid: Grid, changes: list[np.ndarray], needed: list[np.ndarray], nodes: range) -> np.ndarray:
        spec, (intervals, units) = grid.spec, needed[0].shape[-2:]
        if spec.at == "study":
            return np.ones((1, 1, units), bool)
        used = np.zeros((len(nodes), 2, intervals + (spec.at == "occasion"), units), bool)
        for change, need, target in zip(changes, needed, (used[:, :, -intervals:],) * 2 + (used[:, 1],), strict=True):
            for k, node in enumerate(nodes if change.shape[-2] > 1 else ()):
                here = change[..., node, :]
                entries = here.reshape(*here.shape[:2], -1).any(2)
                if entries.any():
                    target[k] |= (here[entries] & need[entries]).any(0)
        if self.process.arrive is not None and spec.at == "occasion":
            used[:, 1] = True
        used = used.reshape(
            *spec.sizes[: len(spec.sizes) - (spec.simplex == "state")],
            *(1,) * (spec.simplex == "state"),
            *used.shape[1:],
        )
        return used if "trap" in spec.formula.variables else np.asarray(used.any(-3, keepdims=True))

    def _needed(self, move: np.ndarray, see: np.ndarray, first: np.ndarray) -> list[np.ndarray]:
        """The entries of the three matrices that some possible history depends on."""
        pool, states = self.pool, len(move)
        count, units = pool.units.surveyed.shape
        moves = np.broadcast_to((move > 0).any(2), (states, states, count - 1, move.shape[-1]))
        surveyed = pool.units.surveyed[1:]
        visible = (see > 0).any((1, 2)) & surveyed
        missable = (see.sum(1) < 1 - 1e-9).any(1) | ~surveyed

        # What can happen at first capture, (event, occasion, unit), and who is then at large.
        caught, released = np.zeros((2, first.shape[1], count, units), bool)
        event = pool.events[np.arange(len(pool.first)), pool.first] - 1
        free = ~(pool.removed & (pool.last == pool.first))
        caught[event, pool.first, pool.unit] = True
        released[event[free], pool.first[free], pool.unit[free]] = True
        population = self.process.arrive is not None
        if self.process.joint or population:
            caught[:], released[:] = caught.any(0) | population, released.any(0) | population

        seen_later = np.zeros((states, count, units), bool)
        for t in reversed(range(count - 1)):
            seen_later[:, t] = (moves[:, :, t] & (visible[:, t] | seen_later[:, t + 1])).any(1)
        starts = ((first > 0) & released).any(1)
        present, arrived = np.zeros((states, 2, count, units), bool), np.zeros((states, 2, count - 1, units), bool)
        present[:, 0], present[:, 1] = starts, starts & population
        for t in range(count - 1):
            arrived[:, :, t] = (present[:, None, :, t] & moves[:, :, None, t]).any(0)
            present[:, 0, t + 1] |= arrived[:, :, t].any(1) & visible[:, t]
            present[:, 1, t + 1] |= arrived[:, :, t].any(1) & missable[:, t]

        self._find_route(see, first, moves & (missable & seen_later[:, 1:]), seen_later)
        if not self.process.joint:  # a first capture that is conditioned on matters only through what follows it
            caught = released & seen_later.any(0)
        return [
            present[:, None, :, :-1] & (visible | seen_later[:, 1:])[:, None],
            np.broadcast_to((arrived & surveyed)[:, None], (states, first.shape[1], *arrived.shape[1:])),
            np.broadcast_to(caught, (states, *caught.shape)),
        ]

    def _find_route(self, see: np.ndarray, first: np.ndarray, unseen: np.ndarray, seen_later: np.ndarray) -> None:
        """`reveal` is set if every event shows its state, and `hidden` if, too, unseen animals have one way to go."""
        shows = [any_to(array > 0, (0, 0) + (1,) * 3).reshape(array.shape[:2]) for array in (first[:, :, None], see)]
        self.reveal = self.hidden = None
        if all((each.sum(0) <= 1).all() for each in shows):
            live = int(np.flatnonzero(seen_later.any((1, 2))).max(initial=0)) + 1
            self.reveal = Reveal(np.append(0, shows[0].argmax(0)), np.append(0, shows[1].argmax(0)), live)
            ways = unseen.any((2, 3))
            self.hidden = ways.argmax(1) if (ways.sum(1) <= 1).all() else None
