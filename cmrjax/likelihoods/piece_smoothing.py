"""State probabilities within pieces of history, from the tree.

At each occasion of a piece the chance of state s is alpha[s] * beta[s] / P(piece), where alpha runs forward from the
piece's start, and beta is that of the branch which stands for the rest.
"""

from typing import NamedTuple

import numpy as np

from cmrjax._arrays import ratio
from cmrjax._axes import POINT
from cmrjax.data.factors import group_rows
from cmrjax.likelihoods.cutting import Cut, Entries
from cmrjax.likelihoods.tree import rows_of


class Stretches(NamedTuple):
    """The distinct pieces that pass through unknown states, the longest first, and where they occur.

    With a random effect of id, a piece counts once for each class in which it occurs.
    """

    branch: np.ndarray
    start: np.ndarray  # the state, or -1 for an opening
    first_row: np.ndarray  # of an opening
    member: np.ndarray
    history: np.ndarray  # this and the next two have an entry for each occurrence
    time: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of(cls, cut: Cut, member: np.ndarray) -> "Stretches":
        """Find them, given each history's class."""
        occasions = np.arange(cut.known.shape[1])
        history, time = np.nonzero((cut.branch >= 0) & ((cut.known >= 0) | (occasions == cut.walks.first[:, None])))
        branch, start = cut.branch[history, time], cut.known[history, time]
        first_row = np.where(start < 0, cut.walks.first_row[history], 0)
        stretch, leaders = group_rows([-cut.depth[branch], branch, start, first_row, member[history]], len(branch))
        return cls(
            branch=branch[leaders],
            start=start[leaders],
            first_row=first_row[leaders],
            member=member[history[leaders]],
            history=history,
            time=time,
            stretch=stretch,
        )


def within_stretches(
    cut: Cut, stretches: Stretches, entries: Entries, beta: np.ndarray, node_weights: np.ndarray | None
) -> np.ndarray:
    """The chances (step from the start, stretch, state, point), summed over draws and nodes.

    `node_weights` is (class, draw, node, point): the posterior of the random effect of id, if there is one.
    """
    states, branch = beta.shape[1], stretches.branch
    alpha = (stretches.start[:, None] == np.arange(states))[..., None, None, None].astype(float)
    if (stretches.start < 0).any():
        alpha = alpha + (stretches.start < 0)[:, None, None, None, None] * entries.first[stretches.first_row]
    alpha = ratio(alpha, (alpha * beta[branch]).sum(1, keepdims=True))
    if node_weights is not None:
        alpha = alpha * node_weights[stretches.member, None]
    lengths = cut.depth[branch]
    found = np.zeros((lengths.max(initial=0) + 1, len(branch), states, alpha.shape[POINT]))
    for step in range(len(found)):
        found[step, : len(branch)] = np.einsum("nsdqk,nsdqk->nsk", *np.broadcast_arrays(alpha, beta[branch]))
        going_on = int((lengths > step).sum())
        branch, move_row, like_row = cut.links[branch[:going_on]].T
        alpha = np.einsum("na...,nab...->nb...", alpha[:going_on], rows_of(entries.move, move_row))
        alpha *= entries.like[like_row]
    return found
