"""Which level of each random effect a prediction is for: a known one, the average one, or a new one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cmrjax._errors import unknown
from cmrjax.design import drawing
from cmrjax.design.design import Design
from cmrjax.design.formulas import Expression
from cmrjax.design.layout import Layout

KNOWN, AVERAGE, NEW = CHOICES = ("known", "average", "new")


class Levels:
    """`random` is one choice, or a mapping from groupings to choices. Animals' own effects are never known."""

    def __init__(self, design: Design, layout: Layout, random: Any, seed: int) -> None:
        self.design, self.layout, self.seed = design, layout, seed
        self._sources = [source for source in layout.grid.spec.formula.random if source.kind != "s"]
        names = [source.name for source in self._sources]
        given = random if isinstance(random, Mapping) else {}
        for name in (name for name in given if name not in names):
            raise unknown("grouping", name, names, f" in random, for {layout.name}")
        for choice in given.values() if isinstance(random, Mapping) else [random]:
            if choice not in CHOICES:
                raise unknown("choice", choice, CHOICES, " for random")
        self.choices = {name: given.get(name, KNOWN) if isinstance(random, Mapping) else random for name in names}
        if self.choices.get("id") == KNOWN:
            self.choices["id"] = AVERAGE

    @property
    def known_groupings(self) -> list[Expression]:
        """The expressions whose levels are told apart."""
        return [part for source in self._sources if self.choices[source.name] == KNOWN for part in source.grouping]

    def describe(self) -> str:
        """In words."""
        words = {KNOWN: "each known level of {}", AVERAGE: "the average level of {}", NEW: "a new level of {}"}
        return "; ".join(words[choice].format(name) for name, choice in self.choices.items())

    def values(self, values: np.ndarray) -> np.ndarray:
        """The parameter's own values (label, draw), with the chosen effect in the place of every level's."""
        labelled = dict(zip(self.design.labels, values, strict=True))
        chosen: dict[str, np.ndarray] = {}
        for number, block in enumerate(self.design.blocks):
            source = block.effects[0].source
            choice = self.choices.get(source.name, KNOWN)
            if choice == KNOWN or source.of_animals:
                continue
            effects = np.zeros((len(block.effects), values.shape[1]))
            if choice == NEW:  # a stream for each block, so that every parameter meets the same new level
                effects = drawing.of_new_level(block, labelled, np.random.default_rng([self.seed, number + 1]))
            for effect, draws in zip(block.effects, effects, strict=True):
                chosen |= dict.fromkeys(effect.labels, draws)
        own = [chosen.get(label, labelled[label]) for label in self.layout.labels]
        return np.reshape(own, (len(own), values.shape[1]))

    def nodes(self, draws: int) -> np.ndarray:
        """The standard normal values behind an animal's own effects, (dimension, draw or 1)."""
        if self.choices.get("id") != NEW:
            return np.zeros((2, 1))
        return np.random.default_rng([self.seed, 0]).normal(size=(2, draws))
