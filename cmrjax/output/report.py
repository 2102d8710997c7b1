"""One self-contained HTML page for a fit. The template escapes everything that it is given."""

import base64
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from cmrjax._errors import InputError
from cmrjax._files import PathLike, check_writable, write_text
from cmrjax._progress import Progress
from cmrjax.checks import overlap, predictive
from cmrjax.checks.goodness import goodness_of_fit
from cmrjax.design.formulas import parameter_of
from cmrjax.design.layout import Layout
from cmrjax.design.priors import LARGEST_SD, SLOPE_SD
from cmrjax.design.saturated import Rows
from cmrjax.models.base import Model
from cmrjax.models.descriptions import describe_prior
from cmrjax.output import draw_plots, plots, storage, text
from cmrjax.summaries.posterior import Posterior


def write(posterior: Posterior, path: PathLike, progress: bool | None) -> None:
    """Write the page atomically."""
    check_writable(path)
    problem, summary, confounded = posterior.problem, posterior.summary(), posterior.redundancy.groups
    if confounded:
        summary["confounded"] = posterior.are_confounded(list(summary.index))
    layouts = [layout for layout in problem.design.layouts if problem.design.reach[layout.name].any()]
    identifiability = overlap.identifiability(posterior.prior, posterior.labelled, confounded)
    context = {
        "name": type(posterior.model).__name__,
        "model": repr(posterior.model),
        "data": [repr(data) for data in posterior.sets],
        "doubts": posterior.doubts(),
        "parameters": [
            (layout.name, layout.grid.spec.formula.text, _priors(layout, posterior.model)) for layout in layouts
        ],
        "notes": posterior.notes(),
        "summary": _table(summary),
        "posterior": posterior,
        "remarks": problem.frame.remarks(problem),
        "check": _predictive_check(posterior, progress),
        "goodness": _goodness(posterior),
        "identifiability": _table(identifiability.query("confounded or weak")),
        "versions": posterior.run.versions or storage.versions(),
    }
    context |= _figures(posterior, [layout.name for layout in layouts if layout.labels], summary, progress)
    source = (files("cmrjax.output") / "report.html").read_text("utf-8")
    write_text(path, jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source).render(context))


def _figures(
    posterior: Posterior, parameters: list[str], summary: pd.DataFrame, progress: bool | None
) -> dict[str, Any]:
    varied = [label for label in posterior.problem.design.labels if label in posterior.prior]
    slowest = list(summary.loc[varied].sort_values("ess_bulk").index[:6])
    plotted = posterior.problem.frame.plotted(parameters)
    with Progress(progress, "plots", len(plotted) + 2) as bar:

        def drawn(figure: Any) -> str:
            image = _image(figure)
            bar.advance(1)
            return image

        return {
            "plots": [(name, drawn(plots.parameter(posterior, name, x=None, level=0.95))) for name in plotted],
            "traces": drawn(draw_plots.traces(posterior, slowest)),
            "priors": drawn(draw_plots.priors(posterior, varied)),
        }


def _predictive_check(posterior: Posterior, progress: bool | None) -> tuple[str, str] | None:
    """Its sentence and its image, unless the study is too large for it."""
    try:
        found = predictive.check(posterior.route, posterior.thinned(500), np.random.default_rng(0), progress)
    except InputError:
        return None
    return repr(found), _image(draw_plots.predictive(found))


def _goodness(posterior: Posterior) -> dict[str, Any] | None:
    """The contingency tests, if they apply."""
    problem = posterior.problem
    if problem.structure.reveal is None or "recovered" in problem.process.states:
        return None
    try:
        return _table(goodness_of_fit(list(posterior.sets)))
    except InputError:
        return None


def _priors(layout: Layout, model: Model) -> list[str]:
    """A parameter's priors and fixed values, the user's first."""
    kinds = dict(zip(layout.labels, layout.kinds, strict=True))

    def is_own(name: str) -> bool:
        """A correlation between parameters is listed with the one that holds it."""
        return parameter_of(name) in {layout.name, *map(parameter_of, layout.labels)}

    lines = [f"{name} ~ {describe_prior(own)}" for name, own in model.priors.items() if is_own(name)]
    lines += [f"{name} fixed at {value:g}" for name, value in model.fixed.items() if is_own(name)]
    left = {name: kind for name, kind in kinds.items() if name not in model.priors and name not in model.fixed}
    spec = layout.grid.spec
    of_cells = "Dirichlet(1) on each row" if isinstance(layout, Rows) else "Uniform(0, 1)"
    chance = f"the probability that the intercept gives under the {spec.link.name} link"
    defaults = {
        "probability": of_cells,
        "rate": "Exponential(1) on each rate",
        "intercept": f"Uniform(0, 1) on {chance}, at the covariates' means",
        "coefficient": f"Normal(0, {SLOPE_SD:g}) on contrasts and standardised slopes",
        "indicator": "a chance of 1/2 that each selected term is in the model",
        "sd": f"Uniform(0, {LARGEST_SD:g}) on standard deviations",
        "correlation": "LKJ(1) on correlation matrices, and Uniform(-1, 1) on autocorrelations",
    }
    if spec.response:
        defaults["intercept"] = f"Normal(0, {SLOPE_SD:g}) on the mean, with {spec.name} standardised"
    present = {"intercept" if name.endswith(":Intercept") else kind for name, kind in left.items()}
    present -= {"probability", "rate", "intercept"} if layout.name in model.priors else set()
    return lines + [("otherwise " if lines else "") + words for kind, words in defaults.items() if kind in present]


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    def cell(column: str, value: Any) -> tuple[str, bool]:
        if isinstance(value, bool):
            return "yes" if value else "", False
        return (value, False) if isinstance(value, str) else (text.cell(column, value), True)

    frame = frame.reset_index()
    rows = [
        [cell(*pair) for pair in zip(frame.columns, row, strict=True)]
        for row in frame.astype(object).to_numpy().tolist()
    ]
    return {"columns": list(frame.columns), "rows": rows}


def _image(figure: Any) -> str:
    return "data:image/png;base64," + base64.b64encode(figure._repr_png_()).decode()
