"""Plots of estimates: against a variable, and as a movement matrix."""

from typing import Any

import numpy as np
import pandas as pd

from cmrjax._errors import unknown
from cmrjax.design.quantities import Course
from cmrjax.output import words
from cmrjax.output.figures import COLOURS, Plot, literal, name_ticks, panels, style
from cmrjax.summaries.averaged import Averaged
from cmrjax.summaries.findings import Findings

_MIDDLE, _LOWER, _UPPER, _CONFOUNDED = range(4)  # columns; being numbers, they cannot clash with a covariate's name
_GREY = "#8c8c8c"
_ORDERED = ("time", "Time", "age", "Age", "cohort", "Cohort", "period")
_MOST_PANELS = 12
_MOST_SERIES = 24  # that a legend can tell apart


def parameter(findings: Findings | Averaged, name: str, x: str | None, level: float) -> Plot:
    """Estimates against `x`, with a series for each combination of the other variables."""
    found = findings.estimates(name, None)
    cells = found.cells
    variables, individual = list(cells), findings.individual
    if x is not None and x not in variables:
        raise unknown("variable", x, variables, f" of {name}")
    numeric = [column for column in variables if cells[column].dtype.kind == "f" and cells[column].nunique() > 2]
    is_movement = {"state", "to"} <= set(variables) and "to" not in individual
    if x is None and is_movement and not numeric and not set(variables) & set(_ORDERED):
        others = [each for each in variables if each not in ("state", "to")]
        return _matrices(_table(findings, name, None, level), words.title(name, found.kind), others, level)

    if isinstance(findings.problem.quantities.get(name), Course) and "time" in variables and x in (None, "time"):
        return _course(_table(findings, name, None, level), findings, name)
    x = x or _default_axis(cells, numeric)
    at, held = None, [each for each in numeric if each != x and each in individual]
    if x in numeric and len(numeric) > 1 and all(abs(cells[x].corr(cells[each])) > 0.9 for each in numeric):
        held = [each for each in numeric if each != x]  # they move with x, as mass squared does, so follow the data
    elif x in numeric:
        at = {x: np.linspace(cells[x].min(), cells[x].max(), 100)}
    elif held:
        at = {}  # which holds the individual covariates at their means
    table = _table(findings, name, at, level)

    facet = "state" if is_movement and x != "state" else None
    others = [each for each in variables if each not in (x, facet, *held)]
    groups = _split(table, [facet] if facet else [])[:_MOST_PANELS]
    figure, axes = panels(len(groups), 3, (5.6, 3.6) if len(groups) == 1 else (3.8, 3.2), sharey=True)
    for own, (title, rows) in zip(axes, groups, strict=True):
        handles = _series(own, rows, x, others, x in numeric)
        own.set(xlabel=literal(x or ""), title=literal(f"From {title}" if facet else ""))
    axes[0].set_ylabel(literal(words.title(name, found.kind)))
    if found.kind == "probability" and table[[_MIDDLE, _UPPER]].max(axis=None) >= 0.3:
        low = table[[_MIDDLE, _LOWER]].min(axis=None)
        axes[0].set_ylim((-0.02, 1.02) if low < 0.85 else (1 - 1.5 * (1 - low) - 1e-3, 1 + 0.02 * (1 - low)))
    elif found.kind != "number":
        axes[0].set_ylim(0, None)

    notes = [f"At the mean {', '.join(held)}"] if held and at is not None else []
    names = [literal(title) for title, _ in _split(rows, others)]
    if len(names) > _MOST_SERIES:
        notes.append(f"A line for each {', '.join(others)}, without intervals")
    elif others:
        title, columns = literal(", ".join(others)), -(-len(names) // 12)
        figure.legend(handles, names, title=title, loc="outside right upper", frameon=False, ncols=columns)
    if table[_CONFOUNDED].any():
        notes.append("Grey crosses are confounded: do not report them")
    _add_notes(figure, notes)
    return figure


def _course(table: pd.DataFrame, findings: Findings | Averaged, name: str) -> Plot:
    """Steps along the study's own time, for each group."""
    calendar, variables = (
        findings.problem.calendar,
        [each for each in table if isinstance(each, str) and each != "time"],
    )
    held = [each for each in variables if table[each].dtype.kind == "f" and table[each].nunique() == 1]
    series = _split(table, [each for each in variables if each not in held])[:_MOST_SERIES]
    elapsed = dict(
        zip(
            np.array(calendar.levels)[calendar.time.ravel()],
            np.broadcast_to(calendar.elapsed, calendar.time.shape).ravel(),
            strict=True,
        )
    )
    figure, (axes,) = panels(1, 1, (5.6, 3.6))
    for number, (title, rows) in enumerate(series):
        place, colour = rows["time"].map(elapsed), style(number)["color"]
        axes.fill_between(place, rows[_LOWER], rows[_UPPER], step="post", color=colour, alpha=0.2, linewidth=0)
        axes.step(place, rows[_MIDDLE], where="post", color=colour, label=literal(title))
    times = sorted(set(table["time"]), key=elapsed.__getitem__)
    times = times[:: -(-len(times) // (5 if len(times[0]) > 4 else 12))]
    axes.set_xticks([elapsed[time] for time in times], [literal(time) for time in times])
    axes.set(xlabel="time" if name == "cumulative" else "start", ylabel=literal(words.title(name, "")), ylim=(0, 1.02))
    if len(series) > 1:
        figure.legend(loc="outside right upper", frameon=False)
    _add_notes(figure, [f"At the mean {', '.join(held)}"] if held else [])
    return figure


def _add_notes(figure: Plot, notes: list[str]) -> None:
    if notes:
        figure.supxlabel(literal("\n".join(notes)), fontsize=9, color="#555555")


def _table(findings: Findings | Averaged, name: str, at: Any, level: float) -> pd.DataFrame:
    found = findings.estimates(name, at)
    cells, statistics = found.cells, found.statistics(level)
    columns = {_MIDDLE: statistics.iloc[:, 0], _LOWER: statistics["lower"], _UPPER: statistics["upper"]}
    columns[_CONFOUNDED] = statistics.get("confounded", False)
    return pd.concat([cells, pd.DataFrame(columns)], axis=1)


def _default_axis(cells: pd.DataFrame, numeric: list[str]) -> str | None:
    """A number, unless that makes too many curves; or else the longest sequence, such as time; or else any variable."""
    ordered = [each for each in cells if each in _ORDERED]
    factors = [each for each in cells if each not in numeric]
    curves = len(cells[factors].drop_duplicates()) if factors else 1
    if curves > _MOST_SERIES and ordered:
        return max(ordered, key=lambda each: cells[each].nunique())
    return next(iter([*numeric, *ordered, *cells]), None)


def _split(table: pd.DataFrame, by: list[str]) -> list[tuple[str, pd.DataFrame]]:
    if not by:
        return [("", table)]
    return [
        (", ".join(f"{k:g}" if isinstance(k, float) else k for k in key), rows)
        for key, rows in table.groupby(by, sort=False)
    ]


def _series(axes: Any, table: pd.DataFrame, x: str | None, others: list[str], continuous: bool) -> list[Any]:
    names, series, handles = list(dict.fromkeys(table[x])) if x else [""], _split(table, others), []
    crowded = len(series) > _MOST_SERIES
    for number, (_, rows) in enumerate(series):
        look, rows = style(number), rows.sort_values(x) if continuous else rows
        place = rows[x].to_numpy() if continuous else np.array([names.index(each) for each in rows[x]] if x else [0.0])
        if not continuous and not crowded:
            place = place + (number - (len(series) - 1) / 2) * min(0.12, 0.6 / len(series))
        confounded = rows[_CONFOUNDED].to_numpy()
        middle, lower, upper = (rows[column].mask(confounded) for column in (_MIDDLE, _LOWER, _UPPER))
        if crowded:
            axes.plot(place, middle, color=COLOURS[0], linewidth=0.6, alpha=0.35, marker=".", markersize=2)
        elif continuous:
            axes.fill_between(place, lower, upper, color=look["color"], alpha=0.2, linewidth=0)
            handles += axes.plot(place, middle, color=look["color"])
        else:
            axes.vlines(place, lower, upper, color=look["color"], linewidth=1.4)
            handles += axes.plot(place, middle, markersize=5, linewidth=0.7 * (x in _ORDERED), **look)
        if confounded.any():
            axes.plot(place[confounded], rows[_MIDDLE][confounded], "x", color=_GREY, markersize=3 if continuous else 7)
    if not continuous:
        name_ticks(axes, [f"{each:g}" if isinstance(each, float) else each for each in names])
    return handles


def _matrices(table: pd.DataFrame, heading: str, others: list[str], level: float) -> Plot:
    groups, states = _split(table, others)[:_MOST_PANELS], list(dict.fromkeys([*table["state"], *table["to"]]))
    side = min(1.0 + 0.95 * len(states), 8)
    figure, axes = panels(len(groups), 3, (max(side, 3.6), max(side, 3.6)))
    for own, (title, rows) in zip(axes, groups, strict=True):
        grid = np.full((len(states),) * 2, np.nan)
        cells = rows[["state", "to", _MIDDLE, _LOWER, _UPPER, _CONFOUNDED]]
        for origin, to, mean, lower, upper, confounded in cells.itertuples(index=False):
            grid[states.index(origin), states.index(to)] = np.nan if confounded else mean
            text = "?" if confounded else f"{mean:.2f}" + (f"\n{lower:.2f}–{upper:.2f}" if upper > lower else "")
            if len(states) <= 8 or confounded:
                colour = "white" if mean > 0.55 and not confounded else "black"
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
    _add_notes(figure, ["Those marked ? are confounded: do not report them"] if table[_CONFOUNDED].any() else [])
    if len(states) > 8:
        figure.colorbar(image, ax=axes)
    figure.suptitle(literal(f"{heading}, with {level:.0%} intervals"), fontsize=11)
    return figure
