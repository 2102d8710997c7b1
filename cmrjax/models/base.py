"""What every model shares."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from cmrjax._arrays import Array
from cmrjax._errors import InputError, listing
from cmrjax.data.factors import in_order, label
from cmrjax.design.formulas import Formula
from cmrjax.design.grid import Axis, Spec
from cmrjax.design.parsing import parse
from cmrjax.design.priors import check_distributions
from cmrjax.design.quantities import Quantity
from cmrjax.frames.base import Frame
from cmrjax.frames.first_capture import FirstCapture
from cmrjax.models import linking
from cmrjax.models.descriptions import describe_prior, from_plain, to_plain

Priors = Mapping[str, Any] | None
Fixed = Mapping[str, float] | None
ByName = Mapping[str, str] | None
Build = Callable[[Any], Array]


class Study(NamedTuple):
    """The little that a model learns of its data."""

    codes: tuple[str, ...]
    groups: tuple[str, ...] = ()  # the individual covariates that its formulas name
    paired: bool = False  # the data were live-dead pairs
    taken: tuple[str, ...] = ()  # variables that a model could offer, but which are covariates of these data


@dataclass(frozen=True)
class Marking:
    """How a model reads the code with which an animal is marked."""

    any_code: bool = False  # every code marks an animal, or recovers it dead
    simulated: tuple[str, ...] = ()  # the codes that simulated animals are released with, if not all that they can be
    age: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # from the first event and the age given
    paired: bool = False  # the data must be live-dead pairs
    aliases: Mapping[str, str] = field(default_factory=dict)  # codes of the data that stand for one of the model's


@dataclass(frozen=True, eq=False)
class Process:
    """A model's states, events and matrices, and its frame.

    Each function takes the parameters' grids as attributes of one object. `transition` is among the living states, and
    `observation` has a column per code: death and 'not seen' take what is left of each row. `first` gives the state
    and event at first capture.
    """

    states: tuple[str, ...]
    codes: tuple[str, ...]
    parameters: tuple[Spec, ...]
    transition: Build
    observation: Build
    first: Build
    frame: Frame = FirstCapture()
    marking: Marking = Marking()
    quantities: tuple[Quantity, ...] = ()  # that follow from the parameters
    dead: str | None = "dead"  # the name of the implicit state, if there is one
    key: str = ""  # filled in by `Model._bound_process`, as the next is
    key_without_formulas: str = ""  # equal where the functions are, whatever fills their grids

    def __eq__(self, other: object) -> bool:
        """Processes with equal keys have the same functions, and so share compiled code."""
        return isinstance(other, Process) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


class Model:
    """An immutable description of a model. It holds no data."""

    _can_close = True  # nothing need change between two occasions with an interval of 0
    _has_mortality = True  # so that the lengths of the intervals matter
    _maximised = False  # it is the form for maximum likelihood, where that differs
    _options: dict[str, Any]
    _formulas: dict[str, Formula]
    _imputed: dict[str, Formula]  # by covariate
    _priors: dict[str, Any]
    _fixed: dict[str, float]
    # What a joint model supplies: single labels (with ''), and parameters, each with a formula for its cells.
    _given: Mapping[str, str] = MappingProxyType({})

    def __init__(
        self,
        formulas: Mapping[str, Any],
        priors: Priors,
        fixed: Fixed,
        links: ByName = None,
        impute: ByName = None,
        **options: Any,
    ) -> None:
        for name, given in (("priors", priors), ("fixed", fixed)):
            if given is not None and not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
                raise InputError(f"{name} must be a dict whose keys are labels, such as 'p[3]', not {given!r}.")
        for name, value in (fixed or {}).items():
            if not isinstance(value, numbers.Real):
                raise InputError(f"The fixed value of {name} must be one number, not {value!r}.")
        check_distributions(priors or {})
        imputed = _imputation_formulas({} if impute is None else impute, list(formulas))
        if chosen := linking.checked({} if links is None else links, list(formulas)):
            options["links"] = chosen
        if imputed:
            options["impute"] = {name: formula.text for name, formula in imputed.items()}
        self.__dict__.update(
            _imputed=imputed,
            _options=dict(formulas) | options,
            _formulas={name: parse(text, name) for name, text in formulas.items()},
            _priors=dict(priors or {}),
            _fixed={name: float(value) for name, value in (fixed or {}).items()},
        )

    @property
    def formulas(self) -> Mapping[str, str]:
        """Each parameter's formula."""
        return MappingProxyType({name: formula.text for name, formula in self._formulas.items()})

    @property
    def priors(self) -> Mapping[str, Any]:
        """The priors given in place of the defaults."""
        return MappingProxyType(self._priors)

    @property
    def fixed(self) -> Mapping[str, float]:
        """The fixed values."""
        return MappingProxyType(self._fixed)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A model cannot be changed. Make a new {type(self).__name__} instead.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        parts = [f"{name}={value!r}" for name, value in self._shown().items()]
        if self._priors:
            parts.append("priors={" + ", ".join(f"{k!r}: {describe_prior(v)}" for k, v in self._priors.items()) + "}")
        if self._fixed:
            parts.append(f"fixed={self._fixed}")
        text = f"{type(self).__name__}({', '.join(parts)})"
        return f"{text} given {listing(self._given)}" if self._given else text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(repr(self))

    def _identity(self) -> tuple[Any, ...]:
        return repr(self), self._options, self._given, self._maximised

    def _shown(self) -> dict[str, Any]:
        return {name: value for name, value in self._options.items() if value is not None and value != ()}

    def _process(self, study: Study) -> Process:
        """The model's matrices for data with these codes."""
        raise NotImplementedError

    def _bound_process(self, study: Study) -> Process:
        """`_process` under its links, with a key that tells which others can share its compiled code."""
        kind = (type(self).__module__, type(self).__qualname__)
        process, links = self._process(study), self._options.get("links", {})
        parameters = tuple(linking.linked(spec, links.get(spec.name)) for spec in process.parameters)
        parameters = tuple(self._as_given(spec) if self._given.get(spec.name) else spec for spec in parameters)
        others = {name: value for name, value in self._compiled_options().items() if name not in self._formulas}
        shapes = [(spec.name, spec.sizes, spec.at) for spec in parameters]
        return replace(
            process,
            key_without_formulas=repr((kind, others, process.states, process.codes, shapes, self._maximised)),
            parameters=parameters,
            transition=linking.in_continuous_time(process.transition, parameters),
            key=repr((kind, self._compiled_options(), study, dict(self._given), self._maximised)),
        )

    def _as_given(self, spec: Spec) -> Spec:
        return replace(spec, formula=parse(self._given[spec.name], spec.name), given=True, ordered=False)

    def _with_given(self, given: Mapping[str, str]) -> Self:
        """A copy for a joint model that supplies these."""
        changed = copy(self)
        changed.__dict__["_given"] = dict(given)
        return changed

    def _with_variables(self, parameter: str, formula: str, imputed: Mapping[str, Formula]) -> Self:
        """A copy that serves only to lay out a grid: with another formula and imputations, and nothing fixed."""
        changed = copy(self)
        formulas = {
            name: parse(formula, parameter) if name == parameter else own for name, own in self._formulas.items()
        }
        changed.__dict__.update(_formulas=formulas, _imputed=dict(imputed), _fixed={}, _priors={})
        return changed

    def _compiled_options(self) -> dict[str, Any]:
        """The options that shape the compiled code."""
        return self._options

    @property
    def _is_tested(self) -> bool:
        """Whether the contingency tests of live recaptures in an open population apply."""
        return "phi" in self._formulas and "r" not in self._formulas

    def _covariates(self) -> tuple[str, ...]:
        """The individual covariates that its options name."""
        return ()

    def _derived(self, labelled: Mapping[str, Array], states: tuple[str, ...]) -> dict[str, Array]:
        """Quantities that are reported only when asked for by name."""
        return {}

    def _spec(self, name: str, *axes: Axis, **options: Any) -> Spec:
        return Spec(name, self._formulas[name], axes=axes, **options)

    def _survival(self, name: str, *axes: Axis, **options: Any) -> Spec:
        return self._spec(name, *axes, survival=True, closed=1.0, **options)

    def _movement(self, name: str, states: tuple[str, ...], *before: Axis) -> Spec:
        return self._spec(name, *before, {"state": states}, {"to": states}, simplex="state", stays=True)

    def _with(self, **changes: Any) -> Self:
        """A copy with other options, priors or fixed values."""
        return self._rebuild({"priors": self._priors, "fixed": self._fixed} | self._options | changes)

    @classmethod
    def _rebuild(cls, options: Mapping[str, Any]) -> Self:
        """The model with these `_options`, priors and fixed values."""
        return cls(**options)

    def _plain(self) -> dict[str, Any]:
        """The model as data that JSON can hold."""
        priors = {name: to_plain(prior) for name, prior in self._priors.items()}
        plain = {"class": type(self).__name__, "options": self._options, "priors": priors, "fixed": self._fixed}
        return plain | {"given": self._given} if self._given else plain

    @classmethod
    def _from_plain(cls, plain: Mapping[str, Any]) -> Self:
        """The inverse of `_plain`, for the class that it names."""
        priors = {name: from_plain(prior) for name, prior in plain["priors"].items()}
        model = cls._rebuild(plain["options"] | {"priors": priors, "fixed": plain["fixed"]})
        return model._with_given(plain["given"]) if "given" in plain else model

    def _for_values(self, values: Mapping[str, Any]) -> "Model":
        """The equivalent model whose parameters are the ones that these values name."""
        return self

    def _for_simulation(self, values: Mapping[str, Any]) -> tuple["Model", dict[str, Any]]:
        """The model to simulate from, and those of the values that play a part."""
        return self._for_values(values), dict(values.items())

    def _for_mle(self) -> "Model":
        """The model whose likelihood `mle` maximises."""
        return self._with(priors=None)

    def _as_maximised(self) -> Self:
        """A copy in the form for maximum likelihood."""
        changed = self._with(priors=None)
        changed.__dict__["_maximised"] = True
        return changed

    def _simulated_codes(self, states: Sequence[str], count: int) -> tuple[str, ...]:
        """The codes of simulated data, given the states that the values and releases name, or else their number."""
        return ("1",)


class StatesFromData(Model):
    """A model whose states are the codes in the data."""

    def _simulated_codes(self, states: Sequence[str], count: int) -> tuple[str, ...]:
        numbered = tuple(str(k + 1) for k in range(count - len(self._options.get("unobservable", ()))))
        return numbered if set(states) <= set(numbered) else in_order(states)


def _imputation_formulas(impute: Any, parameters: list[str]) -> dict[str, Formula]:
    if not isinstance(impute, Mapping) or not all(isinstance(name, str) for name in impute):
        raise InputError(f"impute must map covariates to formulas, as in {{'sex': '~ 1'}}, not {impute!r}.")
    for name in impute:
        if name in parameters or set(name) & set("[:"):
            raise InputError(f"impute would give {name!r} labels that can be taken for others. Rename that covariate.")
    return {name: parse(text, name) for name, text in impute.items()}


def one_code(study: Study) -> tuple[str, ...]:
    """The code of a model with one kind of encounter: whichever the data use."""
    return study.codes if len(study.codes) == 1 else ("1",)


def state_names(name: str, given: Any) -> tuple[str, ...]:
    """A user's list of states, as labels."""
    given = [given] if isinstance(given, str | numbers.Real) else given
    names = tuple(label(each) for each in given) if hasattr(given, "__iter__") else ("",)
    if len(set(names)) < len(names) or {"", "0", "."} & set(names):
        raise InputError(f"{name} must list distinct names other than 0 and '.', not {given!r}.")
    return names


def transients(values: Mapping[str, Array], new: str = "phi[0]", resident: str = "phi[1+]") -> dict[str, Array]:
    """The share of transients, where survival has two classes by time since marking."""
    return {"transients": 1 - values[new] / values[resident]} if new in values and resident in values else {}
