"""The option `links`: giving parameters other links, and letting movement compete with death in continuous time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from cmrjax._arrays import Array, ratio, safe_log, xp
from cmrjax._errors import InputError, unknown
from cmrjax.design.grid import Spec
from cmrjax.design.links import Event, NoEvent, Probit, Rate
from cmrjax.likelihoods import rates

LINKS = ("logit", "probit", "hazard")


def checked(links: Any, parameters: Sequence[str]) -> dict[str, str]:
    """The user's links, without those that are the default."""
    if not isinstance(links, Mapping):
        raise InputError(f"links must map parameters to links, as in {{'phi': 'hazard'}}, not {links!r}.")
    for name, link in links.items():
        if name not in parameters:
            raise unknown("parameter", name, parameters, " in links")
        if link not in LINKS:
            raise unknown("link", link, LINKS, f" for {name}")
    return {name: links[name] for name in parameters if links.get(name, "logit") != "logit"}


def linked(spec: Spec, link: str | None) -> Spec:
    """A parameter under a link."""
    if link is None:
        return spec
    if spec.stays and link == "hazard" and len(spec.axes) == 2:
        no_rate_of_staying = np.where(np.eye(spec.sizes[0]), 0, np.nan)[..., None, None, None]
        return replace(
            spec,
            link=Rate(),
            simplex="",
            stays=False,
            moves=True,
            closed=0.0,
            known=lambda _: no_rate_of_staying,
            start=-1.0,
        )
    if spec.simplex or spec.link.kind != "probability":
        choices = "'logit' or 'hazard'" if spec.stays and len(spec.axes) == 2 else "its default"
        raise InputError(f"{spec.name} is not a single probability, so its link can only be {choices}.")
    if link == "probit":
        return replace(spec, link=Probit())
    # What is certain within a closed period, as survival and fidelity are, is the chance that an event does not happen.
    return replace(spec, link=NoEvent(), survival=True) if spec.closed == 1 else replace(spec, link=Event())


def in_continuous_time(transition: Callable[[Any], Array], specs: Sequence[Spec]) -> Callable[[Any], Array]:
    """A model's transition function, given the survival and the movement matrix that its rates come to."""
    movements = [spec for spec in specs if spec.moves]
    if not movements:
        return transition
    survivals = [spec for spec in specs if spec.survival]
    if len(movements) > 1 or len(survivals) > 1 or (survivals and not _can_compete(survivals[0], movements[0])):
        raise InputError(
            f"Under a hazard link {movements[0].name} competes with death, so the model can have just one movement, "
            "and one survival over the same states. Use the logit link."
        )
    psi, states = movements[0].name, movements[0].sizes[0]
    phi = survivals[0].name if survivals and survivals[0].axes else None  # equal death rates leave movement as it is

    def with_competition(v: Any) -> Array:
        values = vars(v).copy()
        deaths = -safe_log(values[phi][:states]) if phi else 0.0
        alive = rates.transitions(values[psi], deaths)
        values[psi] = ratio(alive, alive.sum(1, keepdims=True))
        if phi:
            numpy, others = xp(alive), values[phi][states:]
            values[phi] = numpy.concatenate([alive.sum(1), numpy.broadcast_to(others, (len(others), *alive.shape[2:]))])
        return transition(SimpleNamespace(**values))

    return with_competition


def _can_compete(survival: Spec, movement: Spec) -> bool:
    states = movement.axes[0]["state"]
    return not survival.axes or (len(survival.axes) == 1 and survival.axes[0]["state"][: len(states)] == states)
