"""The groups in which a frame counts animals, and the labels of those counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmrjax.data.factors import as_factor, group_rows
from cmrjax.data.pooling import Pool

ALL = ""  # the name of all the groups together, and of the only one


def label(name: str, *levels: str) -> str:
    """Such as N, N[1995] or N[male,1995]."""
    joined = ",".join(filter(None, levels))
    return f"{name}[{joined}]" if joined else name


@dataclass(frozen=True)
class Groups:
    """The combinations of some lasting covariates."""

    levels: list[dict[str, str]]  # of each group, by covariate
    of_unit: np.ndarray

    @classmethod
    def of(cls, pool: Pool, covariates: Sequence[str]) -> "Groups":
        """Those that occur in a pool."""
        factors = {name: as_factor(pool.units.covariates[name]) for name in covariates}
        of_unit, leaders = group_rows((factor.codes[0] for factor in factors.values()), pool.n_units)
        levels = [{name: each.levels[each.codes[0, unit]] for name, each in factors.items()} for unit in leaders]
        return cls(levels=levels, of_unit=of_unit)

    @property
    def names(self) -> list[str]:
        """Each group's levels, joined by commas."""
        return [",".join(levels.values()) for levels in self.levels]

    @cached_property
    def member(self) -> np.ndarray:
        """(unit, group): 1 where the unit is in the group."""
        return (self.of_unit[:, None] == np.arange(len(self.levels))) * 1.0

    def with_total(self, by_group: np.ndarray) -> dict[str, np.ndarray]:
        """An array (..., group) by the groups' names, and its sum under `ALL`."""
        named = {name: by_group[..., number] for number, name in enumerate(self.names)}
        return named | {ALL: by_group.sum(-1)}

    def cells(self, total: bool) -> dict[str, dict[str, str]]:
        """The levels under each name."""
        cells = dict(zip(self.names, self.levels, strict=True))
        return cells | {ALL: dict.fromkeys(self.levels[0], "all")} if total else cells
