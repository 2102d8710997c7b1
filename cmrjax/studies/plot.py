"""The plot that compares a study's scenarios."""

import numpy as np
import pandas as pd

from cmrjax._errors import InputError, unknown
from cmrjax.design.formulas import parameter_of
from cmrjax.output.figures import Plot, literal, panels, style

_MEASURES = {"bias": ("Bias", 0.0), "rmse": ("RMSE", None), "coverage": ("Coverage of the 95% interval", 0.95)}


def compare(summary: pd.DataFrame, wanted: str | list[str] | None) -> Plot:
    """A row of panels per parameter, since their scales differ. Bars are two Monte Carlo errors."""
    table = summary[summary.bias.notna()].reset_index()
    labels = list(dict.fromkeys(table.label))
    if not labels:
        raise InputError("No replicate has a result with a known truth, so there is nothing to plot.")
    names = [wanted] if isinstance(wanted, str) else wanted or labels[:12]
    for name in (name for name in names if name not in labels + list(map(parameter_of, labels))):
        raise unknown("label", name, labels)
    labels = [label for label in labels if label in names or parameter_of(label) in names]
    rows = {name: [label for label in labels if parameter_of(label) == name] for name in map(parameter_of, labels)}
    table["series"] = table.scenario + (", " + table.model if "model" in table else "")
    series = list(dict.fromkeys(table.series))
    heights = [0.35 + len(own) * (0.15 + 0.1 * len(series)) for own in rows.values()]
    figure, axes = panels(
        3 * len(rows), 3, (3.1, (sum(heights) + 1.3) / len(rows)), sharey="row", height_ratios=heights
    )
    for row, own in zip(np.reshape(axes, (-1, 3)), rows.values(), strict=True):
        for panel, (measure, (_, ideal)) in zip(row, _MEASURES.items(), strict=True):
            panel.axvline(ideal or 0, color="#999999", linewidth=0.8 * (ideal is not None))
            handles = []
            for number, name in enumerate(series):
                part = table[(table.series == name) & table.label.isin(own)]
                place = np.array([own.index(label) for label in part.label]) + (
                    number - (len(series) - 1) / 2
                ) * 0.7 / len(series)
                handles.append(
                    panel.errorbar(part[measure], place, xerr=2 * part[f"{measure}_mcse"], ls="", ms=4, **style(number))
                )
            panel.locator_params(axis="x", nbins=4)
        row[0].set_yticks(range(len(own)), [literal(label) for label in own])
        row[0].set_ylim(len(own) - 0.5, -0.5)
    for panel, (title, _) in zip(axes, _MEASURES.values(), strict=False):
        panel.set_title(title, fontsize=11)
    figure.legend(
        handles,
        [literal(name) for name in series],
        loc="outside lower center",
        ncols=min(len(series), 4),
        frameon=False,
    )
    return figure
