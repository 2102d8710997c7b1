"""What a model's structure lets happen in a study, found from its matrices at arbitrary values.

That decides which cells are parameters, and which form the likelihood can take.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmrjax._axes import GRID_TIME, GRID_TRAP, NODE, UNIT, with_node_axis
from cmrjax.binding.assembly import Built, build
from cmrjax.data.pooling import Pool
from cmrjax.design.grid import Grid, Spec
from cmrjax.likelihoods.encounters import Reveal
from cmrjax.models.base import Process

_SEEN, _UNSEEN = 0, 1  # on the trap axis


class _Possible(NamedTuple):
    """What can happen in each interval. The last axes are (time, unit)."""

    moves: np.ndarray  # (state, state, ...)
    visible: np.ndarray  # (state, ...), at the interval's end
    missable: np.ndarray
    seen_later: np.ndarray  # (state, ...), by occasion


class Structure:
    """Call `mark_used` first; the attributes then describe the grids it was last given."""

    def __init__(self, process: Process, pool: Pool) -> None:
        self.process, self.pool = process, pool
        self.reveal: Reveal | None = None  # if every event shows its state
        self.hidden: np.ndarray | None = None  # if, too, unseen animals have one way to go: that way, from each state

    def mark_used(self, grids: Sequence[Grid]) -> list[Grid]:
        """Find the places whose value can change the probability of some history."""
        grids, of_covariates = grids[: len(self.process.parameters)], grids[len(self.process.parameters) :]
        matrices, nodes = self._nudged(grids)
        changes = Built(*(abs(matrix - matrix[..., :1, :]) > 1e-11 for matrix in matrices))
        plain = Built(*(matrix[..., 0, :] for matrix in matrices))
        possible = self._possible(plain)
        self._find_form(plain, changes, possible)
        needed = self._needed(plain, possible)
        marked = [replace(grid, used=self._used(grid.spec, changes, needed, nodes[grid.spec.name])) for grid in grids]
        return [*marked, *of_covariates]

    def _nudged(self, grids: Sequence[Grid]) -> tuple[Built, dict[str, range]]:
        """The matrices, and each parameter's nodes.

        Node 0 holds arbitrary values, and each other node nudges one state's cell (or row) of one parameter.
        """
        rng, values, nodes = np.random.default_rng(0), {}, {}
        every_node, start = np.arange(1 + sum(math.prod(_rows(grid.spec)) for grid in grids)), 1
        for grid in grids:
            spec = grid.spec
            nodes[spec.name] = range(start, start + math.prod(_rows(spec)))
            start = nodes[spec.name].stop
            node_of_cell = np.reshape(nodes[spec.name], (*_rows(spec), 1, 1, 1, 1))
            is_nudged = every_node[:, None] == node_of_cell
            known = with_node_axis(grid.known)
            values[spec.name] = np.where(np.isnan(known), arbitrary(spec, rng) * (1 - 0.3 * is_nudged), known)
        return build(self.process, values), nodes

    def _possible(self, plain: Built) -> _Possible:
        states, occasions = len(plain.transition), self.pool.n_occasions
        surveyed = self.pool.units.surveyed[1:]
        moves = (plain.transition > 0).any(GRID_TRAP)
        moves = np.broadcast_to(moves, (states, states, occasions - 1, moves.shape[UNIT]))
        visible = (plain.observation > 0).any((1, GRID_TRAP)) & surveyed
        missable = (plain.observation.sum(1) < 1 - 1e-9).any(GRID_TRAP) | ~surveyed
        seen_later = np.zeros((states, occasions, self.pool.n_units), bool)
        for t in reversed(range(occasions - 1)):
            seen_later[:, t] = (moves[:, :, t] & (visible[:, t] | seen_later[:, t + 1])).any(1)
        return _Possible(moves=moves, visible=visible, missable=missable, seen_later=seen_later)

    def _find_form(self, plain: Built, changes: Built, possible: _Possible) -> None:
        at_first, later = _anywhere(plain.first > 0), _anywhere(plain.observation > 0)  # (state, event)
        self.reveal = self.hidden = None
        if (at_first.sum(0) > 1).any() or (later.sum(0) > 1).any():
            return
        self.reveal = Reveal(
            first=np.append(0, at_first.argmax(0)),
            later=np.append(0, later.argmax(0)),
            live=int(np.flatnonzero(possible.seen_later.any((GRID_TIME, UNIT))).max(initial=0)) + 1,
            first_varies=bool(changes.first.any()) or self.process.frame.models_arrival,
            see_varies=bool(changes.observation.any()),
        )
        ways = _anywhere(possible.moves & possible.missable & possible.seen_later[:, 1:])
        if (ways.sum(1) <= 1).all():
            self.hidden = ways.argmax(1)

    def _first_captures(self, codes: int) -> tuple[np.ndarray, np.ndarray]:
        """The first captures that can happen, (event, occasion, unit), and those that put an animal at large."""
        pool, frame = self.pool, self.process.frame
        caught, released = np.zeros((2, codes, pool.n_occasions, pool.n_units), bool)
        if frame.models_arrival:
            return ~caught, ~released
        event = pool.events[np.arange(pool.n_histories), pool.first] - 1
        let_go = ~(pool.removed & (pool.last == pool.first))
        caught[event, pool.first, pool.unit] = True
        released[event[let_go], pool.first[let_go], pool.unit[let_go]] = True
        if frame.models_first_code:
            caught[:], released[:] = caught.any(0), released.any(0)
        return caught, released

    def _needed(self, plain: Built, possible: _Possible) -> Built:
        """The entries of the three matrices that some possible history depends on."""
        (states, codes), frame = plain.first.shape[:2], self.process.frame
        occasions, units = self.pool.n_occasions, self.pool.n_units
        caught, released = self._first_captures(codes)
        starts = ((plain.first > 0) & released).any(1)

        # Both are (state, trap, time, unit): at the start of an interval, and at its end.
        present = np.zeros((states, 2, occasions, units), bool)
        arrived = np.zeros((states, 2, occasions - 1, units), bool)
        present[:, _SEEN] = starts
        if frame.models_arrival:
            present[:, _UNSEEN] = starts
        for t in range(occasions - 1):
            arrived[:, :, t] = (present[:, None, :, t] & possible.moves[:, :, None, t]).any(0)
            present[:, _SEEN, t + 1] |= arrived[:, :, t].any(1) & possible.visible[:, t]
            present[:, _UNSEEN, t + 1] |= arrived[:, :, t].any(1) & possible.missable[:, t]

        if not frame.models_first_code:  # a first capture that is conditioned on matters only through what follows it
            caught = released & possible.seen_later.any(0)
        tells = possible.visible | possible.seen_later[:, 1:]
        looked_for = arrived & self.pool.units.surveyed[1:]
        return Built(
            transition=present[:, None, :, :-1] & tells[:, None],
            observation=np.broadcast_to(looked_for[:, None], (states, codes, *looked_for.shape[1:])),
            first=np.broadcast_to(caught, (states, *caught.shape)),
        )

    def _used(self, spec: Spec, changes: Built, needed: Built, nodes: range) -> np.ndarray:
        """The places of a parameter's grid that enter a needed entry of some matrix."""
        intervals, units = self.pool.n_occasions - 1, self.pool.n_units
        relevant = np.ones((1, 1), bool) if spec.relevant is None else spec.relevant(self.pool)
        if spec.at == "study":
            return np.ones((1, 1, units), bool) & relevant
        times = intervals + 1 if spec.at == "occasion" else intervals
        used = np.zeros((len(nodes), 2, times, units), bool)
        in_intervals, at_first_capture = used[:, :, -intervals:], used[:, _UNSEEN]
        for changed, need, places in zip(changes, needed, (in_intervals, in_intervals, at_first_capture), strict=True):
            if changed.shape[NODE] == 1:  # no parameter enters this matrix
                continue
            for row, node in enumerate(nodes):
                moved = changed[..., node, :]
                entries = _anywhere(moved)
                if entries.any():
                    places[row] |= (moved[entries] & need[entries]).any(0)
        if spec.of_frame or (self.process.frame.models_arrival and spec.at == "occasion"):
            used[:, _UNSEEN] = True
        used = used.reshape(*_rows(spec), 2, times, units) & relevant
        return used if "trap" in spec.formula.variables else np.asarray(used.any(GRID_TRAP, keepdims=True))


def arbitrary(spec: Spec, rng: np.random.Generator) -> np.ndarray:
    """Probabilities for each of a parameter's states, with nothing special about them."""
    cells_in_row = spec.sizes[-1] if spec.simplex == "state" else 1
    return rng.uniform(0.2, 0.45, (*spec.sizes, 1, 1, 1, 1)) / cells_in_row


def _rows(spec: Spec) -> tuple[int, ...]:
    """The sizes of a parameter's state axes, counting a row that sums to 1 as one."""
    return (*spec.sizes[:-1], 1) if spec.simplex == "state" else spec.sizes


def _anywhere(matrix: np.ndarray) -> np.ndarray:
    """Which entries of a matrix are true at any place."""
    return np.asarray(matrix.reshape(*matrix.shape[:2], -1).any(2))
