"""Plots of estimates: against a variable, and as a movement matrix."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmrjax._errors import unknown
from cmrjax.binding.population import COUNTS
from cmrjax.results.figures import Plot, literal, name_ticks, panels, style

if TYPE_CHECKING:
    from cmrjax.results.result import Result

_TITLES = {
    "phi": "Apparent survival", "s": "Survival", "p": "Detection", "r": "Recovery", "psi": "Movement",
    "N": "Population size", "B": "Entrants", "N_super": "Superpopulation", "lambda": "Growth", "b": "Entry",
}  # fmt: skip
_STATISTICS = ("mean", "sd", "estimate", "se", "lower", "upper")
_ORDERED = ("time", "Time", "age", "Age", "cohort", "Cohort", "period")
_MOST_PANELS = 12


def parameter(result: "Result", name: str, x: str | None, level: float) -> Plot:
    """Estimates against `x`, with a series for each combination of the other variables."""
    table = result.estimates(name, level=level).rename(columns={"estimate": "mean"})
    variables = [column for column in table if column not in _STATISTICS]
    if x is not None and x not in variables:
        raise unknown("variable", x, variables, f" of {name}")
    numeric = [column for column in variables if table[column].dtype.kind == "f" and table[column].nunique() > 2]
    if x is None and "to" in variables and not numeric and not set(variables) & set(_ORDERED):
        return _matrices(table, name, [each for each in variables if each not in ("state", "to")], level)
    x = x or next(iter([each for each in numeric + variables if each in _ORDERED or each in numeric] + variables), None)
    held = [each for each in numeric if each != x and each in result._problem.pool.units.covariates]
    if x in numeric and all(abs(table[x].corr(table[each])) > 0.9 for each in numeric) and len(numeric) > 1:
        held = [each for each in numeric if each != x]  # they move with x, as mass squared does, so follow the data
    elif x in numeric or held:
        at = {x: np.linspace(table[x].min(), table[x].max(), 100)} if x in numeric else {held[0]: table[held[0]].mean()}
        table = result.estimates(name, at, level=level).rename(columns={"estimate": "mean"})
    facet = "state" if "to" in variables and x != "state" else None
    others = [each for each in variables if each not in (x, facet, *held)]
    groups = _split(table, [facet] if facet else [])[:_MOST_PANELS]
    figure, axes = panels(len(groups), 3, (5.6, 3.6) if len(groups) == 1 else (3.8, 3.2), sharey=True)
    for own, (title, rows) in zip(axes, groups, strict=True):
        handles = _series(own, rows, x, others, x in numeric)
        own.set(xlabel=literal(x or ""), title=literal(f"From {title}" if facet else ""))
    axes[0].set_ylabel(literal(f"{_TITLES[name]} ({name})" if name in _TITLES else name))
    counted = result._problem.population and name in COUNTS
    axes[0].set_ylim(*((0, None) if counted or table.upper.max() < 0.3 else (-0.02, 1.02)))
    if others:
        names = [literal(title) for title, _ in _split(rows, others)]
        figure.legend(
            handles,
            names,
            title=literal(", ".join(others)),
            loc="outside right upper",
            frameon=False,
            ncols=-(-len(names) // 12),
        )
    return figure


def _split(table: pd.DataFrame, by: list[str]) -> list[tuple[str, pd.DataFrame]]:
    if not by:
        return [("", table)]
    return [
        (", ".join(f"{k:g}" if isinstance(k, float) else k for k in key), rows)
        for key, rows in table.groupby(by, sort=False)
    ]


def _series(axes: Any, table: pd.DataFrame, x: str | None, others: list[str], continuous: bool) -> list[Any]:
    names, series, handles = list(dict.fromkeys(table[x])) if x else [""], _split(table, others), []
    for number, (_, rows) in enumerate(series):
        look = style(number)
        if continuous:
            rows = rows.sort_values(x)
            axes.fill_between(rows[x], rows.lower, rows.upper, color=look["color"], alpha=0.2, linewidth=0)
            handles += axes.plot(rows[x], rows["mean"], color=look["color"])
            continue
        place = np.array([names.index(each) for each in rows[x]] if x else [0.0])
        place = place + (number - (len(series) - 1) / 2) * min(0.12, 0.6 / len(series))
        axes.vlines(place, rows.lower, rows.upper, color=look["color"], linewidth=1.4)
        handles += axes.plot(place, rows["mean"], markersize=5, linewidth=0.7 * (x in _ORDERED), **look)
    if not continuous:
        name_ticks(axes, [f"{each:g}" if isinstance(each, float) else each for each in names])
    return handles


def _matrices(table: pd.DataFrame, name: str, others: list[str], level: float) -> Plot:
    groups, states = _split(table, others)[:_MOST_PANELS], list(dict.fromkeys(table["to"]))
    side = min(1.0 + 0.95 * len(states), 8)
    figure, axes = panels(len(groups), 3, (max(side, 3.6), max(side, 3.6)))
    for own, (title, rows) in zip(axes, groups, strict=True):
        grid = np.full((len(states),) * 2, np.nan)
        for origin, to, mean, lower, upper in zip(
            *(rows[key] for key in ("state", "to", "mean", "lower", "upper")), strict=True
        ):
            grid[states.index(origin), states.index(to)] = mean
            text = f"{mean:.2f}" + (f"\n{lower:.2f}–{upper:.2f}" if upper > lower else "")
            if len(states) <= 8:
                colour = "white" if mean > 0.55 else "black"
                own.text(
                    states.index(to), states.index(origin), text, ha="center", va="center", color=colour, fontsize=9
                )
        image = own.imshow(grid, cmap="Blues", vmin=0, vmax=1)
        name_ticks(own, states)
        own.set_yticks(range(len(states)), [literal(state) for state in states])
        own.set(
            xlabel="To",
            ylabel="From",
            xlim=(-0.5, len(states) - 0.5),
            title=literal(f"{', '.join(others)}: {title}" if others else ""),
        )
        own.spines[:].set_visible(False)
    if len(states) > 8:
        figure.colorbar(image, ax=axes)
    figure.suptitle(literal(f"{_TITLES.get(name, name)} ({name}), with {level:.0%} intervals"), fontsize=11)
    return figure
