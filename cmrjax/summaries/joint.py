"""The posterior of a joint model: the draws of its own sites, and a posterior for each data set that it observes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cmrjax._errors import unknown
from cmrjax.engine import diagnostics
from cmrjax.frames.base import Labelled
from cmrjax.summaries import chains, deriving
from cmrjax.summaries.posterior import Posterior, Run


@dataclass(eq=False)
class Joint:
    """A part's labels and parameters are known here as 'part.label'."""

    name: str  # of the function
    parts: dict[str, Posterior]
    sites: dict[str, np.ndarray]  # (draw, ...)
    sampled: list[str]  # the sites that NUTS moved
    observed: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    run: Run

    @property
    def shape(self) -> tuple[int, int]:
        """(chain, draw)."""
        return self.stats["diverging"].shape

    @cached_property
    def shown(self) -> Labelled:
        """Every label. What is given to a part stands under the sites that it comes from."""
        found: Labelled = {}
        for name, part in self.parts.items():
            given = part.problem.design.given
            found |= {f"{name}.{label}": draws for label, draws in part.shown.items() if label not in given}
        for name, draws in self.sites.items():
            found |= deriving.by_position(name, draws.astype(float))
        return found

    def labels_of(self, site: str) -> list[str]:
        """The labels of one site's entries."""
        return list(deriving.by_position(site, self.sites[site][:1]))

    def owner(self, name: str) -> tuple[Posterior, str] | None:
        """The part that a name begins with, and the rest of the name."""
        for part in sorted(self.parts, key=len, reverse=True):
            if name.startswith(f"{part}.") and name not in self.sites:
                return self.parts[part], name.removeprefix(f"{part}.")
        return None

    def names(self) -> list[str]:
        """What `columns_of` knows."""
        of_parts = [f"{name}.{each}" for name, part in self.parts.items() for each in part.names()]
        return list(dict.fromkeys([*self.sites, *self.shown, *of_parts]))

    def columns_of(self, name: str) -> np.ndarray:
        """The draws of a site, a label or a part's parameter, with the draws first."""
        if name in self.sites or name in self.shown:
            return self.sites[name] if name in self.sites else self.shown[name]
        if name not in self.names() or (owner := self.owner(name)) is None:
            raise unknown("site or label", name, self.names())
        return owner[0].columns_of(owner[1])

    def draws(self, name: str) -> np.ndarray:
        """A copy of the draws, (chain, draw, ...)."""
        found = self.columns_of(name)
        return np.array(found).reshape(*self.shape, *found.shape[1:])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per label."""
        return chains.summary(self.shown, self.shape, level)

    def derive(self, functions: deriving.Functions, level: float) -> pd.DataFrame:
        """Rows for a user's functions."""
        found = deriving.derive(functions, self.names(), self.columns_of, self.stats["diverging"].size)
        return chains.summary(found, self.shape, level)

    def heading(self) -> str:
        """What was fitted, and how it went."""
        parts = [f"{name}: {part.title()}".replace("\n", "; ") for name, part in self.parts.items()]
        return "\n".join([f"Joint model {self.name}", *parts, self.run.describe(self.stats)])

    def notes(self) -> list[str]:
        """Sentences to go below the summary."""
        return [f"{name}: {note}" for name, part in self.parts.items() for note in part.notes()]

    def doubts(self) -> list[str]:
        """Every reason not to trust this result."""
        moving = [label for site in self.sampled for label in self.labels_of(site)]
        moving += [f"{name}.{label}" for name, part in self.parts.items() for label in part.problem.design.must_vary()]
        stuck = not any(np.ptp(self.shown[label]) for label in moving if label in self.shown)
        convergence = diagnostics.by_label(self.shown, self.shape)
        found = chains.doubts(convergence, list(self.shown), self.stats["diverging"], stuck)
        for name, part in self.parts.items():
            found += [f"In {name!r}, judged by its own data: {doubt}" for doubt in part.doubts_of_model()]
        return found
