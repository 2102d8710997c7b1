"""Plots of a fit's draws: traces, priors against posteriors, and the predictive check."""

import numpy as np

from cmrjax._errors import InputError, fraction, unknown
from cmrjax.checks import overlap
from cmrjax.checks.predictive import Distances
from cmrjax.design.formulas import parameter_of
from cmrjax.engine import diagnostics
from cmrjax.output.figures import COLOURS, Plot, literal, panels
from cmrjax.summaries.joint import Joint
from cmrjax.summaries.posterior import Posterior

MOST_PANELS = 24


def labels_of(posterior: Posterior, name: str) -> list[str]:
    """A parameter's labels, or the one label named."""
    found = [label for label in posterior.shown if name in (label, parameter_of(label))]
    if not found:
        raise unknown(
            "parameter or label", name, dict.fromkeys([*map(parameter_of, posterior.shown), *posterior.shown])
        )
    return found


def traces(posterior: Posterior | Joint, labels: list[str]) -> Plot:
    """Each chain's draws in order."""
    figure, axes = _panels(labels, (3.3, 1.9))
    for own, label in zip(axes, labels, strict=False):
        for number, chain in enumerate(posterior.draws(label)):
            own.plot(chain, color=COLOURS[number % len(COLOURS)], linewidth=0.4, alpha=0.7)
    figure.supxlabel("Draw", fontsize=10)
    return figure


def site(joint: Joint, name: str, level: float) -> Plot:
    """A number's posterior, or an array's estimates along its longest axis."""
    draws, (figure, (axes,)) = joint.sites[name].astype(float), panels(1, 1, (5.6, 3.6))
    if draws[0].size == 1:
        axes.hist(draws[np.isfinite(draws)], 40, density=True, color=COLOURS[0], alpha=0.7)
        axes.set(xlabel=literal(name), ylabel="Posterior density", yticks=[])
        return figure
    draws = np.moveaxis(draws, 1 + int(np.argmax(draws.shape[1:])), -1)
    series = list(np.ndindex(draws.shape[1:-1]))[: len(COLOURS)]
    for colour, index in zip(COLOURS, series, strict=False):
        found, place = diagnostics.describe(draws[:, *index].T, fraction("level", level)), np.arange(draws.shape[-1])
        axes.vlines(place, found["lower"], found["upper"], color=colour, linewidth=1.4)
        axes.plot(place, found["mean"], "o", color=colour, markersize=4, label=", ".join(map(str, index)))
    axes.set(xlabel="Position", ylabel=literal(name))
    axes.xaxis.get_major_locator().set_params(integer=True)
    if len(series) > 1:
        title = "Other axes" if draws[0, ..., 0].size == len(series) else f"The first {len(series)}"
        figure.legend(title=title, loc="outside right upper", frameon=False)
    return figure


def priors(posterior: Posterior, labels: list[str]) -> Plot:
    """The two densities, and their overlap."""
    if not (labels := [label for label in labels if label in posterior.prior]):
        raise InputError("That is fixed or derived, so it has no prior of its own to plot.")
    figure, axes = _panels(labels, (3.3, 2.2))
    shares = overlap.overlaps({label: posterior.prior[label] for label in labels}, posterior.labelled)
    for own, label in zip(axes, labels, strict=False):
        handles, both = [], (posterior.prior[label], posterior.labelled[label])
        for draws, colour in zip(both, ("#999999", COLOURS[0]), strict=True):
            counts, edges = np.histogram(draws, 30, tuple(np.quantile(draws, [0.001, 0.999])))
            handles.append(own.stairs(counts / len(draws) / np.diff(edges), edges, fill=True, color=colour, alpha=0.6))
        own.set_title(literal(f"{label}: overlap {shares[label]:.0%}"), fontsize=10)
        own.set_yticks([])
    figure.legend(handles, ["Prior", "Posterior"], loc="outside lower center", ncols=2, frameon=False)
    return figure


def predictive(check: Distances) -> Plot:
    """The replicated distance against the observed."""
    figure, (axes,) = panels(1, 1, (4.2, 4.2))
    both = np.concatenate([check.observed, check.replicated])
    ends = (0.9 * both.min(), 1.05 * both.max() + 1e-9)
    axes.plot(ends, ends, color="black", linewidth=0.8)
    axes.scatter(check.observed, check.replicated, 10, COLOURS[0], alpha=0.5, linewidths=0)
    axes.set(
        xlim=ends, ylim=ends, xlabel="Freeman–Tukey distance, observed", ylabel="Freeman–Tukey distance, replicated"
    )
    axes.set_title(f"Predictive check: {check._p}", fontsize=11)
    return figure


def _panels(labels: list[str], size: tuple[float, float]) -> tuple[Plot, list]:
    figure, axes = panels(min(len(labels), MOST_PANELS), 3, size if len(labels) > 1 else (5, 3))
    for own, label in zip(axes, labels, strict=False):
        own.set_title(literal(label), fontsize=10)
    if len(labels) > MOST_PANELS:
        figure.suptitle(f"The first {MOST_PANELS} of {len(labels)} labels", fontsize=10)
    return figure, axes
