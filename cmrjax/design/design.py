"""All of a model's parameters together."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cmrjax._arrays import Array, any_to, xp
from cmrjax._axes import NODE, UNIT
from cmrjax._errors import InputError, unknown
from cmrjax.data import limits
from cmrjax.data.factors import Factor
from cmrjax.design.effects import Block, find_blocks
from cmrjax.design.fixing import completed, fix
from cmrjax.design.formulas import parameter_of
from cmrjax.design.grid import Grid
from cmrjax.design.layout import DRAWN, Constant, Layout
from cmrjax.design.priors import LARGEST_SD
from cmrjax.design.regression import Regression, with_predictor
from cmrjax.design.saturated import Probabilities, Rows, Unlike
from cmrjax.design.terms import Evaluator
from cmrjax.design.transform import Group, Member, Transform, mixed_in

_STAND_INS = {"coefficient": 0.0, "sd": LARGEST_SD, "correlation": 0.0}


class Design:
    """The layouts of the parameters, and the labels that fixed values have made constant.

    `mark_used` takes the grids and returns them with `used` filled in, which depends on what is fixed. `given`
    are single labels whose values a joint model supplies.
    """

    def __init__(
        self,
        grids: Sequence[Grid],
        mark_used: Callable[[Sequence[Grid]], Sequence[Grid]],
        priors: Mapping[str, Any],
        fixed: Mapping[str, float],
        given: Sequence[str] = (),
    ) -> None:
        grids = mark_used([completed(grid) for grid in grids])
        self.reach = {grid.spec.name: grid.used for grid in grids}  # the places in use, fixed or not
        unfixed = _for_every_state(grids, needed=bool(fixed))
        self.fixed, self.constants = fixed, dict[str, float]()
        if fixed:
            grids, self.constants = fix(unfixed, fixed)
            grids = mark_used(grids)

        self.layouts, self.blocks = _layouts(grids, priors, fixed)
        kinds = {
            label: kind for layout in self.layouts for label, kind in zip(layout.labels, layout.kinds, strict=True)
        }
        # Others may depend on such a label, so it is built in as if fixed, at a value that the joint model replaces.
        self.stand_ins = {label: _STAND_INS[kinds[label]] for label in given if kinds.get(label) in _STAND_INS}
        if self.stand_ins:
            self.layouts, self.blocks = _layouts(grids, priors, {**fixed, **self.stand_ins})
        self.given = {*given, *(label for layout in self.layouts if layout.grid.spec.given for label in layout.labels)}
        self._hidden = {label for label, kind in kinds.items() if kind == "latent"}
        self._hidden |= {label for each in self.layouts if each.grid.spec.given_by_animal for label in each.labels}
        self.labels = tuple(label for layout in self.layouts for label in layout.labels)
        self.kinds = kinds
        self.constants |= {label: value for label, value in fixed.items() if label in self.labels}
        # Every label that each parameter would have with nothing fixed: the order in which a list of values is read.
        self.every = {layout.name: cell_labels(layout) for layout in unfixed or self.layouts}
        self._check_priors(priors, fixed)

        self.centre = np.concatenate([layout.centre for layout in self.layouts])
        self.spread = np.concatenate([layout.spread for layout in self.layouts])
        limits.check("parameters", len(self.centre) - len(self._hidden), "Simplify the formulas.")
        self.transform = Transform(
            priors=tuple(layout.prior for layout in self.layouts),
            fillers=tuple(layout.filler(layout.grid) for layout in self.layouts),
            names=tuple(layout.name for layout in self.layouts),
            groups=_groups(self.layouts, self.blocks),
        )

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.centre)

    def values(self, x: np.ndarray) -> np.ndarray:
        """(label, draw) from (coordinate, draw)."""
        with np.errstate(all="ignore"):
            return np.concatenate(self.transform.values(x)[0])

    def kind_of(self, label: str) -> str:
        """The kind of any label, also of a cell that a regression implies."""
        of_values = {layout.name: layout.grid.spec.link.kind for layout in self.layouts}
        return self.kinds.get(label) or of_values.get(parameter_of(label), "probability")

    def split(self, values: Array) -> list[Array]:
        """(label, draw) as one array per parameter."""
        return list(xp(values).split(values, np.cumsum([len(layout.labels) for layout in self.layouts])[:-1]))

    def by_name(self, values: Array) -> dict[str, Array]:
        """`split`, under the parameters' names."""
        return self.transform.named(self.split(values))

    def layout(self, name: str) -> Layout:
        """That of one parameter."""
        return self.layouts[self.transform.names.index(name)]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Coordinates from the prior."""
        parts = [layout.prior.draw(rng, count) for layout in self.layouts if layout.prior is not None]
        return np.concatenate([np.zeros((0, count)), *parts])

    def generic(self, seed: int = 0) -> np.ndarray:
        """Coordinates (coordinate, 1) of a moderate point with no special symmetry."""
        return (self.centre + self.spread * np.random.default_rng(seed).uniform(-0.8, 0.8, self.size))[:, None]

    def held_up(self) -> np.ndarray:
        """Which coordinates do not rest on these data alone: random effects, their spreads, and what is given."""
        parts = []
        for layout in self.layouts:
            held = np.broadcast_to(layout.is_random | layout.grid.spec.given, layout.centre.shape)
            if type(layout) is Probabilities:
                held = held | np.array([label in self.given for label in layout.labels])
            parts.append(held)
        return np.concatenate(parts)

    def must_vary(self) -> list[str]:
        """The labels that any sound chain moves. A selected term may well stay in, or stay out, throughout."""
        gated = [(indicator, *own) for layout in self.layouts for indicator, own in layout.selected.items()]
        exempt = {*self.constants, *self.given, *(label for labels in gated for label in labels)}
        return [label for label, kind in self.kinds.items() if kind != "latent" and label not in exempt]

    def shown(self, labelled: Mapping[str, Any]) -> dict[str, Any]:
        """The labels without those that only carry a covariate's missing values, or what is given for each animal."""
        return {label: draws for label, draws in labelled.items() if label not in self._hidden}

    def labelled(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Every label's draws: the values, the cells that a regression on factors implies, and the constants."""
        found: dict[str, np.ndarray] = {}
        for layout, rows in zip(self.layouts, self.split(values), strict=True):
            draws = dict(zip(layout.labels, rows, strict=True))
            if isinstance(layout, Regression) and layout.cells is not None:
                draws |= zip(cell_labels(layout), _implied(layout, rows), strict=True)
            for label, value in self.constants.items():
                if label in draws or parameter_of(label) == layout.name:
                    draws[label] = np.full(values.shape[1], value)
            cells = dict.fromkeys(self.every[layout.name])
            order = [label for label in draws if label not in cells] + [label for label in cells if label in draws]
            found |= {label: draws[label] for label in order}
        return found

    def _check_priors(self, priors: Mapping[str, Any], fixed: Mapping[str, float]) -> None:
        valid = [name for name, kind in self.kinds.items() if kind not in DRAWN]
        valid += [block.name for block in self.blocks if block.correlations]
        for layout in (layout for layout in self.layouts if layout.labels):
            valid += [layout.name, *(layout.row_labels if isinstance(layout, Rows) else ())]
        for name in priors:
            if name in fixed or name in self.constants:
                raise InputError(f"{name} is fixed, so it cannot have a prior. Remove one or the other.")
            if name not in valid:
                raise unknown("label", name, dict.fromkeys(valid), " in priors")


def cell_labels(layout: Layout) -> tuple[str, ...]:
    """The labels of a layout's probabilities."""
    return () if layout.cells is None else layout.cells.labels(layout.name)


def _implied(layout: Regression, values: np.ndarray) -> np.ndarray:
    """(cell, draw) for a regression on factors."""
    assert layout.cells is not None
    index, filler = layout.cells.index, layout.filler(layout.grid)
    cells, first = np.unique(index.ravel(), return_index=True)
    place, step = np.unravel_index(first[cells >= 0], index.shape), max(1, 4_000_000 // index.size)
    blocks = []
    for start in range(0, values.shape[1], step):
        grid = filler(values[:, start : start + step], None)
        draws_last = np.broadcast_to(grid.swapaxes(UNIT, NODE), (*index.shape, grid.shape[NODE]))
        blocks.append(draws_last[place])
    return np.concatenate(blocks, 1)


def _for_every_state(grids: Sequence[Grid], needed: bool) -> list[Layout]:
    """The layouts with nothing fixed, and with the states that these data happen never to reach.

    Values may be given, and fixed, for those states too. Unless they are `needed` or differ, there are none.
    """
    wide = [replace(grid, used=any_to(grid.used, (1,) * len(grid.spec.axes))) for grid in grids]
    differ = any((grid.used != wider.used).any() for grid, wider in zip(grids, wide, strict=True))
    return _layouts(wide, priors={}, fixed={})[0] if needed or differ else []


def _layouts(
    grids: Sequence[Grid], priors: Mapping[str, Any], fixed: Mapping[str, float]
) -> tuple[list[Layout], list[Block]]:
    evaluators = [Evaluator() for _ in grids]
    blocks = find_blocks([with_predictor(grid) for grid in grids], evaluators)
    pairs = zip(grids, evaluators, strict=True)
    return [_layout(grid, evaluator, priors, fixed, blocks) for grid, evaluator in pairs], blocks


def _layout(
    grid: Grid, evaluator: Evaluator, priors: Mapping[str, Any], fixed: Mapping[str, float], blocks: Sequence[Block]
) -> Layout:
    """Choose a parameter's form."""
    formula = grid.spec.formula
    if not grid.free.any():
        return Constant(grid, evaluator)
    parts = [evaluator.component(part, grid) for part in formula.components]
    crossed = any(len(term) == len(parts) for term in formula.terms)
    if crossed and formula.is_plain and not grid.spec.response and all(isinstance(part, Factor) for part in parts):
        if not grid.spec.simplex:
            return Probabilities(grid, evaluator, priors)
        # With staying as the reference, '~ to' ties logits across origins, not probabilities.
        if not grid.spec.stays or "to" not in formula.variables or "state" in formula.variables:
            with suppress(Unlike):
                return Rows(grid, evaluator, priors)
    return Regression(grid, evaluator, priors, fixed, blocks)


def _groups(layouts: Sequence[Layout], blocks: Sequence[Block]) -> tuple[Group, ...]:
    """Where the sampled effects lie among the coordinates. A covariate's missing values count as one more."""
    starts = np.cumsum([0, *(len(layout.centre) for layout in layouts)]).tolist()
    regressions = {layout.name: (k, layout) for k, layout in enumerate(layouts) if isinstance(layout, Regression)}

    def span(member: Member) -> range:
        within, start = mixed_in(layouts[member.parameter].prior).spans[member.effect], starts[member.parameter]
        return range(start + within.start, start + within.stop)

    found = []
    for block in (block for block in blocks if not block.effects[0].source.of_animals):
        members, intercepts = [], []
        for effect in block.effects:
            k, layout = regressions[effect.parameter]
            members.append(Member(parameter=k, effect=[each.sd for each in layout.sampled].index(effect.sd)))
            coordinate = layout.coordinates.get(effect.column.name)
            shifts = (
                effect.source.kind in ("independent", "ar1")
                and effect.column.term not in layout.grid.spec.formula.selected
            )
            intercepts.append(starts[k] + coordinate if shifts and coordinate is not None else None)
        rows = [regressions[block.owner][1].spreads.index(label) for label in block.correlations]
        correlations = range(rows[0], rows[-1] + 1) if rows else range(0)
        columns = tuple(map(span, members))
        found.append(
            Group(members=tuple(members), columns=columns, intercepts=tuple(intercepts), correlations=correlations)
        )
    for k, layout in regressions.values():
        if layout.grid.spec.latent:
            member = Member(parameter=k, effect=len(layout.sampled))
            found.append(Group(members=(member,), columns=(span(member),), intercepts=(None,), correlations=range(0)))
    return tuple(found)
