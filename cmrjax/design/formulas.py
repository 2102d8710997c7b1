"""What a formula holds, once it has been parsed."""

from dataclasses import dataclass
from typing import Literal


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
class Random:
    """Random effects: `(terms | grouping)`, or `ar1`, `rw` or `s` of the grouping."""

    grouping: Term
    kind: Literal["independent", "ar1", "rw", "s"] = "independent"  # how the levels relate to each other
    terms: tuple[Term, ...] = ((),)  # that vary by level; the intercept is the empty one
    correlated: bool = True  # the terms, within a level
    tag: str = ""  # effects with the same tag are correlated between formulas

    @property
    def name(self) -> str:
        """What the labels call it."""
        return f"s({self.grouping[0].arguments[0].text})" if self.kind == "s" else term_name(self.grouping)

    @property
    def of_animals(self) -> bool:
        """Whether each animal has its own, which is integrated out."""
        return self.grouping == INDIVIDUAL


@dataclass(frozen=True)
class Formula:
    """Fixed terms, the intercept being the empty one, and what is added to them."""

    text: str
    terms: tuple[Term, ...]
    components: tuple[Expression, ...]  # of the fixed terms, in the order they are named
    random: tuple[Random, ...] = ()
    offsets: tuple[Expression, ...] = ()
    selected: tuple[Term, ...] = ()  # the terms in select()

    @property
    def predictors(self) -> tuple[Expression, ...]:
        """Every expression but the groupings."""
        varying = [part for random in self.random for term in random.terms for part in term]
        smoothed = [random.grouping[0] for random in self.random if random.kind == "s"]
        return tuple(dict.fromkeys([*self.components, *self.offsets, *varying, *smoothed]))

    @property
    def groupings(self) -> tuple[Expression, ...]:
        """The expressions whose levels have random effects."""
        return tuple(dict.fromkeys(part for random in self.random if random.kind != "s" for part in random.grouping))

    @property
    def variables(self) -> tuple[str, ...]:
        """Every variable named, once."""
        return tuple(dict.fromkeys(name for part in (*self.predictors, *self.groupings) for name in part.variables))

    @property
    def is_plain(self) -> bool:
        """Whether the fixed terms are all there is."""
        return not (self.random or self.offsets or self.selected)


def term_name(term: Term) -> str:
    """A term as it is written."""
    return ":".join(part.text for part in term)


def parameter_of(label: str) -> str:
    """The parameter that a label belongs to. Users give labels as text, so this is the one place that reads one."""
    return label.split("[")[0].split(":")[0]
