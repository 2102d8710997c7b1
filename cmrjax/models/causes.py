"""The option `causes`: a code for each cause of death, and the causes' shares of the deaths."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cmrjax._arrays import Array
from cmrjax._errors import InputError
from cmrjax.data import limits
from cmrjax.data.factors import label
from cmrjax.data.pairs import CAPTURED, code_of_fate
from cmrjax.data.pooling import Pool
from cmrjax.design.grid import Axis, Spec
from cmrjax.design.quantities import Combination
from cmrjax.likelihoods.matrices import constant, matrix
from cmrjax.models.base import Model

Given = Mapping[str, Any] | Sequence[Any] | None
_MORTALITY = Combination("mortality", ("s", "share"), lambda s, share: (1 - s) * share)


def checked(causes: Given, share: str) -> tuple[dict[str, str], dict[str, Any]]:
    """The formula and the option that `causes` adds to a model. Each cause gets a list of codes."""
    if causes is None:
        if share != "~ cause":
            raise InputError("share is the formula for the causes of death, so it needs causes=.")
        return {}, {}
    if isinstance(causes, list | tuple):
        causes = {label(code): code for code in causes}
    named = causes.items() if isinstance(causes, Mapping) else ()
    codes = {label(name): [*map(label, own if isinstance(own, list | tuple) else [own])] for name, own in named}
    every = [code for own in codes.values() for code in own]
    if not codes or not all(codes.values()) or len(set(every)) < len(every) or {"", "0", "."} & set(every):
        raise InputError(
            f"causes must give each cause codes of its own, as in {{'shot': 2, 'other': [3, 4]}}, not {causes!r}."
        )
    limits.check("states", len(codes))
    return {"share": share} if len(codes) > 1 else {}, {"causes": codes}


class Causes:
    """A model's causes in one study. Without the option there is one, which takes the state `name`."""

    def __init__(self, model: Model, name: str, paired: bool) -> None:
        """With `paired`, the user's codes are fates, as the second place of a live-dead pair holds them."""
        self.model, given = model, model._options.get("causes", {name: ["1" if paired else "2"]})
        in_data = {cause: [code_of_fate(code) if paired else code for code in own] for cause, own in given.items()}
        if any(CAPTURED in own for own in in_data.values()):
            raise InputError("The code 1 is for an animal that is alive, so it cannot be a cause of death.")
        self.names = tuple(in_data)
        self.codes = tuple(own[0] for own in in_data.values())
        self.aliases = {code: own[0] for own in in_data.values() for code in own}
        self.axes: tuple[Axis, ...] = ({"cause": self.names},) if len(self.names) > 1 else ()

    def parameters(self, relevant: Callable[[Pool], np.ndarray] | None = None) -> list[Spec]:
        """`share`, if there are several."""
        return [self.model._spec("share", *self.axes, simplex="state", relevant=relevant)] if self.axes else []

    @property
    def quantities(self) -> tuple[Combination, ...]:
        """Each cause's mortality per unit of time."""
        return (_MORTALITY,) if self.axes else ()

    def deaths(self, v: Any, reported: Array | None = None) -> list[Array]:
        """The chance of dying of each cause, and of being `reported` if that is given."""
        shares = v.share if self.axes else [1.0]
        rates = [1.0] * len(shares) if reported is None else reported if self.axes else [reported]
        return [(1 - v.s) * share * rate for share, rate in zip(shares, rates, strict=True)]

    def transition(self, living: list[list[Array]]) -> Array:
        """The matrix, from the rows of the living. A cause's state lasts for one occasion."""
        return matrix([*living, *([0] * len(living[0]) for _ in self.names)])

    def observation(self, seen: list[Array]) -> Array:
        """The matrix for the codes 1 and then `codes`, from the chance of being seen in each living state."""
        living = [[chance, *(0 for _ in self.names)] for chance in seen]
        return matrix([*living, *([0, *(other == cause for other in self.names)] for cause in self.names)])

    def first(self, living: int) -> Array:
        """Every animal is marked in the first state, with the code 1."""
        return constant(np.pad([[1]], ((0, living + len(self.names) - 1), (0, len(self.names)))))
