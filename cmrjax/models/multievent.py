"""Multievent models that users write themselves."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from functools import reduce
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from cmrjax._errors import InputError, listing, unknown
from cmrjax.data import limits
from cmrjax.data.factors import label
from cmrjax.design.grid import Spec
from cmrjax.design.parsing import parse
from cmrjax.frames.first_capture import FirstCapture
from cmrjax.likelihoods.matrices import matrix
from cmrjax.models.base import Build, ByName, Fixed, Model, Priors, Process, Study, state_names
from cmrjax.models.symbols import ByState, Node, Symbol, combine, evaluate, frozen, names_in, node_of

_KINDS = ("probability", "survival", "shares", "movement")
Table = tuple[tuple[Node, ...], ...]


@dataclass(frozen=True)
class Parameter:
    """A parameter of a `Multievent` model that needs more than a formula.

    Parameters
    ----------
    formula : str
    kind : {'probability', 'survival', 'shares', 'movement'}
        A 'survival' is raised to the power of each interval. 'shares' is a vector over `states` that sums to 1, and
        'movement' a matrix whose rows do.
    states : sequence, optional
        The levels of `state` (and `to`) in its formula. Needed for 'shares' and 'movement'.
    at : {'interval', 'occasion'}, optional
        Whether it takes the time and age of an interval's start, or of the occasion at its end. By default, those
        used in the transition alone belong to the interval.
    """

    formula: str = "~ 1"
    _: KW_ONLY
    kind: str = "probability"
    states: Sequence[Any] | None = None
    at: str | None = None

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise unknown("kind", self.kind, _KINDS)
        if self.at not in (None, "interval", "occasion"):
            raise unknown("timing", self.at, ("interval", "occasion"))
        if self.states is not None:
            object.__setattr__(self, "states", state_names("states", self.states))
        elif self.kind in ("shares", "movement"):
            raise InputError(f"A Parameter of kind {self.kind!r} needs states=, the states over which it sums to 1.")


class Multievent(Model):
    """A model of your own states, events and matrices.

    Each matrix is a function whose arguments are named after parameters, and which returns a list of rows, one per
    state. It may use arithmetic and NumPy. A parameter whose formula names `state` is indexed by state, as in
    ``phi["infected"]``.

    Parameters
    ----------
    states : sequence of str
        All the states, dead included.
    events : sequence
        The codes in the data, with 0 for not seen, in the order of the observation matrix's columns.
    parameters : mapping
        Each parameter's formula, or a `Parameter`.
    transition, observation : callable
        States by states, and states by events.
    initial : callable, optional
        The state at first capture. Without it, the first event must reveal the state, and is conditioned on.
    assignment : callable, optional
        States by events at first capture. By default, the observation matrix given that the animal is seen.
    """

    def __init__(
        self,
        *,
        states: Sequence[str],
        events: Sequence[Any],
        parameters: Mapping[str, str | Parameter],
        transition: Callable[..., Any],
        observation: Callable[..., Any],
        initial: Callable[..., Any] | None = None,
        assignment: Callable[..., Any] | None = None,
        priors: Priors = None,
        fixed: Fixed = None,
        links: ByName = None,
        impute: ByName = None,
    ) -> None:
        names, codes = state_names("states", states), tuple(map(label, events))
        limits.check("states", len(names))
        if codes.count("0") != 1 or len(set(codes)) < max(len(codes), 2) or "." in codes:
            raise InputError(f"events must list distinct codes, among them 0 for not seen, not {events!r}.")
        if assignment is not None and initial is None:
            raise InputError("An assignment matrix needs initial=, the probability of each state at first capture.")
        declared = _declared(parameters, names)
        tracer = _Tracer(names, declared)
        see, blank = tracer.table("observation", observation, codes), codes.index("0")
        move = tracer.table("transition", transition, names)
        if initial is None:
            first = _revealed(see, names, codes)
        else:
            start = tracer.table("initial", initial, names)[0]
            given = see if assignment is None else tracer.table("assignment", assignment, codes)
            first = tuple(
                _first_row(name, share, row, blank, assignment is None)
                for name, share, row in zip(names, start, given, strict=True)
            )
        if unused := set(declared) - names_in((move, see, first)):
            raise InputError(f"No matrix uses the parameter(s) {listing(sorted(unused))}. Use or remove them.")
        plain = {name: asdict(parameter) for name, parameter in declared.items()}
        options = {"states": names, "events": codes, "parameters": plain, "joint": initial is not None}
        tables = {"transition": move, "observation": see, "first": first}
        self._setup(options | tables | {"priors": priors, "fixed": fixed, "links": links, "impute": impute})

    def _setup(self, options: dict[str, Any]) -> None:
        common = {name: options.pop(name, None) for name in ("priors", "fixed", "links", "impute")}
        super().__init__({name: own["formula"] for name, own in options["parameters"].items()}, **common)
        given = {name: self._options[name] for name in common if name in self._options}
        plain = {name: {k: frozen(v) for k, v in own.items()} for name, own in options.pop("parameters").items()}
        self.__dict__["_options"] = (
            {name: frozen(value) for name, value in options.items()} | {"parameters": plain} | given
        )

    @classmethod
    def _rebuild(cls, options: Mapping[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._setup(dict(options))
        return model

    @property
    def _is_tested(self) -> bool:
        return "recovered" not in self._options["states"]

    def _shown(self) -> dict[str, Any]:
        shown = {name: self._options[name] for name in ("states", "events")} | {"parameters": dict(self.formulas)}
        return shown | {name: self._options[name] for name in ("links", "impute") if name in self._options}

    def _process(self, study: Study) -> Process:
        states, events, move, see, first = map(
            self._options.get, ("states", "events", "transition", "observation", "first")
        )
        assert states and events and move and see and first
        seen = [k for k, code in enumerate(events) if code != "0"]
        ends = [
            k
            for k in range(len(states))
            if move[k][k] == 1 and not any(row[k][e] for row in (see, first) for e in seen)
        ]
        living = [k for k in range(len(states)) if k not in ends[-1:]]

        def build(table: Table, columns: list[int]) -> Build:
            def function(values: Any) -> Any:
                memo: dict[Node, Any] = {}
                return matrix([[evaluate(table[row][column], values, memo) for column in columns] for row in living])

            return function

        return Process(
            states=tuple(states[k] for k in living),
            codes=tuple(events[k] for k in seen),
            parameters=tuple(self._declare(name, **own) for name, own in self._options["parameters"].items()),
            transition=build(move, living),
            observation=build(see, seen),
            first=build(first, seen),
            frame=FirstCapture(models_first_code=self._options["joint"]),
            dead=states[ends[-1]] if ends else None,
        )

    def _declare(self, name: str, formula: str, kind: str, states: tuple[str, ...] | None, at: str | None) -> Spec:
        early, seen = (name in names_in(self._options[table]) for table in ("first", "observation"))
        if early and (at == "interval" or kind in ("survival", "movement")):
            raise InputError(f"{name} is used at first capture, so it cannot belong to an interval.")
        timing = "occasion" if early else "recapture" if at == "occasion" or (seen and at is None) else "interval"
        axes = [] if states is None else [{"state": states}]
        if kind == "movement":
            return self._movement(name, states or ())
        if kind == "survival":
            return self._survival(name, *axes, at=timing)
        return self._spec(name, *axes, at=timing, simplex="state" if kind == "shares" else "")


def _declared(parameters: Any, states: tuple[str, ...]) -> dict[str, Parameter]:
    if not isinstance(parameters, Mapping) or not all(isinstance(n, str) and n.isidentifier() for n in parameters):
        raise InputError("parameters must map Python names to formulas, as in {'phi': '~ 1', 'p': '~ time'}.")
    declared = {}
    for name, given in parameters.items():
        own = given if isinstance(given, Parameter) else Parameter(given)
        variables = parse(own.formula, name).variables
        if "to" in variables and own.kind != "movement":
            raise InputError(
                f"{name} names 'to', so declare it as Parameter({own.formula!r}, kind='movement', states=[...])."
            )
        by_state = own.states or (states if "state" in variables else None)
        declared[name] = Parameter(own.formula, kind=own.kind, states=by_state, at=own.at)
    return declared


class _Tracer:
    """Runs the user's functions on symbols, and checks the result at random values."""

    def __init__(self, states: tuple[str, ...], parameters: Mapping[str, Parameter]) -> None:
        self.states, self.symbols, self.trial = states, dict[str, Any](), SimpleNamespace()
        rng = np.random.default_rng(0)
        for name, own in parameters.items():
            levels = tuple(own.states or ())
            depth = bool(levels) + (own.kind == "movement")
            self.symbols[name] = ByState(name, levels, depth) if depth else Symbol(("value", name))
            values = rng.uniform(0.01, 0.99, (len(levels),) * depth + (50,))
            setattr(self.trial, name, values / values.sum(-2, keepdims=True) if own.kind in _KINDS[2:] else values)

    def table(self, title: str, function: Any, columns: tuple[str, ...]) -> Table:
        rows = self._call(title, function)
        rows, names = ([rows], ["first capture"]) if title == "initial" else (rows, list(self.states))
        if not hasattr(rows, "__len__") or len(rows) != len(names):
            found = len(rows) if hasattr(rows, "__len__") else "none"
            raise InputError(f"{title} must return a row for each state ({listing(names)}), but returns {found}.")
        return tuple(
            self._row(f"In {title}, the row for {name!r}", row, columns) for name, row in zip(names, rows, strict=True)
        )

    def _call(self, title: str, function: Any) -> Any:
        if not callable(function):
            return function
        wanted = [
            name
            for name, own in inspect.signature(function).parameters.items()
            if own.default is own.empty or name in self.symbols
        ]
        for name in (name for name in wanted if name not in self.symbols):
            raise unknown("parameter", name, self.symbols, f" among the arguments of {title}")
        try:
            return function(**{name: self.symbols[name] for name in wanted})
        except InputError:
            raise
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            raise InputError(
                f"{title} failed: {error}. Build it from lists, arithmetic and numpy (not jax.numpy or math). Index a "
                "parameter by state if, and only if, its formula names state or it has states=."
            ) from error

    def _row(self, place: str, row: Any, columns: tuple[str, ...]) -> tuple[Node, ...]:
        if not hasattr(row, "__len__") or len(row) != len(columns):
            found = len(row) if hasattr(row, "__len__") else 1
            raise InputError(f"{place} has {found} entries, but needs one for each of: {listing(columns)}.")
        try:
            nodes = tuple(node_of(entry) for entry in row)
        except TypeError:
            raise InputError(f"{place} holds something other than single numbers. Index parameters by state.") from None
        values = np.array(np.broadcast_arrays(np.zeros(50), *(evaluate(node, self.trial, {}) for node in nodes)))
        if not abs((total := values.sum(0)[abs(values.sum(0) - 1).argmax()]) - 1) < 1e-9:
            raise InputError(f"{place} must sum to 1, but at some parameter values sums to {total:.4g}.")
        if (values < -1e-9).any():
            raise InputError(f"{place} can go negative. For probabilities that sum to 1, use Parameter(kind='shares').")
        return nodes


def _revealed(see: Table, states: tuple[str, ...], codes: tuple[str, ...]) -> Table:
    for k, code in enumerate(codes):
        if code != "0" and len(shown := [name for name, row in zip(states, see, strict=True) if row[k]]) > 1:
            raise InputError(f"The event {code!r} can come from {listing(shown)}, so the model needs initial=.")
    return tuple(
        tuple(float(bool(entry) and code != "0") for entry, code in zip(row, codes, strict=True)) for row in see
    )


def _first_row(state: str, share: Node, row: tuple[Node, ...], blank: int, given_seen: bool) -> tuple[Node, ...]:
    seen = reduce(lambda a, b: combine("+", a, b), row[:blank] + row[blank + 1 :])
    if share and (not seen or (row[blank] and not given_seen)):
        raise InputError(f"An animal can be {state!r} at first capture, yet be not seen then. It must give an event.")
    row = tuple(
        0.0 if k == blank else (1.0 if entry == seen else combine("ratio", entry, seen)) if given_seen else entry
        for k, entry in enumerate(row)
    )
    return tuple(combine("*", share, entry) for entry in row)
