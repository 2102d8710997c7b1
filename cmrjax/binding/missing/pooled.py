"""The candidates' log-likelihoods by the pooled route: for each pattern at each point, and then by interpolation."""

from dataclasses import replace
from typing import Any

import numpy as np

from cmrjax._arrays import Array, Gather, log_mean, pytree
from cmrjax.binding.missing.candidates import Candidates
from cmrjax.binding.missing.term import collapsed
from cmrjax.likelihoods.pieces import Classes


@pytree
class CandidateLogs:
    """The tuples have an entry for each batch, on only the axes along which it varies."""

    classes: Classes
    members: tuple[Gather, ...]
    bases: tuple[Array, ...]  # with the points last

    @classmethod
    def of(
        cls, candidates: Candidates, pattern: np.ndarray, basis: np.ndarray, powers: dict[str, Any]
    ) -> "CandidateLogs":
        """From each history's pattern and basis, and the powers of each kind of factor in each pattern."""
        from scipy.sparse import hstack

        patterns = np.unique(pattern[candidates.complete :])
        every_power = hstack([powers[kind][patterns] for kind in sorted(powers)], "csr")
        classes, member = Classes.of(every_power, animals=np.zeros((len(patterns), 1)))
        rows, count = [batch.histories for batch in candidates.batches], classes.animals.shape[1]
        members = [collapsed(member[np.searchsorted(patterns, pattern[each])], each.ndim) for each in rows]
        return cls(
            classes=classes,
            members=tuple(Gather.of(each, count) for each in members),
            bases=tuple(collapsed(basis[each], each.ndim) for each in rows),
        )

    def one_at_a_time(self) -> "CandidateLogs":
        """The same for a single CPU thread."""
        return replace(self, classes=replace(self.classes, by_column=True))

    def __call__(self, logs: dict[str, Array], weights: Array) -> list[Array]:
        """By batch, from the logs of the factors in one draw, and the weights of the quadrature's nodes."""
        by_node = self.classes.by_node([logs[kind] for kind in sorted(logs)])[0]
        at_points = (by_node[0] if len(by_node) == 1 else log_mean(by_node, weights[:, None, None], 0)).T
        pairs = zip(self.members, self.bases, strict=True)
        return [(member(at_points) * basis).sum(-1, keepdims=True) for member, basis in pairs]
