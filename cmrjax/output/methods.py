"""What was done, in words: a model's priors, and a paragraph for a paper."""

import numpy as np

from cmrjax.design.formulas import parameter_of
from cmrjax.design.layout import Layout
from cmrjax.design.priors import LARGEST_SD, SLOPE_SD
from cmrjax.design.saturated import Rows
from cmrjax.models.base import Model
from cmrjax.models.descriptions import describe_prior
from cmrjax.output import storage, words
from cmrjax.summaries.findings import Findings
from cmrjax.summaries.maximum import Maximum
from cmrjax.summaries.posterior import Posterior


def paragraph(findings: Findings) -> str:
    """The data, the model, and how it was fitted."""
    problem, model, versions = findings.problem, findings.model, storage.made_with(findings)
    kind = words.OF_MODELS.get(type(model).__name__, f"the model {type(model).__name__}")
    sentences = [f"We fitted {kind} to {findings.size().replace(', ', ' over ')}, with cmrjax {versions['cmrjax']}."]
    sentences.append(f"The likelihood was {problem.frame.scope(problem, isinstance(findings, Maximum))}.")
    sentences.append(f"The formulas were: {'; '.join(map(_formula, used(findings)))}.")
    if model.fixed:
        sentences.append(f"We fixed {', '.join(f'{name} at {value:g}' for name, value in model.fixed.items())}.")
    if isinstance(findings, Posterior):
        sentences += _sampled(findings, versions["blackjax"])
    elif isinstance(findings, Maximum):
        sentences += _maximised(findings)
    return " ".join(sentences)


def used(findings: Findings) -> list[Layout]:
    """The parameters that play a part."""
    design, internal = findings.problem.design, findings.problem.frame.internal
    return [layout for layout in design.layouts if design.reach[layout.name].any() and layout.name not in internal]


def _formula(layout: Layout) -> str:
    spec = layout.grid.spec
    title, link = words.title(spec.name, spec.link.kind), "multinomial logit" if spec.simplex else spec.link.scale
    on_scale = f" on the {link} scale" if "coefficient" in layout.kinds else ""
    return f"{title[0].lower() + title[1:] if title != spec.name else title}, {spec.formula.text}{on_scale}"


def _sampled(posterior: Posterior, blackjax: str) -> list[str]:
    by_prior: dict[str, list[str]] = {}
    for layout in (layout for layout in used(posterior) if layout.labels):
        by_prior.setdefault(", and ".join(priors(layout, posterior.model)), []).append(layout.name)
    (chains, draws), checks = posterior.shape, posterior.convergence
    r_hat = np.nanmax([1.0, *checks["r_hat"].values()])
    ess = np.nanmin([np.inf, *checks["ess_bulk"].values()])
    return [
        "The priors were: " + "; ".join(f"for {', '.join(names)}, {prior}" for prior, names in by_prior.items()) + ".",
        *posterior.problem.frame.remarks(posterior.problem),
        f"Latent states were summed out, and the posterior was sampled with NUTS (BlackJAX {blackjax}), in {chains} "
        f"chains of {draws:,} draws after {posterior.run.warmup:,} iterations of warm-up.",
        f"The largest R-hat was {r_hat:.3f}, the smallest bulk effective sample size was {ess:,.0f}, and "
        f"{posterior.divergences or 'no'} transitions diverged.",
        "We report posterior means with 95% equal-tailed intervals.",
    ]


def _maximised(maximum: Maximum) -> list[str]:
    profiled = ", or profile-likelihood intervals on a boundary" if maximum.boundary else ""
    return [
        f"The likelihood was maximised from {maximum.optimum.starts} starting points, with "
        f"{maximum.redundancy.rank} estimable parameters (AICc {maximum.aicc():.2f}).",
        f"We report standard errors by the delta method, and 95% Wald intervals on the link scale{profiled}.",
    ]


def priors(layout: Layout, model: Model) -> list[str]:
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
