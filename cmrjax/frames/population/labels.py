"""The labels of what an open population reports: how animals enter, and how many there are."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cmrjax._arrays import ratio
from cmrjax.data.occasions import Occasions
from cmrjax.frames.base import Labelled
from cmrjax.frames.groups import ALL, Groups, label
from cmrjax.frames.population.term import INCLUSION

COUNTS = ("N_super", "N", "B", "f", "lambda", "stay")
REPORTED = ("b", "gamma", INCLUSION, *COUNTS)
_ONE_FOR_THE_STUDY = ("N_super", INCLUSION, "stay")
_BY_STATE = ("N", "B")


@dataclass(frozen=True)
class Labeller:
    """A primary period takes the label of its first occasion. Arrays are (state, occasion, draw, group)."""

    groups: Groups
    occasions: Occasions
    states: tuple[str, ...]  # none, unless there are several

    def of_entry(self, arrive: np.ndarray, augmented: bool) -> Labelled:
        """b, and with augmentation gamma and inclusion, from the chances of entering."""
        by_group = dict(zip(self.groups.names, np.moveaxis(arrive.sum(0)[self.occasions.opens], -1, 0), strict=True))
        found = self._by_time("b", {group: ratio(own, own.sum(0)) for group, own in by_group.items()})
        if augmented:
            gamma = {group: np.minimum(ratio(own, 1 - np.cumsum(own, 0) + own), 1) for group, own in by_group.items()}
            found |= self._by_time("gamma", gamma)
            found |= {label(INCLUSION, group): own.sum(0) for group, own in by_group.items()}
        return found

    def of_counts(self, alive: np.ndarray, entering: np.ndarray, introduced: np.ndarray) -> Labelled:
        """N, B and their ratios: for each group, and for all together."""
        period = (np.cumsum(self.occasions.opens) - 1 == np.arange(self.occasions.opens.sum())[:, None]) * 1.0
        # An animal that is introduced within a closed period counts in it.
        added = np.einsum("pt,stdg->spdg", period * ~self.occasions.opens, introduced)
        sizes = self.groups.with_total(alive[:, self.occasions.opens] + added)
        born = self.groups.with_total(entering[:, self.occasions.opens].astype(float))
        ever = self.groups.with_total((entering + introduced).sum((0, 1)).astype(float))
        found = {label("N_super", group): animals for group, animals in ever.items()}
        for name, counts in (("N", sizes), ("B", born)):
            found |= self._by_time(name, {group: own.sum(0) for group, own in counts.items()})
            for k, state in enumerate(self.states):
                found |= self._by_time(name, {group: own[k] for group, own in counts.items()}, state)
        before = {group: np.where(own.sum(0) > 0, own.sum(0), np.nan)[:-1] for group, own in sizes.items()}
        found |= self._by_time("f", {group: born[group].sum(0)[1:] / before[group] for group in before})
        return found | self._by_time("lambda", {group: sizes[group].sum(0)[1:] / before[group] for group in before})

    def of_stay(self, labelled: Mapping[str, np.ndarray]) -> Labelled:
        """The mean time present. An occasion stands for half the interval on each side, as if the study went on."""
        gaps = self.occasions.intervals[self.occasions.intervals > 0]
        padded = np.pad(gaps, 1, "edge") if len(gaps) else np.ones(2)
        found, lengths = {}, (padded[:-1] + padded[1:]) / 2
        for group in self.groups.cells(total=True):
            present = np.array([labelled[label("N", group, time)] for time in self._times()])
            found[label("stay", group)] = lengths @ present / labelled[label("N_super", group)]
        return found

    def cells(self, quantity: str) -> dict[str, dict[str, str]]:
        """The group, state and time of every label that a reported quantity can have."""
        groups = self.groups.cells(total=quantity in COUNTS)
        if quantity in _ONE_FOR_THE_STUDY:
            return {label(quantity, group): levels for group, levels in groups.items()}
        states: dict[str, dict[str, str]] = {ALL: {}}
        if self.states and quantity in _BY_STATE:
            states = {state: {"state": state} for state in self.states} | {ALL: {"state": "all"}}
        return {
            label(quantity, group, state, time): levels | named | {"time": time}
            for group, levels in groups.items()
            for state, named in states.items()
            for time in self._times()
        }

    def _times(self) -> list[str]:
        return [time for time, opens in zip(self.occasions.labels, self.occasions.opens, strict=True) if opens]

    def _by_time(self, name: str, by_group: Mapping[str, np.ndarray], state: str = ALL) -> Labelled:
        """Label arrays (period, draw)."""
        return {
            label(name, group, state, time): draws
            for group, values in by_group.items()
            for time, draws in zip(self._times(), values, strict=False)
        }
