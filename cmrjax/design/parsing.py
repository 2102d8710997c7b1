"""Parsing formulas into terms. Python's parser reads the text, but nothing in it is ever run."""

import ast
import itertools
import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from cmrjax._errors import InputError, unknown
from cmrjax.design.formulas import Expression, Formula, Random, Term

ARITHMETIC = ("I", "log", "exp", "sqrt", "abs", "scale", "center")
FUNCTIONS = (*ARITHMETIC, "bins", "factor", "C", "bs", "ns")
SPECIAL = ("offset", "select", "s", "ar1", "rw")  # each stands alone as a term
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_TOKEN = re.compile(r"`[^`]+`|[0-9.]+(?:[eE][-+]?[0-9]+)?|[^\W\d][\w.]*")
_MOST_TERMS = 512
_SMOOTH_DF = 9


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


@dataclass
class _Found:
    """What a formula, or a part of one in brackets, holds besides the terms that `_Parser._terms` returns."""

    intercept: bool = True
    named: list[Expression] = field(default_factory=list)
    random: list[Random] = field(default_factory=list)
    offsets: list[Expression] = field(default_factory=list)
    selected: list[Term] = field(default_factory=list)

    @property
    def extras(self) -> int:
        return len(self.random) + len(self.offsets) + len(self.selected)


class _Parser:
    """Names are swapped for placeholders first, so that wing.length, class and `body mass` are all names."""

    def __init__(self, source: str) -> None:
        self.names: list[str] = []
        plain = _TOKEN.sub(self._hide, " ".join(source.split()))
        if odd := re.search(r"[^\w .,+\-*/^:|()=]", plain, re.ASCII):
            raise SyntaxError(f"{odd[0]!r} has no meaning here (put an unusual name in backticks)")
        _check_operators(plain, selects={f"_{k}(" for k, name in enumerate(self.names) if name == "select"})
        self.tree = ast.parse(plain.replace(":", "**").replace("^", "**").replace("||", "&"), mode="eval").body

    def formula(self, text: str) -> Formula:
        found = _Found()
        terms = self._with_intercept(self.tree, found)
        if not terms and not found.random and not found.offsets:
            raise SyntaxError("it has no terms")
        return Formula(
            text=text,
            terms=terms,
            components=tuple(part for part in dict.fromkeys(found.named) if any(part in term for term in terms)),
            random=tuple(dict.fromkeys(found.random)),
            offsets=tuple(found.offsets),
            selected=tuple(term for term in terms if set(term) in map(set, found.selected)),
        )

    def _hide(self, match: re.Match[str]) -> str:
        if match[0][0] in "0123456789.":
            return match[0]
        self.names.append(match[0].strip("`"))
        return f"_{len(self.names) - 1}"

    def _name(self, placeholder: str) -> str:
        if not re.fullmatch(r"_[0-9]+", placeholder):
            raise SyntaxError("two names stand together without an operator")
        return self.names[int(placeholder[1:])]

    def _with_intercept(self, node: ast.expr, found: _Found) -> tuple[Term, ...]:
        terms = sorted(self._terms(node, found), key=len)
        return ((), *terms) if found.intercept else tuple(terms)

    def _terms(self, node: ast.expr, found: _Found) -> list[Term]:
        match node:
            case ast.Constant(0 | 1 as value):
                found.intercept = bool(value)
                return []
            case ast.UnaryOp(ast.USub(), ast.Constant(1)):
                found.intercept = False
                return []
            case ast.BinOp(left, ast.Sub(), ast.Constant(1)):
                terms = self._terms(left, found)
                found.intercept = False
                return terms
            case ast.BinOp(left, ast.Sub(), right):
                terms, dropped = self._terms(left, found), [set(term) for term in self._variables(right, found)]
                return [term for term in terms if set(term) not in dropped]
            case ast.BinOp(left, ast.Add(), right):
                return _distinct(self._terms(left, found) + self._terms(right, found))
            case ast.BinOp(left, ast.Mult() | ast.Pow() as operator, right):
                one, other = self._variables(left, found), self._variables(right, found)
                crossed = [tuple(dict.fromkeys(a + b)) for a in one for b in other]
                return _distinct(crossed if isinstance(operator, ast.Pow) else one + other + crossed)
            case ast.BinOp(left, ast.BitOr() | ast.BitAnd() as bar, right):
                found.random += self._random(left, right, correlated=isinstance(bar, ast.BitOr))
                return []
            case ast.Call(ast.Name(placeholder)) if self._name(placeholder) in SPECIAL:
                return self._special(self._name(placeholder), node, found)
            case ast.Name() | ast.Call():
                found.named.append(self._expression(node, top=True))
                return [(found.named[-1],)]
        raise SyntaxError("terms are joined by +, : and *, and arithmetic goes inside I()")

    def _variables(self, node: ast.expr, found: _Found) -> list[Term]:
        """Terms that are made of variables alone."""
        before = found.extras
        terms = self._terms(node, found)
        if not terms or found.extras > before:
            raise SyntaxError(
                "only variables can be crossed, removed, selected or used as groups; a random effect, offset(), "
                "select() or s() is a term of its own, so add it with +"
            )
        return terms

    def _random(self, left: ast.expr, right: ast.expr, correlated: bool) -> list[Random]:
        tag, inside = "", _Found()
        match left:
            case ast.BinOp(varying, ast.BitOr(), ast.Name() | ast.Constant() as between_bars) if correlated:
                left, tag = varying, self._text(between_bars)
        terms = self._with_intercept(left, inside)
        if not terms or inside.extras:
            raise SyntaxError("a random effect looks like (1 | time), (mass | site) or (1 |y| time)")
        return [
            Random(grouping=grouping, terms=terms, correlated=correlated, tag=tag)
            for grouping in self._groupings(right)
        ]

    def _groupings(self, node: ast.expr) -> list[Term]:
        """region/site stands for region and region:site."""
        match node:
            case ast.BinOp(outer, ast.Div(), inner):
                above = self._groupings(outer)
                return above + [tuple(dict.fromkeys(above[-1] + term)) for term in self._groupings(inner)]
        return self._variables(node, _Found())

    def _special(self, function: str, call: ast.Call, found: _Found) -> list[Term]:
        if function == "s":
            return self._smooth(call, found)
        if len(call.args) != 1 or call.keywords:
            example = {"offset": "log(effort)", "select": "a + b + c"}.get(function, "time")
            raise SyntaxError(f"{function}() takes one argument, as in {function}({example})")
        if function == "select":
            terms = self._variables(call.args[0], found)
            found.selected += terms
            return terms
        argument = self._expression(call.args[0], top=function != "offset")
        if function == "offset":
            found.offsets.append(argument)
        else:
            found.random.append(Random(grouping=(argument,), kind="ar1" if function == "ar1" else "rw"))
        return []

    def _smooth(self, call: ast.Call, found: _Found) -> list[Term]:
        """A penalised spline is a straight line, which is a fixed term, and random departures from it."""
        arguments = [self._expression(argument) for argument in call.args]
        options = {self._name(word.arg or ""): self._expression(word.value).number for word in call.keywords}
        df = options.pop("df", _SMOOTH_DF)
        if len(arguments) != 1 or not arguments[0].variables or options or df not in range(2, 101):
            raise SyntaxError("s() takes one variable and a whole df from 2 to 100, as in s(Age) or s(mass, df=5)")
        basis = Expression(text=self._text(call), function="s", arguments=(arguments[0],), options=(("df", df or 0),))
        found.random.append(Random(grouping=(basis,), kind="s"))
        found.named.append(arguments[0])
        return [(arguments[0],)]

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
                if function in SPECIAL:
                    raise SyntaxError(f"{function}() is a term of its own, so add it with +")
                if function not in (FUNCTIONS if top else ARITHMETIC):
                    raise unknown("function", function, (*FUNCTIONS, *SPECIAL) if top else ARITHMETIC, " in a formula")
                options = [(self._name(word.arg or ""), self._expression(word.value).number) for word in keywords]
                return _call(self._text(node), function, tuple(map(self._expression, arguments)), options)
        raise SyntaxError("a function takes variables, numbers and + - * / **")

    def _text(self, node: ast.expr) -> str:
        return re.sub(r"_[0-9]+", lambda match: self._name(match[0]), ast.unparse(node).replace(" ** ", "**"))


def _check_operators(plain: str, selects: set[str]) -> None:
    """Python has no operator that binds as tightly as the colon, so it is parsed as a power. Keep the two apart."""
    in_function = [False]
    for token in re.findall(r"\w*\(|[):^|]|\*\*", plain.replace(" ", "")):
        if token.endswith("("):
            in_function.append(in_function[-1] or token not in ("(", *selects))
        elif token == ")":
            in_function = in_function[:-1] or [False]
        elif token == "|":
            if len(in_function) == 1 and plain.split("|")[0].strip() != "1":
                raise SyntaxError("put a random effect in brackets, as in sex + (1 | time)")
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
