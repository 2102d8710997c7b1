"""Cutting histories wherever the state is known.

If only one state is possible at some occasion, what came before and what comes after are independent, and the history's
probability is a product. That happens at a sighting that reveals the state, and between sightings wherever there is
only one way to get from one to the next. The factors are of five kinds:

    move     a step from one known state to another
    like     the event at a known state
    first    the first capture, in a known state
    branch   a longer piece, or the end of a history, that begins in a known state: an entry of the tree's beta
    opening  a piece that begins with a first capture in an uncertain state: first @ beta

Equal factors pool over all the animals, and equal endings share a branch of the tree.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array
from cmrjax.data.factors import group_rows


class Entries(NamedTuple):
    """A model's matrices, with a row for each context that differs. The last axes are (draw, node, point)."""

    move: Array  # (row, state, state, ...)
    die: Array  # (row, state, ...), with the rows of `move`
    like: Array  # (row, state, ...): a row for each context and event, after a row of ones
    first: Array  # (row, state, ...): a row for each context and code


class Walks(NamedTuple):
    """Histories as the rows of `Entries` that they pass through. Arrays are (history,) or (history, interval)."""

    first: np.ndarray  # the occasions of the first and the last encounter
    last: np.ndarray
    active: np.ndarray  # the intervals in which the animal is at large
    first_row: np.ndarray
    move_row: np.ndarray
    like_row: np.ndarray


class Factors(NamedTuple):
    """Each time that a factor of one kind occurs: in which history, and where it is in its flattened table."""

    history: np.ndarray
    entry: np.ndarray


@dataclass(frozen=True)
class Cut:
    """Histories in pieces. Root s of the tree ends a piece in state s, and the root after those ends it in any."""

    walks: Walks
    known: np.ndarray  # (history, occasion): the state, or -1
    branch: np.ndarray  # (history, occasion): the branch that stands for the rest of the piece from here, or -1
    links: np.ndarray  # (branch, 3): as in `Tree`
    silent: np.ndarray  # (branch,): the animal is never seen again
    depth: np.ndarray  # (branch,): the steps to its root
    longest: int  # the most steps in a piece, not counting those after the last encounter
    factors: dict[str, Factors]


def cut(walks: Walks, probe: Entries) -> Cut:
    """Cut by the zeros and ones of `probe`, which holds the matrices at arbitrary values, without the last axes."""
    states = probe.move.shape[1]
    known = _known_states(walks, probe)
    before, after = known[:, :-1], known[:, 1:]
    time = np.arange(before.shape[1])

    # An animal in a state with no way out, such as 'found dead', has nothing more to tell.
    stuck = ~probe.move.any(2)[walks.move_row, before] & (before >= 0) & walks.active
    active = walks.active & ~np.logical_or.accumulate(stuck, 1)
    direct = active & (before >= 0) & (after >= 0)
    silent = time >= walks.last[:, None]
    branch, links, quiet, depth = _grow(walks, active & ~direct, silent, after, states)

    everyone = np.arange(len(known))
    start = known[everyone, walks.first]
    branch = np.pad(branch, ((0, 0), (0, 1)), constant_values=-1)
    ends_at_once = (start < 0) & (branch[everyone, walks.first] < 0)
    branch[ends_at_once, walks.first[ends_at_once]] = states

    def where(mask: np.ndarray, entry: np.ndarray, table: np.ndarray | None = None) -> Factors:
        history, entry = np.nonzero(mask)[0], entry[mask]
        needed = np.ones(len(entry), bool) if table is None else table.ravel()[entry] != 1
        return Factors(history=history[needed], entry=entry[needed])

    factors = {
        "move": where(direct, (walks.move_row * states + before) * states + after, probe.move),
        "like": where(active & (after >= 0), walks.like_row * states + after, probe.like),
        "first": where(start >= 0, walks.first_row * states + start, probe.first),
        "branch": where((branch >= 0) & (known >= 0), branch * states + known),
        "opening": where(start < 0, branch[everyone, walks.first] * len(probe.first) + walks.first_row),
    }
    return Cut(
        walks=walks,
        known=known,
        branch=branch,
        links=links,
        silent=quiet,
        depth=depth,
        longest=int(_steps_to_end(active & ~silent, after).max(initial=0)),
        factors={kind: found for kind, found in factors.items() if len(found.entry)},
    )


def _known_states(walks: Walks, probe: Entries) -> np.ndarray:
    """The forward-backward algorithm on 'possible or not', between the first encounter and the last."""
    can_move, can_show = probe.move != 0, probe.like != 0
    count, intervals = walks.active.shape
    possible = np.zeros((intervals + 1, count, can_move.shape[1]), bool)
    possible[walks.first, np.arange(count)] = probe.first[walks.first_row] != 0
    between = [np.flatnonzero((walks.first <= t) & (t < walks.last)) for t in range(intervals)]
    for t, who in enumerate(between):
        reached = np.einsum("ha,hab->hb", possible[t, who], can_move[walks.move_row[who, t]])
        possible[t + 1, who] = reached & can_show[walks.like_row[who, t]]
    for t, who in reversed(list(enumerate(between))):
        possible[t, who] &= np.einsum("hab,hb->ha", can_move[walks.move_row[who, t]], possible[t + 1, who])
    return np.where(possible.sum(2) == 1, possible.argmax(2), -1).T


def _steps_to_end(steps: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each of these steps, how many of them are left in its piece, counting itself."""
    left = np.zeros((len(steps), steps.shape[1] + 1), np.int32)
    for t in reversed(range(steps.shape[1])):
        left[:, t] = steps[:, t] * (1 + left[:, t + 1] * (after[:, t] < 0))
    return left[:, :-1]


def _grow(
    walks: Walks, steps: np.ndarray, silent: np.ndarray, after: np.ndarray, states: int
) -> tuple[np.ndarray, ...]:
    """Grow the tree a level at a time. Returns each step's branch, and the branches' links, silence and depth."""
    history, time = np.nonzero(steps)
    level = _steps_to_end(steps, after)[history, time]
    order = np.argsort(level, kind="stable")
    branch = np.full(steps.shape, -1)
    size = states + 1
    grown = [np.zeros((size, 5), int)]
    for depth, chosen in enumerate(np.split(order, np.flatnonzero(np.diff(level[order])) + 1), 1):
        who, t = history[chosen], time[chosen]
        like_row = walks.like_row[who, t]
        if depth == 1:  # an event at a known state is a factor of its own, so that more pieces are alike
            end = after[who, t]
            parent, like_row = np.where(end >= 0, end, states), np.where(end >= 0, 0, like_row)
        else:
            parent = branch[who, t + 1]
        columns = np.array([parent, walks.move_row[who, t], like_row, silent[who, t], np.full(len(who), depth)])
        number, leaders = group_rows(columns, len(who))
        branch[who, t] = size + number
        size += len(leaders)
        grown.append(columns.T[leaders])
    table = np.concatenate(grown)
    return branch, table[:, :3], table[:, 3] > 0, table[:, 4]
