"""One self-contained HTML page for a fit. The template escapes everything that it is given."""

import base64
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
from cmrjax.summaries.joint import Joint
from cmrjax.summaries.posterior import Posterior

_SOUND = (
    "The chains agree, no transition diverged, and no parameters are confounded. "
    "Whether the model suits the data is judged under Model checks."
)
_MOST_SITES = 24  # that are plotted

Section = dict[str, Any]  # the name of a template, and what it shows


def write(posterior: Posterior, path: PathLike, progress: bool | None) -> None:
    """Write a fit's page atomically."""
    check_writable(path)
    summary = posterior.summary()
    varied = summary.loc[[label for label in posterior.problem.design.labels if label in posterior.prior]]
    sections = [
        _model(posterior),
        _estimates(posterior, summary, progress),
        _sampling(posterior, varied, posterior.problem.frame.remarks(posterior.problem)),
        _checks(posterior, progress),
    ]
    _write(path, f"{type(posterior.model).__name__} fit", sections, posterior.doubts(), _SOUND, posterior.run.versions)


def write_joint(joint: Joint, path: PathLike, progress: bool | None) -> None:
    """Write a joint fit's page: its own sites, and then each part as a fit of its own would show it."""
    check_writable(path)
    summary = joint.summary()
    sites = list(joint.sites)[:_MOST_SITES]
    images = [(site, _image(draw_plots.site(joint, site, level=0.95))) for site in sites]
    sections: list[Section] = [{"template": "estimates.html", "plots": images, "summary": _table(summary)}]
    sections.append(_sampling(joint, summary, remarks=[]))
    for name, part in joint.parts.items():
        sections += [_model(part) | {"part": name}, _estimates(part, part.summary(), progress), _checks(part, progress)]
    _write(path, f"Joint model {joint.name}", sections, joint.doubts(), _SOUND, joint.run.versions)


def _write(
    path: PathLike, title: str, sections: list[Section], doubts: list[str], verdict: str, versions: Any = None
) -> None:
    pages = jinja2.Environment(loader=jinja2.PackageLoader("cmrjax.output", "pages"), autoescape=True, trim_blocks=True)
    page = pages.get_template("page.html").render(
        title=title, sections=sections, doubts=doubts, verdict=verdict, versions=versions or storage.versions()
    )
    write_text(path, page)


def _used(posterior: Posterior) -> list[Layout]:
    design = posterior.problem.design
    return [layout for layout in design.layouts if design.reach[layout.name].any()]


def _model(posterior: Posterior) -> Section:
    model = posterior.model
    return {
        "template": "model.html",
        "model": repr(model),
        "data": [repr(data) for data in posterior.sets],
        "parameters": [(own.name, own.grid.spec.formula.text, _priors(own, model)) for own in _used(posterior)],
        "notes": posterior.notes(),
    }


def _estimates(posterior: Posterior, summary: pd.DataFrame, progress: bool | None) -> Section:
    if posterior.redundancy.groups:
        summary = summary.assign(confounded=posterior.are_confounded(list(summary.index)))
    plotted, images = posterior.plotted(), []
    with Progress(progress, "plots", len(plotted)) as bar:
        for name in plotted:
            images.append((name, _image(plots.parameter(posterior, name, x=None, level=0.95))))
            bar.advance(1)
    return {"template": "estimates.html", "plots": images, "summary": _table(summary)}


def _sampling(posterior: Posterior | Joint, summary: pd.DataFrame, remarks: list[str]) -> Section:
    slowest = list(summary.sort_values("ess_bulk").index[:6]) or list(posterior.shown)[:6]
    traces = _image(draw_plots.traces(posterior, slowest))
    return {"template": "sampling.html", "posterior": posterior, "remarks": remarks, "traces": traces}


def _checks(posterior: Posterior, progress: bool | None) -> Section:
    identifiability = overlap.identifiability(posterior.prior, posterior.labelled, posterior.redundancy.groups)
    varied = [label for label in posterior.problem.design.labels if label in posterior.prior]
    return {
        "template": "checks.html",
        "check": _predictive_check(posterior, progress),
        "goodness": _goodness(posterior),
        "identifiability": _table(identifiability.query("confounded or weak")) if len(identifiability) else {},
        "priors": _image(draw_plots.priors(posterior, varied)) if varied else None,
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
    if problem.structure.reveal is None or not problem.model._is_tested:
        return None
    try:
        return _table(goodness_of_fit(list(posterior.sets)))
    except InputError:
        return None


def _priors(layout: Layout, model: Model) -> list[str]:
    """A parameter's priors and fixed values, the user's first."""
    if layout.grid.spec.given:
        return ["given by the joint model"]
    kinds = dict(zip(layout.labels, layout.kinds, strict=True))

    def is_own(name: str) -> bool:
        """A correlation between parameters is listed with the one that holds it."""
        return parameter_of(name) in {layout.name, *map(parameter_of, layout.labels)}

    lines = [f"{name} ~ {describe_prior(own)}" for name, own in model.priors.items() if is_own(name)]
    lines += [f"{name} fixed at {value:g}" for name, value in model.fixed.items() if is_own(name)]
    lines += [f"{name} given by the joint model" for name in model._given if is_own(name)]
    left = {name: kind for name, kind in kinds.items() if name not in {*model.priors, *model.fixed, *model._given}}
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
