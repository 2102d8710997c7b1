"""A number that changes with time, and is known only at some occasions (Bonner & Schwarz 2006).

    x[t] = mean(x[t - 1], ...) + sd * noise[t]

Where x[t] is missing, `noise[t]` is a standard normal that is sampled with the parameters. Where it is known, its
density joins the likelihood. Predictors must be polynomials in x, so that a few fixed grids give them at any value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmrjax._arrays import Array, Gather, pytree, scan, static, xp
from cmrjax._axes import NODE, UNIT, after_missed, at_time, with_node_axis
from cmrjax._errors import InputError
from cmrjax.binding.missing.covariates import PREVIOUS, Covariate, first_name
from cmrjax.data.factors import raw
from cmrjax.data.pooling import Pool
from cmrjax.design.design import Design
from cmrjax.design.formulas import Expression, Formula
from cmrjax.design.predictor import Linear
from cmrjax.design.regression import Regression

_HIGHEST_POWER = 3
_TIMES = {"interval": slice(-1), "recapture": slice(1, None)}
Values = Mapping[str, Array]  # (label, draw), by parameter


class Record(NamedTuple):
    """What the data hold of a changing number, as (occasion, unit). Each unit is one animal."""

    values: np.ndarray  # with the mean wherever there is none
    known: np.ndarray
    latent: np.ndarray  # the position of its noise, or -1
    first: np.ndarray

    @classmethod
    def of(cls, pool: Pool, covariate: Covariate) -> "Record":
        """Values count from first capture until any removal."""
        values, time = raw(pool.units.covariates[covariate.name]), np.arange(pool.n_occasions)[:, None]
        history = np.argsort(pool.unit)
        followed = (time >= pool.first[history]) & ~(pool.removed[history] & (time > pool.last[history]))
        known = followed & np.isfinite(values)
        sampled = followed & ~known
        if (shared := sampled.any(0) & (pool.weight[history] != 1)).any():
            raise InputError(
                f"{pool.name(pool.units.row[shared.argmax()]).capitalize()} has a frequency other than 1, but each "
                f"animal's {covariate.name} takes its own course. Give every animal a row."
            )
        return cls(
            values=np.where(known, values, covariate.mean),
            known=known,
            latent=np.where(sampled, np.cumsum(sampled.T).reshape(sampled.T.shape).T - 1, -1),
            first=time == pool.first[history],
        )

    def at_units(self, units: np.ndarray) -> "Record":
        """The record of each of these units."""
        return Record(*(array[:, units] for array in self))

    @property
    def later(self) -> np.ndarray:
        """Where the formula applies."""
        return (self.known | (self.latent >= 0)) & ~self.first

    @property
    def lacks_first(self) -> bool:
        """Whether it is missing at some first capture."""
        return bool((self.first & ~self.known).any())


@pytree
class Polynomial:
    """A regression's predictor as a polynomial in x, from its grids at x = mean, mean + sd, and so on."""

    fillers: tuple[Linear, ...]
    mean: Array
    sd: Array

    @classmethod
    def of(cls, layout: Regression, variable: str, covariate: Covariate) -> "Polynomial":
        """The regression as a function of one of its variables."""
        grid, ones = layout.grid, (1,) * layout.grid.used.ndim
        others = {name: grid.variables[name] for name in grid.spec.formula.variables if name != "id"}
        fillers = []
        for step in range(degree(grid.spec.formula, variable) + 1):
            variables = others | {variable: np.full(ones, covariate.mean + step * covariate.sd)}
            fillers.append(layout.filler(replace(grid, variables=variables, used=np.zeros(ones, bool))))
        return cls(fillers=tuple(fillers), mean=np.array(covariate.mean), sd=np.array(covariate.sd))

    def knots(self, values: Array, nodes: Array = None) -> list[Array]:
        """The predictor on each of the grids."""
        return [filler.predictor(values, nodes) for filler in self.fillers]

    def through(self, knots: Sequence[Array], x: Array) -> Array:
        """The predictor at x, by Lagrange's formula."""
        steps, total = (x - self.mean) / self.sd, 0.0
        for step, term in enumerate(knots):
            for other in (other for other in range(len(knots)) if other != step):
                term = term * ((steps - other) / (step - other))
            total = total + term
        return total


@pytree
class Changing:
    """The compiled model. Arrays are (occasion, 1, unit)."""

    mean: Polynomial
    values: Array
    known: Array
    first: Array
    counted: Array  # known, and with a density
    noise: Gather | None
    users: dict[str, Polynomial]  # the parameters whose formulas name it
    name: str = static()
    sd: int = static()  # its row among the values
    timing: tuple[tuple[str, str], ...] = static()  # each user's `at`

    @classmethod
    def of(cls, covariate: Covariate, record: Record, design: Design) -> "Changing":
        """The model, given the design that holds its labels."""
        name, layout = covariate.name, design.layout(covariate.name)
        if not isinstance(layout, Regression):
            raise InputError(f"No animal is followed past its first capture, so nothing shows how {name} changes.")
        users = [each for each in design.layouts if isinstance(each, Regression)]
        users = [each for each in users if name in each.grid.spec.formula.variables]
        latent = layout.grid.spec.latent
        return cls(
            mean=Polynomial.of(layout, PREVIOUS, covariate),
            values=with_node_axis(record.values),
            known=with_node_axis(record.latent < 0),
            first=with_node_axis(record.first),
            counted=with_node_axis(record.known & (record.lacks_first | ~record.first)),
            noise=Gather.of(record.latent, latent) if latent else None,
            users={each.name: Polynomial.of(each, name, covariate) for each in users},
            name=name,
            sd=layout.labels.index(f"{name}:sd"),
            timing=tuple((each.name, each.grid.spec.at) for each in users),
        )

    def course(self, values: Values) -> tuple[Array, Array]:
        """The number at each (occasion, draw, unit), and the log density of its known values, (draw, unit)."""
        own = values[self.name]
        numpy, shape = xp(own), (own.shape[1], self.values.shape[UNIT])
        at_first = values.get(first_name(self.name), np.ones((2, 1)))  # its mean and sd
        noise = np.zeros((1, 1, 1)) if self.noise is None else self.noise(own[-self.noise.size :]).swapaxes(UNIT, NODE)

        def occasion(carry: tuple[Array, Array], *now: Array) -> tuple[tuple[Array, Array], Array]:
            (before, density), (value, known, first, counted, noise, *knots) = carry, now
            mean = numpy.where(first, at_first[0][:, None], self.mean.through(knots, before))
            sd = numpy.where(first, at_first[1][:, None], own[self.sd][:, None])
            x = numpy.broadcast_to(numpy.where(known, value, mean + sd * noise), shape)
            return (x, density + numpy.where(counted, normal_log_density(value, mean, sd), 0)), x

        knots = [after_missed(knot) for knot in self.mean.knots(own)]
        inputs = (self.values, self.known, self.first, self.counted, noise, *knots)
        (_, density), x = scan(occasion, (numpy.zeros(shape), numpy.zeros(shape)), inputs, len(self.values))
        return x, density

    def log_density(self, values: Values) -> Array:
        """Of the known values, (draw, unit)."""
        return self.course(values)[1]

    def grids(self, values: Values, nodes: Mapping[str, Array]) -> dict[str, Array]:
        """The grids of the parameters that depend on it."""
        x, found = self.course(values)[0], {}
        for name, at in self.timing:
            user = self.users[name]
            eta = user.through(user.knots(values[name], nodes.get(name)), at_time(x, _TIMES.get(at, slice(None))))
            found[name] = user.fillers[0].linked(eta)
        return found


def normal_log_density(x: Array, mean: Array, sd: Array) -> Array:
    """The log density of a normal distribution."""
    return -0.5 * ((x - mean) / sd) ** 2 - xp(sd).log(sd) - 0.5 * np.log(2 * np.pi)


def degree(formula: Formula, variable: str) -> int:
    """The highest power of a variable in a formula. Any other function of it is refused."""
    terms = [*formula.terms, *((part,) for part in formula.offsets)]
    terms += [term for random in formula.random for term in random.terms]
    found = max((sum(_power(part, variable) for part in term) for term in terms), default=0)
    groups_by_it = any(variable in part.variables for random in formula.random for part in random.grouping)
    if found > _HIGHEST_POWER or groups_by_it:
        raise InputError(
            f"In {formula.text!r}, {variable} is sampled where it is missing, so it can enter only by its powers, as "
            f"in {variable} + I({variable}**2). To use its log, give the log as the covariate."
        )
    return int(found)


def _power(part: Expression, variable: str) -> float:
    if variable not in part.variables:
        return 0
    inner = [_power(argument, variable) for argument in part.arguments]
    match part.function:
        case "":
            return 1
        case "+" | "-" | "I" | "scale" | "center":
            return max(inner)
        case "*":
            return sum(inner)
        case "/" if not inner[1]:
            return inner[0]
        case "**" if part.arguments[1].number in range(_HIGHEST_POWER + 1):
            return inner[0] * (part.arguments[1].number or 0)
    return np.inf
