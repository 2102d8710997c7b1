"""One self-contained HTML page for a fit. The template escapes everything that it is given."""

import base64
from contextlib import suppress
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from cmrjax._errors import InputError
from cmrjax._files import PathLike, check_writable, write_text
from cmrjax._progress import Progress
from cmrjax.design.design import parameter_of
from cmrjax.design.layout import Layout
from cmrjax.design.priors import LARGEST_SD, SLOPE_SD
from cmrjax.design.saturated import Rows
from cmrjax.models.descriptions import describe_prior
from cmrjax.results import draw_plots, storage
from cmrjax.results.goodness import goodness_of_fit
from cmrjax.results.result import cell_text

if TYPE_CHECKING:
    from cmrjax.results.fit import Fit


def write(fit: "Fit", path: PathLike, progress: bool | None) -> None:
    """Write the page atomically."""
    check_writable(path)
    problem, summary = fit._problem, fit.summary()
    if confounded := [name for group in fit._confounded() for name in group]:
        summary["confounded"] = summary.index.isin(confounded)
    layouts = [layout for layout in problem.design.layouts if problem.design.reach[layout.name].any()]
    varied = [name for name in problem.design.labels if name in fit._prior]
    worst = list(summary.loc[varied].sort_values("ess_bulk").index[:6])
    plotted = [layout.name for layout in layouts if layout.labels and layout.name != "inclusion"]
    if problem.population:
        plotted.append("N")
    check = goodness = None
    with suppress(InputError):  # the page says when a study is too large for the check
        check = fit.predictive_check(progress=progress)
    live = problem.structure.reveal is not None and "recovered" not in problem.process.states
    with suppress(InputError):  # and when the tests do not apply
        goodness = _table(goodness_of_fit(list(fit._sets))) if live else None
    with Progress(progress, "plots", len(plotted) + 2) as bar:

        def drawn(figure: Any) -> str:
            image = _image(figure)
            bar.advance(1)
            return image

        plots = [(name, drawn(fit.plot(name))) for name in plotted]
        traces, priors = drawn(draw_plots.traces(fit, worst)), drawn(draw_plots.priors(fit, varied))
    context = {
        "name": type(fit.model).__name__,
        "model": repr(fit.model),
        "data": [repr(data) for data in fit._sets],
        "doubts": fit._doubts(),
        "parameters": [(each.name, each.grid.spec.formula.text, _priors(each, fit)) for each in layouts],
        "scalings": fit._scalings(),
        "summary": _table(summary),
        "plots": plots,
        "traces": traces,
        "priors": priors,
        "identifiability": _table(fit.identifiability().query("confounded or weak")),
        "check": check and (repr(check), _image(check.plot())),
        "goodness": goodness,
        "fit": fit,
        "versions": fit._run.versions or storage.versions(),
    }
    source = (files("cmrjax.results") / "report.html").read_text("utf-8")
    write_text(path, jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source).render(context))


def _priors(layout: Layout, fit: "Fit") -> list[str]:
    """A parameter's priors and fixed values, the user's first."""
    model, kinds = fit.model, dict(zip(layout.labels, layout.kinds, strict=True))
    lines = [
        f"{name} ~ {describe_prior(own)}" for name, own in model.priors.items() if parameter_of(name) == layout.name
    ]
    lines += [f"{name} fixed at {value:g}" for name, value in model.fixed.items() if parameter_of(name) == layout.name]
    left = {name: kind for name, kind in kinds.items() if name not in model.priors and name not in model.fixed}
    defaults = {
        "probability": "Dirichlet(1) on each row" if isinstance(layout, Rows) else "Uniform(0, 1)",
        "intercept": "Uniform(0, 1) on the inverse logit of the intercept, at the covariates' means",
        "coefficient": f"Normal(0, {SLOPE_SD:g}) on contrasts and standardised slopes",
        "sd": f"Uniform(0, {LARGEST_SD:g}) on standard deviations",
    }
    present = {"intercept" if name.endswith(":Intercept") else kind for name, kind in left.items()}
    present -= {"probability", "intercept"} if layout.name in model.priors else set()
    return lines + [("otherwise " if lines else "") + text for kind, text in defaults.items() if kind in present]


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    def cell(column: str, value: Any) -> tuple[str, bool]:
        if isinstance(value, str | bool):
            return value if isinstance(value, str) else "yes" * value, False
        return cell_text(column, value), True

    frame = frame.reset_index()
    rows = [
        [cell(*pair) for pair in zip(frame.columns, row, strict=True)]
        for row in frame.astype(object).to_numpy().tolist()
    ]
    return {"columns": list(frame.columns), "rows": rows}


def _image(figure: Any) -> str:
    return "data:image/png;base64," + base64.b64encode(figure._repr_png_()).decode()
