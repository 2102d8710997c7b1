"""Sets of models: making one from lists of formulas, and fitting all of its models."""

import inspect
import itertools
import math
import threading
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

from cmrjax import spreading
from cmrjax._errors import ConvergenceWarning, InputError, listing, unknown, warn
from cmrjax._progress import Progress
from cmrjax.binding.inputs import check_model
from cmrjax.data import limits
from cmrjax.engine.drivers import Stopped
from cmrjax.models.base import Model
from cmrjax.results.failure import Failure
from cmrjax.summaries.findings import Findings

_ARE_LISTS = ("states", "unobservable", "causes", "events")

Estimator = Callable[[Model, threading.Event], Findings]


def candidates(model: type[Model], **options: Any) -> dict[str, Model]:
    """A model for every combination of some formulas, by names such as 'phi(~ time) p(~ 1)'.

    Parameters
    ----------
    model : a class such as `CJS`
    **options
        Its arguments. A list holds alternatives, except for an option that is a list itself, such as `states`.
    """
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise InputError(f"candidates takes a class of model first, as in candidates(cmr.CJS, ...), not {model!r}.")
    accepted = inspect.signature(model).parameters
    for name in (name for name in options if name not in accepted):
        raise unknown("parameter or option", name, accepted, f" of {model.__name__}")
    varied = {name: own for name, own in options.items() if isinstance(own, list | tuple) and name not in _ARE_LISTS}
    if not varied or not all(varied.values()):
        raise InputError("candidates needs a list of formulas for some parameter, as in phi=['~ 1', '~ time'].")
    limits.check("models", math.prod(map(len, varied.values())), "Shorten the lists.")
    choices = [dict(zip(varied, chosen, strict=True)) for chosen in itertools.product(*varied.values())]
    return {" ".join(f"{name}({own})" for name, own in chosen.items()): model(**options | chosen) for chosen in choices}


class _Outcome(NamedTuple):
    position: int
    found: Findings | Failure
    doubts: list[str]


def estimate_all(
    models: Mapping[str, Model], estimate: Estimator, client: Any, on_gpu: bool, progress: bool | None
) -> dict[str, Any]:
    """Each model's findings or its failure, with one warning for all that are in doubt."""
    spreading.check_client(client)
    if not models:
        raise InputError("There are no models to fit.")
    for model in models.values():
        check_model(model)
    outcomes: list[_Outcome] = []
    finished = spreading.as_finished(partial(_attempt, estimate), list(enumerate(models.values())), client, on_gpu)
    with Progress(progress, "models", len(models)) as bar, closing(finished):  # type: ignore[type-var]
        for done in finished:
            outcomes += done
            bar.update(len(outcomes))
    by_name = dict(zip(models, sorted(outcomes, key=lambda outcome: outcome.position), strict=True))
    failed = {name: own.found.error for name, own in by_name.items() if isinstance(own.found, Failure)}
    if len(failed) == len(models):
        raise InputError(f"No model could be fitted. For {next(iter(failed))!r}: {next(iter(failed.values()))}")
    doubted = {name: own.doubts[0] for name, own in by_name.items() if own.doubts}
    for reasons, verdict in ((failed, "could not be fitted"), (doubted, "are in doubt, as their printed results say")):
        if reasons:
            name, reason = next(iter(reasons.items()))
            count = f"{len(reasons)} of {len(models)} models {verdict}: {listing(reasons, 5)}"
            warn(f"{count}. For {name!r}: {reason}", ConvergenceWarning)
    return {name: own.found for name, own in by_name.items()}


def _attempt(estimate: Estimator, task: tuple[int, Model], stop: threading.Event) -> _Outcome:
    position, model = task
    try:
        found = estimate(model, stop)
        return _Outcome(position=position, found=found, doubts=found.doubts())
    except Stopped:
        raise
    except Exception as error:  # whatever it is, it must not cost the other models their results
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return _Outcome(position=position, found=Failure(model=model, error=reason), doubts=[])
