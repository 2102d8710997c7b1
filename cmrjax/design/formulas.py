"""Parsing formulas into terms. Python's parser reads the text, but nothing in it is ever run."""

import ast
import itertools
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from cmrjax._errors import InputError, unknown

ARITHMETIC = ("I", "log", "exp", "sqrt", "abs", "scale", "center")
FUNCTIONS = (*ARITHMETIC, "bins", "factor", "C", "bs", "ns")
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_TOKEN = re.compile(r"`[^`]+`|[0-9.]+(?:[eE][-+]?[0-9]+)?|[^\W\d][\w.]*")
_MOST_TERMS = 512


@dataclass(frozen=True)
class Expression:
    """A variable (no `function`), a number, or a function or operator applied to expressions."""

    text: str
    function: str = ""
    arguments: tuple["Expression", ...] = ()
    options: tuple[tuple[str, float], ...] = ()
    number: float | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that it reads."""
        if not self.function and self.number is None:
            return (self.text,)
        return tuple(name for argument in self.arguments for name in argument.variables)


Term = tuple[Expression, ...]
INDIVIDUAL: Term = (Expression("id"),)


@dataclass(frozen=True)
class Formula:
    """Fixed terms, the intercept being the empty one, and the groupings of random intercepts."""

    text: str
    terms: tuple[Term, ...]
    random: tuple[Term, ...]
    components: tuple[Expression, ...]  # of the fixed terms, in the order they are named

    @property
    def variables(self) -> tuple[str, ...]:
        """Every variable named, once."""
        parts = [*self.components, *itertools.chain(*self.random)]
        return tuple(dict.fromkeys(name for part in parts for name in part.variables))


def term_name(term: Term) -> str:
    """A term as it is written."""
    return ":".join(part.text for part in term)


def parse(text: Any, parameter: str) -> Formula:
    """Parse the formula of `parameter`."""
    if not isinstance(text, str):
        raise InputError(
            f"The formula for {parameter} must be text such as '~ time', not {text!r}. "
            f"To hold it at a value, use fixed={{'{parameter}': ...}}."
        )
    return _parse(text, parameter)


@lru_cache(maxsize=512)
def _parse(text: str, parameter: str) -> Formula:
    left, _, right = text.rpartition("~")
    try:
        if left.strip() not in ("", parameter):
            raise SyntaxError(f"only {parameter} may stand before the ~")
        return _Parser(right).formula(text)
    except (SyntaxError, RecursionError, MemoryError, OverflowError) as error:
        raise InputError(
            f"The formula for {parameter}, {text[:200]!r}, cannot be read: {getattr(error, 'msg', 'it is too long')}. "
            "A formula looks like '~ sex * time + bins(Age, 0, 1) + (1 | site)'."
        ) from None


class _Parser:
    """Names are swapped for placeholders first, so that wing.length, class and `body mass` are all names."""

    def __init__(self, source: str) -> None:
        self.names: list[str] = []
        self.random: list[Term] = []
        self.named: list[Expression] = []
        self.intercept = True
        plain = _TOKEN.sub(self._hide, " ".join(source.split()))
        if odd := re.search(r"[^\w .,+\-*/^:|()=]", plain, re.ASCII):
            raise SyntaxError(f"{odd[0]!r} has no meaning here (put an unusual name in backticks)")
        _check_operators(plain)
        self.tree = ast.parse(plain.replace(":", "**").replace("^", "**"), mode="eval").body

    def formula(self, text: str) -> Formula:
        terms = sorted(self._terms(self.tree), key=len)
        terms = [(), *terms] if self.intercept else terms
        if not terms and not self.random:
            raise SyntaxError("it has no terms")
        components = [part for part in dict.fromkeys(self.named) if any(part in term for term in terms)]
        random = tuple(dict.fromkeys(self.random))
        return Formula(text=text, terms=tuple(terms), random=random, components=tuple(components))

    def _hide(self, match: re.Match[str]) -> str:
        if match[0][0] in "0123456789.":
            return match[0]
        self.names.append(match[0].strip("`"))
        return f"_{len(self.names) - 1}"

    def _name(self, placeholder: str) -> str:
        if not re.fullmatch(r"_[0-9]+", placeholder):
            raise SyntaxError("two names stand together without an operator")
        return self.names[int(placeholder[1:])]

    def _terms(self, node: ast.expr) -> list[Term]:
        match node:
            case ast.Constant(0 | 1 as value):
                self.intercept = bool(value)
                return []
            case ast.UnaryOp(ast.USub(), ast.Constant(1)):
                self.intercept = False
                return []
            case ast.BinOp(left, ast.Sub(), ast.Constant(1)):
                terms = self._terms(left)
                self.intercept = False
                return terms
            case ast.BinOp(left, ast.Sub(), right):
                terms, dropped = self._terms(left), [set(term) for term in self._terms(right)]
                return [term for term in terms if set(term) not in dropped]
            case ast.BinOp(left, ast.Add(), right):
                return _distinct(self._terms(left) + self._terms(right))
            case ast.BinOp(left, ast.Mult() | ast.Pow() as operator, right):
                effects = len(self.random)
                one, other = self._terms(left), self._terms(right)
                if not one or not other or len(self.random) > effects:
                    raise SyntaxError("only variables can be crossed with : or *")
                crossed = [tuple(dict.fromkeys(a + b)) for a in one for b in other]
                return _distinct(crossed if isinstance(operator, ast.Pow) else one + other + crossed)
            case ast.BinOp(ast.Constant(1), ast.BitOr(), right):
                named = len(self.named)
                self.random += self._terms(right)
                del self.named[named:]
                return []
            case ast.BinOp(_, ast.BitOr(), _):
                raise SyntaxError("a random effect is an intercept in brackets, as in (1 | time)")
            case ast.Name() | ast.Call():
                self.named.append(self._expression(node, top=True))
                return [(self.named[-1],)]
        raise SyntaxError("terms are joined by +, : and *, and arithmetic goes inside I()")

    def _expression(self, node: ast.expr, top: bool = False) -> Expression:
        match node:
            case ast.Name(placeholder):
                return Expression(self._name(placeholder))
            case ast.Constant(int() | float() as value):
                return Expression(f"{value:.10g}", number=float(value))
            case ast.UnaryOp(ast.USub(), operand):
                inner = self._expression(operand)
                if inner.number is not None:
                    return Expression(f"-{inner.text}", number=-inner.number)
                return Expression(self._text(node), "-", (Expression("0", number=0.0), inner))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                parts = (self._expression(left), self._expression(right))
                return Expression(self._text(node), _OPERATORS[type(operator)], parts)
            case ast.Call(ast.Name(placeholder), arguments, keywords):
                function = self._name(placeholder)
                if function not in (FUNCTIONS if top else ARITHMETIC):
                    raise unknown("function", function, FUNCTIONS if top else ARITHMETIC, " in a formula")
                options = [(self._name(word.arg or ""), self._expression(word.value).number) for word in keywords]
                return _call(self._text(node), function, tuple(map(self._expression, arguments)), options)
        raise SyntaxError("a function takes variables, numbers and + - * / **")

    def _text(self, node: ast.expr) -> str:
        return re.sub(r"_[0-9]+", lambda match: self._name(match[0]), ast.unparse(node).replace(" ** ", "**"))


def _check_operators(plain: str) -> None:
    """Python has no operator that binds as tightly as the colon, so it is parsed as a power. Keep the two apart."""
    in_function = [False]
    for token in re.findall(r"\w\s*\(|[():^]|\*\*", plain):
        if token.endswith("("):
            in_function.append(in_function[-1] or token != "(")
        elif token == ")":
            in_function = in_function[:-1] or [False]
        elif token == ":" and in_function[-1]:
            raise SyntaxError("a colon crosses terms, and has no meaning inside a function; for a product write *")
        elif token != ":" and not in_function[-1]:
            raise SyntaxError("write a power inside I(), as in I(mass**2), and an interaction as a:b")


def _call(text: str, function: str, arguments: tuple[Expression, ...], options: list[Any]) -> Expression:
    numbers: list[Any] = [argument.number for argument in arguments[1:]]
    if not arguments or not arguments[0].variables or None in numbers or any(value is None for _, value in options):
        raise SyntaxError(f"{function}() takes a variable first, and then only numbers")
    if function in ("bs", "ns"):
        return Expression(
            text=text, function=function, arguments=arguments[:1], options=_spline(function, numbers, options)
        )
    if function == "bins":
        if options or not numbers or any(start >= later for start, later in itertools.pairwise(numbers)):
            raise SyntaxError("bins() takes the start of each class in ascending order, as in bins(Age, 0, 1, 3)")
    elif numbers or options:
        raise SyntaxError(f"{function}() takes one argument")
    return Expression(text=text, function=function, arguments=arguments)


def _spline(function: str, numbers: list[float], options: list[Any]) -> tuple[tuple[str, float], ...]:
    allowed = ("df", "degree") if function == "bs" else ("df",)
    given = dict(zip(allowed, numbers, strict=False)) | dict(options)
    degree, df = given.get("degree", 3 if function == "bs" else 1), given.get("df", 4)
    understood = set(given) <= set(allowed) and len(numbers) <= 1
    if not understood or degree not in range(1, 6) or df not in range(int(degree), 101):
        raise SyntaxError(f"{function}() takes a whole df, from its degree to 100, as in {function}(mass, df=4)")
    return (("df", df), ("degree", degree))


def _distinct(terms: list[Term]) -> list[Term]:
    found: dict[frozenset[Expression], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    if len(found) > _MOST_TERMS:
        raise SyntaxError(f"it expands to more than {_MOST_TERMS} terms")
    return list(found.values())
