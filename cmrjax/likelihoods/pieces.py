"""The log-likelihood of histories that have been cut into factors f.

    log L = sum over f of count[f] * log f
          + sum over classes c of animals[c] * log( sum over nodes k of weight[k] * product of f(k)^power[c, f] )

The second line is there only with a random effect of id, and holds only the factors that depend on it. Histories with
the same powers of those form a class. With a covariate, counts and animals are shared out among its points.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from cmrjax._arrays import Array, Gather, bucket, log_mean, pytree, safe_log, static, xp
from cmrjax._axes import DRAW
from cmrjax.likelihoods.cutting import Cut, Entries, Factors
from cmrjax.likelihoods.tree import Tree

_DENSE_IS_FASTER = 12  # times, for each product


@pytree
class Terms:
    """Picks the distinct factors out of the matrices and the tree."""

    tree: Tree
    seeds: Gather  # from (nothing, each root, each row of `die`)
    picks: dict[str, Gather]  # by kind; those of an opening pick its branch
    openings: Gather | None  # the row of `first` in each opening

    @classmethod
    def of(cls, cut: Cut, sizes: dict[str, int], factors: dict[str, Factors]) -> tuple["Terms", dict[str, Any]]:
        """The terms, and for each kind how often each history holds each factor, as a sparse matrix.

        `sizes` gives the length of each flattened table.
        """
        from scipy.sparse import csr_array

        roots, branches = int((cut.depth == 0).sum()), _padded(len(cut.links) + 1)
        states = roots - 1
        seeds = np.full(branches, -1)
        seeds[: len(cut.links)] = np.where(cut.silent, 1 + roots + cut.links[:, 1], -1)
        seeds[:roots] = 1 + np.arange(roots)
        links = np.pad(cut.links, ((0, branches - len(cut.links)), (0, 0))).astype(np.int32)
        sizes = sizes | {"branch": branches * states, "opening": branches}
        picks, powers, openings = {}, {}, None
        for kind, found in factors.items():
            entries, factor = np.unique(found.entry, return_inverse=True)
            entries = np.pad(entries, (0, _padded(len(entries)) - len(entries)), constant_values=-1)
            if kind == "opening":
                first_rows = sizes["first"] // states
                openings = Gather.of(np.where(entries < 0, -1, entries % first_rows), first_rows)
                entries = entries // first_rows
            picks[kind] = Gather.of(entries, sizes[kind])
            shape = (len(cut.known), len(entries))
            powers[kind] = csr_array((np.ones(len(factor)), (found.history, factor)), shape)
        terms = cls(
            tree=Tree(links=links, rounds=_rounds(cut.depth, spare=branches - 1), roots=roots),
            seeds=Gather.of(seeds, 1 + roots + sizes["move"] // states**2),
            picks=picks,
            openings=openings,
        )
        return terms, powers

    def beta(self, entries: Entries) -> Array:
        """The tree's values, (branch, state, draw, node, point)."""
        numpy, states = xp(*entries), entries.die.shape[1]
        fixed = np.concatenate([np.zeros((1, states)), np.eye(states), np.ones((1, states))])
        fixed = numpy.broadcast_to(fixed[..., None, None, None], (len(fixed), *entries.die.shape[1:]))
        seed = self.seeds(numpy.concatenate([fixed.astype(entries.die.dtype), entries.die]))
        return self.tree(entries.move, entries.like, seed)

    def logs(self, entries: Entries, beta: Array, arrival: Array | None) -> dict[str, Array]:
        """The log of each factor, (factor, draw, node, point), by kind."""
        tables: dict[str, Any] = entries._asdict() | {"branch": beta, "arrival": arrival}
        found = {}
        for kind, pick in self.picks.items():
            if self.openings is not None and kind == "opening":
                found[kind] = (self.openings(entries.first) * pick(beta)).sum(1)
            else:
                found[kind] = pick(tables[kind].reshape(-1, *tables[kind].shape[DRAW:]))
        return {kind: safe_log(factors) for kind, factors in found.items()}


@pytree
class Classes:
    """Histories with equal powers of the factors that depend on the random effect of id."""

    powers: Array  # (factor, class), or with `slots` (class, slot)
    slots: Gather | None  # the factor in each, where a class holds few of them
    animals: Array  # (point, class)
    by_column: bool = static(default=False)  # a single CPU kernel multiplies vectors well, and matrices badly

    @classmethod
    def of(cls, powers: Any, animals: np.ndarray) -> tuple["Classes", np.ndarray]:
        """From sparse `powers` (history, factor) and `animals` (history, point). Also returns each history's class."""
        # Sums of random 64-bit numbers, wrapping round, are equal for equal rows and practically never otherwise.
        tags = np.random.default_rng(0).integers(-(2**63), 2**63, powers.shape[1])
        _, leaders, member = np.unique(powers.astype(np.int64) @ tags, return_index=True, return_inverse=True)
        pooled = np.zeros((_padded(len(leaders)), animals.shape[1]))
        np.add.at(pooled, member, animals)
        powers = powers[np.resize(leaders, len(pooled))]
        lengths = np.diff(powers.indptr)
        width = bucket(int(lengths.max(initial=1)))
        if powers.shape[1] <= _DENSE_IS_FASTER * width:
            return cls(powers=powers.T.toarray(order="C"), slots=None, animals=pooled.T.copy()), member
        filled = np.arange(width) < lengths[:, None]
        factor, power = np.full(filled.shape, -1), np.zeros(filled.shape)
        factor[filled], power[filled] = powers.indices, powers.data
        return cls(powers=power, slots=Gather.of(factor, powers.shape[1]), animals=pooled.T.copy()), member

    def by_node(self, logs: list[Array]) -> Array:
        """The log of each class's product, (draw, node, point, class)."""
        numpy = xp(*logs)
        carried = np.broadcast_shapes(*(kind.shape[1:] for kind in logs))
        flat = numpy.concatenate(
            [numpy.broadcast_to(kind, (len(kind), *carried)).reshape(len(kind), -1) for kind in logs]
        )
        if self.slots is not None:
            total = (self.slots(flat) * self.powers[..., None]).sum(1).T
        elif self.by_column and numpy is not np:
            total = jax.lax.map(lambda column: column @ self.powers, flat.T)
        else:
            total = flat.T @ self.powers
        return total.reshape(*carried, -1)


@pytree
class Pieces:
    """The log-likelihood of the animals that were caught."""

    terms: Terms
    counts: dict[str, Array]  # (factor, point), for the kinds that do not depend on a random effect of id
    classes: Classes | None  # for the other kinds

    def by_node(self, logs: dict[str, Array]) -> Array:
        """What the other kinds add for each class, (draw, node, point, class)."""
        assert self.classes is not None
        return self.classes.by_node([logs[kind] for kind in sorted(logs) if kind not in self.counts])

    def __call__(self, logs: dict[str, Array], weights: Array) -> Array:
        """The log-likelihood of each draw, given the weights of the nodes."""
        total: Array = 0.0
        for kind, counts in self.counts.items():
            total = total + (counts[:, None] * logs[kind][:, :, 0]).sum((0, 2))
        if self.classes is not None:
            integrated = log_mean(self.by_node(logs), weights[:, None, None], 1)
            total = total + (self.classes.animals * integrated).sum((1, 2))
        return total

    def one_at_a_time(self) -> "Pieces":
        """The same for a single CPU thread, which is faster taking the branches one by one."""
        terms = replace(self.terms, tree=replace(self.terms.tree, rounds=None))
        return replace(self, terms=terms, classes=self.classes and replace(self.classes, by_column=True))


def _padded(size: int) -> int:
    return bucket(size, bits=4)


def _rounds(depth: np.ndarray, spare: int) -> np.ndarray:
    """The branches in rounds of equal width, each round within one level of the tree."""
    levels = np.bincount(depth)[1:]
    width = bucket(int(levels.mean()) + 1) if len(levels) else 1
    rounds = -(-levels // width)
    table = np.full(bucket(max(int(rounds.sum()), 1)) * width, spare, np.int32)
    branches = np.flatnonzero(depth)
    shift = width * (np.cumsum(rounds) - rounds) - (np.cumsum(levels) - levels)
    table[np.arange(len(branches)) + shift[depth[branches] - 1]] = branches
    return table.reshape(-1, width)
