"""Setting up a regression's priors from the defaults, the user's priors and the fixed values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmrjax._errors import InputError
from cmrjax.design import correlations
from cmrjax.design.coefficients import Coefficients, Gate
from cmrjax.design.columns import Column
from cmrjax.design.effects import Block, Effect
from cmrjax.design.formulas import Term, term_name
from cmrjax.design.grid import Grid, Spec
from cmrjax.design.levels import Partial
from cmrjax.design.links import Logit
from cmrjax.design.priors import SLOPE_SD, Scalars, Slot
from cmrjax.design.terms import moments

_SMALL_SD = -2.0  # the logit around which a standard deviation starts, under its default prior


class CoefficientPrior:
    """The coefficients that are not fixed are the coordinates, which chains start within `spread` of `centre`.

    `to_raw` takes the standardised coefficients to the reported ones, and `offset` is the formula's on the grid.
    """

    def __init__(
        self,
        grid: Grid,
        columns: list[Column],
        to_raw: np.ndarray,
        offset: np.ndarray,
        priors: Mapping[str, Any],
        fixed: Mapping[str, float],
    ) -> None:
        self.spec, self.priors = grid.spec, priors
        self.names = [f"{grid.spec.name}:{column.name}" for column in columns]
        self.intercept = f"{grid.spec.name}:Intercept"
        self._check_intercept(fixed)
        free = [k for k, name in enumerate(self.names) if name not in fixed]
        self.coordinates = {columns[k].name: position for position, k in enumerate(free)}
        gates = tuple(self._gate(term, columns, fixed) for term in grid.spec.formula.selected)
        slots = [self._slot(self.names[k], columns[k]) for k in free]

        # A coefficient with a prior or a fixed value is sampled as the user speaks of it, and not standardised.
        mean, sd = grid.spec.response or (0.0, 1.0)
        shift = np.array([name == self.intercept for name in self.names]) * (mean - moments(offset, grid).mean)
        as_given = np.array([name in priors or name in fixed for name in self.names], bool)
        to_sampled = np.where(as_given[:, None], to_raw * sd, np.eye(len(columns)))
        matrix = np.where(as_given[:, None], np.eye(len(columns)), to_raw * sd @ np.linalg.inv(to_sampled))
        constant = shift + matrix @ (np.array([fixed.get(name, 0.0) for name in self.names]) - shift * as_given)
        self.per_fixed = {name: matrix[:, [k]] for k, name in enumerate(self.names) if name in fixed}  # of the offset
        slab = [
            self._slab(self.names[k]) if slot.kind == "selected" else 1 for k, slot in zip(free, slots, strict=True)
        ]
        linked = [k for k, slot in enumerate(slots) if slot.kind == "logit" and grid.spec.link != Logit()]
        self.prior = Coefficients(
            scalars=Scalars.of(slots),
            matrix=matrix[:, free] * slab,
            offset=constant[:, None],
            gates=gates,
            linked=linked[0] if linked else None,
            link=grid.spec.link,
        )
        # A step in a coordinate should move no standardised coefficient by much more than 1.
        reach = abs(np.linalg.inv(to_sampled)).max(0, initial=0)
        self._set_start(slots, gates, widths=1 / reach[free], shifts=(shift * as_given)[free])

    def _check_intercept(self, fixed: Mapping[str, float]) -> None:
        name = self.spec.name
        if name in self.priors and self.spec.response:
            raise InputError(f"Give the prior for the mean of {name} under {self.intercept!r}.")
        if name in self.priors and (self.intercept not in self.names or self.intercept in {*self.priors, *fixed}):
            raise InputError(f"The prior for {name} is for its intercept, which is absent, fixed or has its own.")

    def _slot(self, label: str, column: Column) -> Slot:
        if column.term in self.spec.formula.selected:
            return Slot(label=label, kind="selected")
        if label != self.intercept or label in self.priors or self.spec.response:
            return Slot(label=label, kind="slope", prior=self.priors.get(label))
        prior = self.priors.get(self.spec.name)
        on_rate = prior is not None and self.spec.link.kind == "rate"
        return Slot(label=self.spec.name, kind="log" if on_rate else "logit", prior=prior)

    def _gate(self, term: Term, columns: list[Column], fixed: Mapping[str, float]) -> Gate:
        own = [k for k, column in enumerate(columns) if column.term == term]
        if not own or any(self.names[k] in fixed for k in own):
            raise InputError(
                f"In the formula for {self.spec.name}, {term_name(term)} is fixed or adds nothing to the other terms, "
                "so it cannot be selected. Take it out of select()."
            )
        return Gate(start=self.coordinates[columns[own[0]].name], size=len(own))

    def _slab(self, label: str) -> float:
        """How much wider a selected coefficient's prior is than the default."""
        if (prior := self.priors.get(label)) is None:
            return 1.0
        if type(prior).__name__ != "Normal" or prior.batch_shape or prior.loc != 0:
            raise InputError(f"{label} is in select(), so its prior must be a normal centred on 0, as Normal(0, 1) is.")
        return float(prior.scale) / SLOPE_SD

    def _set_start(self, slots: list[Slot], gates: tuple[Gate, ...], widths: np.ndarray, shifts: np.ndarray) -> None:
        self.centre, self.spread = np.zeros(len(slots)), np.minimum(widths, 1)
        for k, slot in enumerate(slots):
            if slot.kind == "logit":
                self.centre[k] = self.spec.link.from_logit(self.spec.start)
            elif self.spec.response and slot.prior is not None and type(slot.prior.support).__name__ == "_Real":
                self.centre[k], self.spread[k] = shifts[k], widths[k]
            if slot.kind != "logit" or self.spec.link != Logit():
                self.spread[k] /= 2
        for gate in gates:  # chains start with the term just in
            self.centre[gate.start : gate.start + gate.size] = (gate.edge + 0.25) / np.sqrt(gate.size)
            self.spread[gate.start : gate.start + gate.size] = 0.2 / np.sqrt(gate.size)


class SpreadPrior:
    """A regression's standard deviations and correlations. `blocks` are those whose correlations it holds."""

    def __init__(
        self,
        spec: Spec,
        effects: Sequence[Effect],
        blocks: Sequence[Block],
        priors: Mapping[str, Any],
        fixed: Mapping[str, float],
    ) -> None:
        sd = spec.response[1] if spec.response else 1.0
        slots, scales = list[Slot](), dict[str, float]()
        for label, scale in _deviations(spec, effects).items():
            slots.append(Slot(label=label, kind="sd", prior=priors.get(label)))
            scales[label] = 1.0 if label in priors else scale * sd
        for label in (effect.rho for effect in effects if effect.source.kind == "ar1"):
            slots.append(Slot(label=label, kind="correlation", prior=priors.get(label)))
        partial = []
        for block in blocks:
            if len(block.effects) > 2:
                partial.append(Partial(start=len(slots), size=len(block.effects)))
            slots += _correlation_slots(block, priors, fixed)
        self.partial = tuple(partial)
        self.kinds = {slot.label: slot.kind for slot in slots}

        is_free = np.array([slot.label not in fixed for slot in slots], bool)
        free = [slot for slot in slots if slot.label not in fixed]
        self.prior = Coefficients(
            scalars=Scalars.of(free),
            matrix=np.diag([scales.get(slot.label, 1.0) for slot in slots])[:, is_free],
            offset=np.array([fixed.get(slot.label, 0.0) for slot in slots])[:, None],
        )
        self.centre = np.array([_SMALL_SD if slot.kind == "sd" and slot.prior is None else 0.0 for slot in free])
        sampled = [effect for effect in effects if not effect.source.of_animals]
        of_sampled = {label for effect in sampled for label in (effect.sd, effect.rho)}
        of_sampled |= {
            label for block in blocks if not block.effects[0].source.of_animals for label in block.correlations
        }
        self.is_random = np.array([slot.label in of_sampled for slot in free], bool)


def _deviations(spec: Spec, effects: Sequence[Effect]) -> dict[str, float]:
    """Each standard deviation, with the factor that takes it from a standardised covariate to one unit of it."""
    residual = {f"{spec.name}:sd": 1.0} if spec.response else {}
    return residual | {effect.sd: 1 / effect.unit for effect in effects}


def _correlation_slots(block: Block, priors: Mapping[str, Any], fixed: Mapping[str, float]) -> list[Slot]:
    size, labels = len(block.effects), block.correlations
    whole = priors.get(block.name) if labels else None
    if whole is not None and (type(whole).__name__ not in ("LKJ", "LKJCholesky") or whole.event_shape != (size, size)):
        raise InputError(f"The prior for {block.name} must be LKJ({size}, concentration), for its {size} effects.")
    if (size > 2 or whole is not None) and (given := [label for label in labels if label in {*priors, *fixed}]):
        raise InputError(
            f"{given[0]} is part of a matrix, so it cannot be fixed or have a prior of its own. Give {block.name!r} "
            f"the prior LKJ({size}, concentration), or write || for independent effects."
        )
    shapes = correlations.lkj_shapes(size, 1.0 if whole is None else float(whole.concentration))
    return [
        Slot(label=label, kind="correlation", prior=priors.get(label), shape=shape)
        for label, shape in zip(labels, shapes, strict=True)
    ]
