"""Simulating and fitting replicates. A record depends only on the seed, its scenario's name and its index."""

import hashlib
import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cmrjax._errors import InputError
from cmrjax._threads import one_blas_thread
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import Route, first_route
from cmrjax.design.formulas import parameter_of
from cmrjax.design.links import Logit
from cmrjax.engine import compiler, devices, diagnostics
from cmrjax.engine.chains import Settings
from cmrjax.models.base import Model
from cmrjax.sampling import Sampled, runner_among_others, sample
from cmrjax.studies.simulation import Simulator

TRUE_MODEL = "true"
# Looser than a single fit's warning: replicates are short, and only their average is reported.
R_HAT, ESS, DIVERGENT = 1.1, 50, 0.01
COLUMNS = ("truth", "mean", "sd", "lower", "upper", "ess_bulk", "r_hat")
Record = dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """Everything that a worker needs. The first model is the one simulated from."""

    models: Mapping[str, Model]
    scenarios: Mapping[str, Mapping[str, Any]]
    settings: Settings
    seed: int
    device: str | None
    vectorize: bool | None
    _simulators: dict[str, Simulator] = field(default_factory=dict, repr=False)

    def simulator(self, scenario: str) -> Simulator:
        """A scenario's simulator, built once."""
        if scenario not in self._simulators:
            self._simulators[scenario] = Simulator(self.models[TRUE_MODEL], **self.scenarios[scenario])
        return self._simulators[scenario]

    def rng(self, scenario: str, index: int, purpose: str) -> np.random.Generator:
        """A stream of its own for each replicate's data, and for each fit to them."""
        digest = hashlib.sha256(repr((self.seed, scenario, index, purpose)).encode()).digest()
        return np.random.default_rng(int.from_bytes(digest))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_simulators": {}}


@one_blas_thread()
def run_batch(plan: Plan, batch: tuple[str, Sequence[int]], stop: threading.Event) -> list[Record]:
    """One record per replicate. Whatever goes wrong with a replicate is written in its record."""
    scenario, indices = batch
    place = devices.choose(plan.device, plan.vectorize, np.inf)
    records: list[Record] = [{"scenario": scenario, "replicate": index, "fits": {}} for index in indices]
    waiting: dict[Any, list[tuple[Record, str, Route, dict[str, float]]]] = defaultdict(list)
    for record in records:
        try:
            data, truth = plan.simulator(scenario).run(plan.rng(scenario, record["replicate"], "data"))
        except InputError as error:
            record["fits"] = dict.fromkeys(plan.models, _failure(error))
            continue
        for name, model in plan.models.items():
            try:
                problem = Problem(model, data)
                if not problem.design.size:
                    raise InputError("The model has nothing to estimate from these data.")
                route = first_route(problem)
                comparable = _on_one_scale(truth, plan.models[TRUE_MODEL], model)
                waiting[compiler.signature(route.density)].append((record, name, route, comparable))
            except InputError as error:
                record["fits"][name] = _failure(error)
    for fits in waiting.values():
        routes = [route for _, _, route, _ in fits]

        run = runner_among_others(place, place.lanes(routes[0].workload()), stop)

        rngs = [plan.rng(scenario, record["replicate"], f"fit {name}") for record, name, _, _ in fits]
        results = sample(routes, rngs, plan.settings, run, place.vectorize)
        for (record, name, _, truth), found in zip(fits, results, strict=True):
            record["fits"][name] = _failure(found) if isinstance(found, Exception) else _summary(found, truth)
    return records


def _failure(error: Exception) -> Record:
    return {"status": "error", "message": f"{type(error).__name__}: {error}", "labels": [], "values": []}


def _summary(found: Sampled, truth: Mapping[str, float]) -> Record:
    design, diverging = found.problem.design, found.draws.stats["diverging"]
    labels = list(design.shown(found.labelled))
    draws = np.array([found.labelled[label] for label in labels])
    table = diagnostics.describe(draws, 0.95) | diagnostics.convergence(
        draws.reshape(-1, *diverging.shape), tails=False
    )
    table["truth"] = np.array([_truth_of(name, truth, found.problem) for name in labels])
    own = np.isin(labels, design.must_vary())
    faults = {
        f"R-hat above {R_HAT}": not (table["r_hat"][own] <= R_HAT).all(),
        f"ESS below {ESS}": (table["ess_bulk"][own] < ESS).any(),
        "divergences": diverging.mean() > DIVERGENT,
    }
    of_frame = found.problem.frame.doubts(found.problem, found.labelled)
    message = ", ".join([*(fault for fault, present in faults.items() if present), *of_frame])
    values = [[None if np.isnan(each) else each for each in table[name].tolist()] for name in COLUMNS]
    return {"status": "unconverged" if message else "ok", "message": message, "labels": labels, "values": values}


def _truth_of(label: str, truth: Mapping[str, float], problem: Problem) -> float:
    """A label's true value. A constant truth also serves a model that splits it, or writes it as an intercept."""
    name, design = parameter_of(label), problem.design
    if label in truth:
        return truth[label]
    if name in problem.frame.counts or design.kind_of(label) == "correlation":
        return np.nan
    link = design.layout(name).grid.spec.link if name in design.transform.names else Logit()
    if name in truth:
        if label == f"{name}:Intercept":
            with np.errstate(divide="ignore"):
                return float(link.predictor(np.array(truth[name])))
        return 0.0 if label.startswith(f"{name}:") else truth[name]
    fixed_part = [
        other for other in truth if parameter_of(other) == name and not other.startswith((f"{name}:sd(", f"{name}:re("))
    ]
    if label == name and fixed_part == [f"{name}:Intercept"]:
        return float(link.value(np.array(truth[fixed_part[0]])))
    return np.nan


def _on_one_scale(truth: Mapping[str, float], source: Model, fitted: Model) -> dict[str, float]:
    """The truth without the coefficients of parameters that the two models give different links."""
    links = [model._options.get("links", {}) for model in (source, fitted)]
    differing = {name for own in links for name in own if links[0].get(name) != links[1].get(name)}
    in_both = {label for label in truth if ":" not in label and parameter_of(label) != "psi"}
    return {label: value for label, value in truth.items() if parameter_of(label) not in differing or label in in_both}
