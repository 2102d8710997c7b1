"""A parameter's values at chosen rows."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from cmrjax._arrays import Array, Gather
from cmrjax._axes import NODE, UNIT, at_units
from cmrjax._errors import InputError, unknown
from cmrjax.binding.asking import Asked, Chosen, Designed, choose_rows
from cmrjax.binding.levels import KNOWN
from cmrjax.data.factors import Factor, Variable, as_factor, mapped, raw, relevel
from cmrjax.design.grid import Grid

_BLOCK = 2_000_000


class Query:
    """Rows of variable values, as a small grid of their own with the rows on its unit axis.

    A simplex keeps the axis along which it sums to 1, so that each of its rows gives `width` lines of `frame`.
    """

    def __init__(self, asked: Asked, chosen: Chosen) -> None:
        self.asked, self.layout, self.levels, full = asked, asked.layout, asked.levels, asked.grid
        self.kind, self.sum_axis = full.spec.link.kind, full.spec.sum_axis
        self._places, self.rows = chosen.places[-full.used.ndim :], len(chosen.places[0])
        if not self.rows:
            raise InputError(f"These data never use {self.layout.name}, so it has no estimates.")
        self._new = {name: values for name, values in chosen.new.items() if name in asked.variables}
        variables = asked.variables | {name: full.variables[name] for name in asked.on_grid}
        self.grid = self._grid(self._on_rows(variables), chosen.free)
        self._check_levels()
        self.width = 1 if self.grid.default is None else self.grid.default.shape[self.sum_axis or 0]
        # An occasion at which nothing can enter has no share to show.
        self.kept = self._lines(np.isnan(self.grid.known) | (self.grid.spec.simplex != "time")).astype(bool)
        self.frame = self.columns(asked.shown(self._new))

    @classmethod
    def of(cls, problem: Designed, parameter: str, at: Any = None, random: Any = KNOWN, seed: int = 0) -> "Query":
        """The rows of a parameter's estimates."""
        asked = Asked(problem, parameter, random, seed)
        return cls(asked, choose_rows([asked], at))

    def columns(self, variables: Mapping[str, Variable]) -> pd.DataFrame:
        """Variables of the full grid, on the lines of `frame`."""
        columns = {name: self._column(values) for name, values in self._on_rows(variables).items()}
        return pd.DataFrame(columns, index=range(self.rows * self.width))[self.kept].reset_index(drop=True)

    def evaluate(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Blocks of (line of `frame`, draw)."""
        labelled, draws = self.levels.values(values), values.shape[1]
        nodes = self.levels.nodes(draws)
        size = max(1, _BLOCK // (draws * self.width * max(len(labelled) // 4, 1)))
        for start in range(0, self.rows, size):
            stop = min(start + size, self.rows)
            filled = self.layout.filler(_some_rows(self.grid, slice(start, stop)))(labelled, nodes)
            filled = np.broadcast_to(filled.reshape(-1, *filled.shape[NODE:]), (self.width, draws, stop - start))
            lines = filled.transpose(2, 0, 1).reshape(-1, draws)
            yield lines[self.kept[start * self.width : stop * self.width]]

    def of_one_draw(self, values: Array) -> Array:
        """The lines of `frame` under JAX, from the parameter's own values (label, 1) and at the known levels."""
        filler = jax.tree.map(jnp.asarray, self.layout.filler(self.grid))
        filled = filler(values, self.levels.nodes(draws=1))
        lines = jnp.broadcast_to(filled.reshape(-1, filled.shape[UNIT]), (self.width, self.rows)).T.ravel()
        return jax.tree.map(jnp.asarray, Gather.of(np.flatnonzero(self.kept), len(lines)))(lines)

    def crossed(self) -> str:
        """The formula that has a free value for each line of `frame`, in that order."""
        factors = []
        for part in self.asked.parts:
            quoted = [name if name.isidentifier() else f"`{name}`" for name in part.variables]
            factors += [part.text] if part.function == "bins" else [f"factor({name})" for name in quoted]
        return "~ " + (":".join(dict.fromkeys(factors)) or "1")

    def _on_rows(self, variables: Mapping[str, Variable]) -> dict[str, Variable]:
        return {
            name: _given(name, self._new[name], like=values) if name in self._new else mapped(values, self._take)
            for name, values in variables.items()
        }

    def _grid(self, variables: dict[str, Variable], free: np.ndarray | bool) -> Grid:
        full = self.layout.grid
        used, known = np.ones((1,) * full.used.ndim, bool), self._take(full.known)
        # What is fixed at the observed place says nothing of another level.
        free = free | any(isinstance(variables[name], Factor) for name in self._new)
        if self.sum_axis is None and self.layout.labels:
            known = np.where(free, np.nan, known)
        return Grid(
            spec=full.spec,
            variables=variables,
            known=known,
            used=used,
            default=None if full.default is None else self._take(full.default),
            place=lambda _: "at those values",
        )

    def _check_levels(self) -> None:
        """A number in factor() must be one of those in the data."""
        for part in self.asked.parts:
            if part.function in ("factor", "C") and (given := set(part.variables) & set(self._new)):
                found = self.layout.evaluator.factor(part, self.grid)
                if (strange := found.codes.ravel() < 0).any():
                    raise unknown("level", self._new[min(given)][strange.argmax()], found.levels, f" of {part.text}")

    def _take(self, array: np.ndarray) -> np.ndarray:
        """An array of the full grid at the rows' places, which it lays along the unit axis."""
        index: list[Any] = [np.minimum(place, size - 1) for place, size in zip(self._places, array.shape, strict=True)]
        shape = [1] * (array.ndim - 1) + [self.rows]
        if self.sum_axis is not None:
            shape[self.sum_axis] = array.shape[self.sum_axis]
            index[self.sum_axis] = np.arange(shape[self.sum_axis])[:, None]
        return array[tuple(index)].reshape(shape)

    def _lines(self, array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array.reshape(-1, array.shape[UNIT]), (self.width, self.rows)).T.ravel()

    def _column(self, values: Variable) -> Any:
        lines = self._lines(raw(values))
        return np.array([*values.levels, None], object)[lines] if isinstance(values, Factor) else lines


def _some_rows(grid: Grid, rows: slice) -> Grid:
    def cut(array: np.ndarray) -> np.ndarray:
        return at_units(array, rows)

    return replace(
        grid,
        variables={name: mapped(values, cut) for name, values in grid.variables.items()},
        known=cut(grid.known),
        default=None if grid.default is None else cut(grid.default),
    )


def _given(name: str, values: np.ndarray, like: Variable) -> Variable:
    values = values.reshape((1,) * (raw(like).ndim - 1) + (-1,))
    if isinstance(like, Factor):
        found = relevel(as_factor(values), like.levels)
        if (found.codes < 0).any():
            raise unknown("level", values[found.codes < 0][0], like.levels, f" of {name}")
        return found
    try:
        return values.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"at needs numbers for {name}.") from None
