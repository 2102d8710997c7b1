"""Turning words from the command line or a study file into data options and models."""

import ast
import inspect
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import cmrjax as cmr
from cmrjax import models
from cmrjax._errors import InputError, unknown

# Multievent takes functions, which words cannot give.
MODELS = {file.replace("_", "-"): name for name, file in models.FILES.items() if name != "Multievent"}
_STUDY_KEYS = ("model", "fit_with", "scenarios", "replicates", "seed", "chains", "draws", "warmup", "device")


def value(text: str) -> Any:
    """A number if the text is one, None for 'none', and otherwise the text."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return None if text.strip().lower() == "none" else text.strip()


def option(name: str, text: str) -> Any:
    """The value of a model's own option."""
    if name in ("states", "unobservable"):
        return items(text)
    if name == "causes":  # shot:2,other:3,other:4
        causes: dict[str, list[str]] = {}
        for cause, _, code in (part.partition(":") for part in items(text) or ()):
            causes.setdefault(cause, []).append(code or cause)
        return causes
    return {"true": True, "false": False}.get(text.lower(), value(text))


def column(text: str | None) -> Any:
    """A column by name or position; False for 'none', and True for 'true'."""
    if not text:
        return None
    return {"none": False, "false": False, "true": True}.get(text.strip().lower(), value(text))


def outcomes(text: str | None) -> Any:
    """A column, or as in 'status=alive,seen' one with the values that mean that the animal was met."""
    name, sign, values = (text or "").partition("=")
    return {column(name): items(values)} if sign else column(text)


def items(text: str | None) -> list[str] | None:
    """The parts of 'a,b,c'."""
    return None if text is None else [part.strip() for part in text.split(",")]


def pairs(option: str, given: Sequence[str] | None, sign: str = "=") -> dict[str, str]:
    """Repeated NAME=VALUE options as a mapping."""
    found: dict[str, str] = {}
    for text in given or ():
        name, mark, rest = (part.strip() for part in text.partition(sign))
        if not mark or not name or name in found:
            raise InputError(f"{option} takes NAME{sign}VALUE, once for each name, but got {text!r}.")
        found[name] = rest
    return found


def formulas(given: Sequence[str] | None) -> dict[str, Any]:
    """Each parameter's formula, or a list of them where it has several."""
    found: dict[str, list[str]] = {}
    for text in given or ():
        ((name, formula),) = pairs("--formula", [text], "~").items()
        found.setdefault(name, []).append(f"~ {formula}")
    return {name: own if len(own) > 1 else own[0] for name, own in found.items()}


def prior(text: Any) -> Any:
    """A NumPyro distribution from text such as 'Beta(4.2, 2.8)'. Only numbers can be its arguments."""
    import numpyro.distributions as dist
    from numpy import array

    try:
        call: Any = ast.parse(str(text).strip(), mode="eval").body
        if not re.fullmatch(r"[A-Z][A-Za-z0-9]*", call.func.id):
            raise ValueError
        numbers = [array(ast.literal_eval(each), float) for each in call.args]
        return getattr(dist, call.func.id)(
            *numbers, **{each.arg: ast.literal_eval(each.value) for each in call.keywords}
        )
    except (SyntaxError, ValueError, AttributeError, TypeError, AssertionError):
        raise InputError(
            f"The prior {text!r} is not a NumPyro distribution with valid numbers, such as Beta(2, 2)."
        ) from None


def model(name: Any, options: Mapping[str, Any], varied: bool = False) -> Any:
    """A named model, from its formulas and options, with priors as text. If some are `varied`, a set of models."""
    known = {key.replace("-", ""): kind for key, kind in MODELS.items()}
    if (key := re.sub(r"[-_ ]", "", str(name).lower())) not in known:
        raise unknown("model", name, MODELS)
    kind = models.named(known[key])
    accepted = inspect.signature(kind).parameters
    for option in (option for option in options if option not in accepted):
        raise unknown("parameter or option", option, accepted, f" of {known[key]}")
    for option in (own.name for own in accepted.values() if own.default is own.empty and own.name not in options):
        raise InputError(f"{known[key]} needs its {option} code, as in --option {option}=3.")
    priors = {label: prior(text) for label, text in dict(options.get("priors") or {}).items()}
    given = {key: None if each == "none" else each for key, each in options.items()} | {"priors": priors}
    return cmr.candidates(kind, **given) if varied else kind(**given)


def study(path: Path) -> dict[str, Any]:
    """The arguments of `sweep`, from a TOML file."""
    from cmrjax.data.reading import text

    try:
        content = tomllib.loads(text.decode(text.load(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    for key in (key for key in content if key not in _STUDY_KEYS):
        raise unknown("key", key, _STUDY_KEYS, f" in {path}")
    if "model" not in content or "scenarios" not in content:
        raise InputError(f'{path} needs a [model] table with name = "cjs" or the like, and a [scenarios.NAME] table.')

    def described(table: Any) -> Any:
        table = dict(table) if isinstance(table, dict) else {"name": table}
        return model(table.pop("name", None), table)

    others = content.get("fit_with", {})
    if not isinstance(others, dict):
        raise InputError(f"In {path}, each model in fit_with needs a table of its own: [fit_with.NAME].")
    return content | {
        "model": described(content["model"]),
        "fit_with": {name: described(each) for name, each in others.items()},
    }
