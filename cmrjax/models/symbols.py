"""Arithmetic that records itself, so that a user's matrices become plain data.

A traced entry is a number, a parameter `("value", name, *index)`, or `(operator, *operands)`. Unlike a function, that
can be compared, pickled, sent to a cluster and stored in a file that holds no code.
"""

import numbers
import operator
from collections.abc import Callable, Iterator
from typing import Any

from cmrjax._arrays import Array, ratio, xp
from cmrjax._errors import InputError, unknown

Node = float | tuple[Any, ...]
_OPERATORS: dict[str, Callable[..., Array]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "ratio": ratio,
    "exp": lambda x: xp(x).exp(x),
    "log": lambda x: xp(x).log(x),
    "sqrt": lambda x: xp(x).sqrt(x),
}


def node_of(value: Any) -> Node:
    """The record of a symbol or a number."""
    if isinstance(value, Symbol):
        return value.node
    if isinstance(value, numbers.Real):
        return float(value)
    raise TypeError(f"{value!r} is not a number")


def combine(name: str, *operands: Node) -> Node:
    """Record an operation, keeping structural zeros and ones visible."""
    if all(isinstance(each, float) for each in operands):
        return float(_OPERATORS[name](*operands))
    left, right = operands[0], operands[-1]
    if (name == "*" and 0.0 in operands) or (name in ("/", "ratio") and left == 0.0):
        return 0.0
    if (name, right) in (("+", 0.0), ("-", 0.0), ("*", 1.0), ("/", 1.0)):
        return left
    return right if (name, left) in (("+", 0.0), ("*", 1.0)) else (name, *operands)


def _binary(name: str, reflected: bool = False) -> Callable[["Symbol", Any], Any]:
    def method(self: "Symbol", other: Any) -> Any:
        if not isinstance(other, Symbol | numbers.Real):
            return NotImplemented
        return Symbol(combine(name, *(node_of(other), self.node)[:: 1 if reflected else -1]))

    return method


class Symbol:
    """Stands for a parameter's value, or for arithmetic on such values."""

    def __init__(self, node: Node) -> None:
        self.node = node

    __add__, __radd__ = _binary("+"), _binary("+", True)
    __sub__, __rsub__ = _binary("-"), _binary("-", True)
    __mul__, __rmul__ = _binary("*"), _binary("*", True)
    __truediv__, __rtruediv__ = _binary("/"), _binary("/", True)
    __pow__, __rpow__ = _binary("**"), _binary("**", True)

    def __neg__(self) -> "Symbol":
        return Symbol(combine("-", 0.0, self.node))

    def __bool__(self) -> bool:
        raise TypeError("a matrix cannot branch on a parameter's value")

    def __eq__(self, other: object) -> bool:
        return bool(self)

    # NumPy's functions of the same names call these.
    def exp(self) -> "Symbol":
        return Symbol(combine("exp", self.node))

    def log(self) -> "Symbol":
        return Symbol(combine("log", self.node))

    def sqrt(self) -> "Symbol":
        return Symbol(combine("sqrt", self.node))


class ByState:
    """A parameter with a value per state, or per pair of states, looked up by name or position."""

    def __init__(self, name: str, states: tuple[str, ...], depth: int, index: tuple[int, ...] = ()) -> None:
        self.name, self.states, self.depth, self.index = name, states, depth, index

    def __len__(self) -> int:
        return len(self.states)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            return self[key[0]][key[1]] if len(key) == 2 else self[key[0]]
        if key not in self.states and key not in range(len(self)):
            raise unknown("state", key, self.states, f" of {self.name}")
        index = (*self.index, self.states.index(key) if isinstance(key, str) else int(key))
        if len(index) == self.depth:
            return Symbol(("value", self.name, *index))
        return ByState(self.name, self.states, self.depth, index)


def evaluate(node: Node, values: Any, memo: dict[Node, Array]) -> Array:
    """Compute a record from an object whose attributes are the parameters."""
    if isinstance(node, float):
        return node
    if node not in memo:
        if node[0] == "value":
            memo[node] = vars(values)[node[1]][node[2:]]
        elif node[0] in _OPERATORS:
            memo[node] = _OPERATORS[node[0]](*(evaluate(each, values, memo) for each in node[1:]))
        else:
            raise InputError(f"{node[0]!r} is not an operation that a matrix can hold.")
    return memo[node]


def names_in(node: Any) -> set[str]:
    """The parameters in a record, or in nested tuples of records."""
    if not isinstance(node, tuple):
        return set()
    return {node[1]} if node[:1] == ("value",) else set().union(*map(names_in, node))


def frozen(plain: Any) -> Any:
    """Records read back from JSON, whose lists become tuples again."""
    return tuple(map(frozen, plain)) if isinstance(plain, list | tuple) else plain
