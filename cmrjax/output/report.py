"""Self-contained HTML pages for results. The templates escape everything that they are given."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from cmrjax._errors import InputError
from cmrjax._files import PathLike, check_writable, write_text
from cmrjax._progress import Progress
from cmrjax.checks import dispersion, overlap, predictive
from cmrjax.output import answers, methods, numbers, storage
from cmrjax.summaries.averaged import Averaged
from cmrjax.summaries.findings import Findings
from cmrjax.summaries.joint import Joint
from cmrjax.summaries.maximum import Maximum
from cmrjax.summaries.posterior import Posterior

_JUDGED_LATER = "Whether the model suits the data is judged under Model checks."
_SAMPLED_WELL = f"The chains agree, no transition diverged, and no parameters are confounded. {_JUDGED_LATER}"
_MAXIMISED_WELL = f"The optimiser found a maximum, and no parameters are confounded. {_JUDGED_LATER}"
_MOST_SITES = 24  # that are plotted
_ROWS_IN_PAGE, _ROWS_IN_NOTEBOOK = 200, 24  # of one parameter

Section = dict[str, Any]  # the name of a template, and what it shows


def write(findings: Findings, path: PathLike, progress: bool | None) -> None:
    """Write a result's page atomically."""
    check_writable(path)
    sections = [_estimates(findings, progress), _model(findings), _checks(findings, progress)]
    verdict = _MAXIMISED_WELL
    if isinstance(findings, Posterior):
        summary, verdict = findings.summary(), _SAMPLED_WELL
        varied = summary.loc[[label for label in findings.problem.design.labels if label in findings.prior]]
        sections.append(_sampling(findings, varied, findings.problem.frame.remarks(findings.problem)))
    title = f"{type(findings.model).__name__} fit"
    _write(path, title, sections, findings.doubts(), verdict, storage.made_with(findings))


def write_joint(joint: Joint, path: PathLike, progress: bool | None) -> None:
    """Write a joint fit's page: its own sites, and then each part as a fit of its own would show it."""
    from cmrjax.output import draw_plots

    check_writable(path)
    summary = joint.summary()
    images = [(site, _image(draw_plots.site(joint, site, level=0.95))) for site in list(joint.sites)[:_MOST_SITES]]
    sections: list[Section] = [{"template": "sites.html", "plots": images, "summary": _table(summary)}]
    sections.append(_sampling(joint, summary, remarks=[]))
    for name, part in joint.parts.items():
        sections += [_estimates(part, progress) | {"part": name}, _model(part), _checks(part, progress)]
    _write(path, f"Joint model {joint.name}", sections, joint.doubts(), _SAMPLED_WELL, storage.made_with(joint))


def write_comparison(table: pd.DataFrame, averaged: Averaged, path: PathLike) -> None:
    """Write the page of a ranking, with the averaged estimates, and the best model in full."""
    check_writable(path)
    best = averaged.found[table.index[0]]
    doubts = [
        f"{name}: {doubt}"
        for name in averaged.weights.index[averaged.weights > 0.01]
        for doubt in averaged.found[name].doubts()
    ]
    shown = table if "weight" in table else table.assign(weight=averaged.weights)
    sections: list[Section] = [
        {"template": "ranking.html", "table": _table(shown), "method": averaged.method},
        _estimates(averaged, progress=False),
        _model(best) | {"part": f"The best model: {table.index[0]}"},
    ]
    _write(path, f"Comparison of {len(table)} models", sections, doubts, "", storage.made_with(best))


def for_notebook(findings: Findings | Averaged | Joint) -> str:
    """What printing shows, as a fragment of a page."""
    if isinstance(findings, Joint):
        blocks = [answers.Block(title="", table=findings.summary())]
    else:
        blocks = [*answers.blocks(findings), *answers.coefficients(findings)]
    notes = [] if isinstance(findings, Averaged) else [*findings.notes(), *findings.doubts()]
    return _render(
        "notebook.html", heading=findings.heading(), estimates=_blocks(blocks, _ROWS_IN_NOTEBOOK), notes=notes
    )


def _render(template: str, **shown: Any) -> str:
    pages = jinja2.Environment(loader=jinja2.PackageLoader("cmrjax.output", "pages"), autoescape=True, trim_blocks=True)
    return pages.get_template(template).render(**shown)


def _write(
    path: PathLike, title: str, sections: list[Section], doubts: list[str], verdict: str, versions: Mapping[str, str]
) -> None:
    write_text(
        path, _render("page.html", title=title, sections=sections, doubts=doubts, verdict=verdict, versions=versions)
    )


def _model(findings: Findings) -> Section:
    from cmrjax.output import data_plot

    model, has_priors = findings.model, isinstance(findings, Posterior)
    parameters = [(own.name, own.grid.spec.formula.text, methods.priors(own, model)) for own in methods.used(findings)]
    return {
        "template": "model.html",
        "heading": findings.heading(),
        "data": [repr(data) for data in findings.sets],
        "picture": _image(data_plot.of(findings.problem)),
        "parameters": parameters if has_priors else [],
        "methods": methods.paragraph(findings),
    }


def _estimates(findings: Findings | Averaged, progress: bool | None) -> Section:
    """A parameter with one value needs no plot."""
    from cmrjax.output import plots

    plotted, images = findings.plotted(), []
    with Progress(progress, "plots", len(plotted)) as bar:
        for name in plotted:
            try:
                if len(findings.estimates(name, None).cells) > 1:
                    images.append((name, _image(plots.parameter(findings, name, x=None, level=0.95))))
            except InputError:  # models with other states have no average
                continue
            bar.advance(1)
    blocks = answers.blocks(findings)
    return {
        "template": "estimates.html",
        "averaged": isinstance(findings, Averaged),
        "sampled": bool(blocks) and "mean" in blocks[0].table,
        "plots": images,
        "estimates": _blocks(blocks, _ROWS_IN_PAGE),
        "coefficients": _blocks(answers.coefficients(findings), _ROWS_IN_PAGE),
        "notes": [] if isinstance(findings, Averaged) else findings.notes(),
        "summary": None if isinstance(findings, Averaged) else _table(answers.marked_summary(findings)),
    }


def _sampling(posterior: Posterior | Joint, summary: pd.DataFrame, remarks: list[str]) -> Section:
    from cmrjax.output import draw_plots

    slowest = list(summary.sort_values("ess_bulk").index[:6]) or list(posterior.shown)[:6]
    traces = _image(draw_plots.traces(posterior, slowest))
    return {"template": "sampling.html", "posterior": posterior, "remarks": remarks, "traces": traces}


def _checks(findings: Findings, progress: bool | None) -> Section:
    from cmrjax.output import draw_plots

    section: Section = {"template": "checks.html", "goodness": _goodness(findings)}
    if isinstance(findings, Maximum):
        return section | {"dispersion": _dispersion(findings)}
    assert isinstance(findings, Posterior)
    identifiability = overlap.identifiability(findings.prior, findings.labelled, findings.redundancy.groups)
    varied = [label for label in findings.problem.design.labels if label in findings.prior]
    return section | {
        "check": _predictive_check(findings, progress),
        "identifiability": _table(identifiability.query("confounded or weak")) if len(identifiability) else {},
        "priors": _image(draw_plots.priors(findings, varied)) if varied else None,
    }


def _dispersion(maximum: Maximum) -> str:
    try:
        return f"Fletcher's c-hat is {dispersion.fletcher(maximum):.3f}. A value well above 1 shows overdispersion."
    except InputError as reason:
        return f"This result has no c-hat: {reason}."


def _predictive_check(posterior: Posterior, progress: bool | None) -> tuple[str, str] | None:
    """Its sentence and its image, unless the study is too large for it."""
    from cmrjax.output import draw_plots

    try:
        found = predictive.check(posterior.route, posterior.thinned(500), np.random.default_rng(0), progress)
    except InputError:
        return None
    return repr(found), _image(draw_plots.predictive(found))


def _goodness(findings: Findings) -> dict[str, Any] | None:
    """The contingency tests, if they apply."""
    from cmrjax.checks.goodness import goodness_of_fit

    if findings.problem.structure.reveal is None or not findings.model._is_tested:
        return None
    try:
        table = goodness_of_fit(list(findings.sets))
    except InputError:
        return None
    return _table(table[[*table.columns.drop("suggests"), "suggests"]])


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    """Each cell is its text, and whether it is a number."""
    frame = pd.DataFrame(frame).reset_index()
    rows = []
    for values in frame.astype(object).to_numpy().tolist():
        texts = numbers.row(dict(zip(frame.columns, values, strict=True)))
        rows.append([(text, not isinstance(value, str | bool)) for text, value in zip(texts, values, strict=True)])
    return {"columns": list(frame.columns), "rows": rows}


def _blocks(blocks: Sequence[answers.Block], rows: int) -> dict[str, Any]:
    columns = list(dict.fromkeys(column for block in blocks for column in block.table))
    cut = [block.cut(rows) for block in blocks]
    shown = [
        _table(block.table.reindex(columns=columns)) | {"title": block.title, "hidden": block.hidden} for block in cut
    ]
    return {"columns": columns, "blocks": shown}


def _image(figure: Any) -> str:
    return "data:image/png;base64," + base64.b64encode(figure._repr_png_()).decode()
