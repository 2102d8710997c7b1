"""The candidates' log-likelihoods by the pooled route: for each pattern at each point, and then by interpolation."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from cmrjax._arrays import Array, Gather, log_mean, pytree, static, xp
from cmrjax.binding.missing.candidates import Candidates
from cmrjax.binding.missing.term import collapsed
from cmrjax.likelihoods.pieces import Classes


@pytree
class CandidateLogs:
    """By kind of factor, the patterns fall into classes. The tuples have an entry for each batch."""

    classes: dict[str, Classes]
    members: tuple[dict[str, Gather], ...]  # each candidate's class, on only the axes along which it varies
    bases: tuple[Array, ...]  # likewise, with the points last
    by_column: bool = static(default=False)

    @classmethod
    def of(
        cls, candidates: Candidates, pattern: np.ndarray, basis: np.ndarray, powers: dict[str, Any]
    ) -> "CandidateLogs":
        """From each history's pattern and basis, and the powers of each kind of factor in each pattern."""
        wanted = np.unique(pattern[candidates.complete :])
        rows = [batch.padded().histories for batch in candidates.batches]
        positions = [collapsed(np.searchsorted(wanted, pattern[each]), each.ndim) for each in rows]
        classes, members = {}, [dict[str, Gather]() for _ in rows]
        for kind, matrix in powers.items():
            classes[kind], member = Classes.of(matrix[wanted], np.zeros((len(wanted), 1)))
            for of_batch, position in zip(members, positions, strict=True):
                of_batch[kind] = Gather.of(member[position], classes[kind].animals.shape[1])
        bases = tuple(collapsed(basis[each], each.ndim) for each in rows)
        return cls(classes=classes, members=tuple(members), bases=bases)

    def one_at_a_time(self) -> "CandidateLogs":
        """The same for a single CPU thread, which multiplies vectors well and matrices badly."""
        classes = {kind: replace(own, by_column=True) for kind, own in self.classes.items()}
        return replace(self, classes=classes, by_column=True)

    def __call__(self, logs: dict[str, Array], weights: Array) -> list[Array]:
        """By batch, from the logs of the factors in one draw, and the weights of the quadrature's nodes."""
        by_class = {}  # (class, node, point)
        for kind, classes in self.classes.items():
            by_class[kind] = xp(logs[kind]).moveaxis(classes.by_node([logs[kind]])[0], -1, 0)
        found = []
        for members, basis in zip(self.members, self.bases, strict=True):
            by_node: Array = sum(member(by_class[kind]) for kind, member in members.items())
            at_points = by_node[..., 0, :] if by_node.shape[-2] == 1 else log_mean(by_node, weights[:, None], -2)
            found.append(self._interpolated(at_points, basis)[..., None])
        return found

    def _interpolated(self, at_points: Array, basis: Array) -> Array:
        shares_one_basis = basis.ndim == 3 and len(basis) == 1 and at_points.shape[1:] == (1, basis.shape[2])
        if self.by_column and shares_one_basis and xp(at_points) is not np:
            by_point = at_points[:, 0].T
            return jax.lax.map(lambda candidate: candidate @ by_point, basis[0]).T
        return (at_points * basis).sum(-1)
