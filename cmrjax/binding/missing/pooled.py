"""The candidates' log-likelihoods by the pooled route: for each pattern at each point, and then by interpolation."""

from typing import Any

import numpy as np

from cmrjax._arrays import Array, Gather, bucket, log_mean, pytree
from cmrjax.binding.missing.candidates import Candidates
from cmrjax.binding.missing.term import collapsed


@pytree
class Powers:
    """A sparse matrix (pattern, factor), as a list of its entries."""

    factor: Gather
    power: Array
    pattern: Gather

    @classmethod
    def of(cls, matrix: Any) -> "Powers":
        """From SciPy's form."""
        entries = matrix.tocoo()
        padding = (0, bucket(max(entries.nnz, 1), bits=3) - entries.nnz)
        return cls(
            factor=Gather.of(np.pad(entries.col, padding, constant_values=-1), matrix.shape[1]),
            power=np.pad(entries.data, padding),
            pattern=Gather.of(np.pad(entries.row, padding, constant_values=-1), bucket(matrix.shape[0], bits=3)),
        )

    def __call__(self, logs: Array) -> Array:
        """From (factor, node, point) to (pattern, node, point)."""
        return self.pattern.totals(self.factor(logs) * self.power[:, None, None])


@pytree
class CandidateLogs:
    """The tuples have an entry for each batch, on only the axes along which it varies."""

    powers: dict[str, Powers]  # by kind of factor
    patterns: tuple[Gather, ...]
    bases: tuple[Array, ...]  # with the points last

    @classmethod
    def of(
        cls, candidates: Candidates, pattern: np.ndarray, basis: np.ndarray, powers: dict[str, Any]
    ) -> "CandidateLogs":
        """From each history's pattern and basis, and the powers of each kind of factor in each pattern."""
        wanted = np.unique(pattern[candidates.complete :])
        rows = [batch.padded().histories for batch in candidates.batches]
        positions = [collapsed(np.searchsorted(wanted, pattern[each]), each.ndim) for each in rows]
        return cls(
            powers={kind: Powers.of(matrix[wanted]) for kind, matrix in powers.items()},
            patterns=tuple(Gather.of(each, bucket(len(wanted), bits=3)) for each in positions),
            bases=tuple(collapsed(basis[each], each.ndim) for each in rows),
        )

    def __call__(self, logs: dict[str, Array], weights: Array) -> list[Array]:
        """By batch, from the logs of the factors in one draw, and the weights of the quadrature's nodes."""
        by_node: Array = sum(powers(logs[kind][:, 0]) for kind, powers in self.powers.items())
        at_points = by_node[:, 0] if by_node.shape[1] == 1 else log_mean(by_node, weights[:, None], 1)
        pairs = zip(self.patterns, self.bases, strict=True)
        return [(pattern(at_points) * basis).sum(-1, keepdims=True) for pattern, basis in pairs]
