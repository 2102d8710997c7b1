"""Priors, as maps from the sampler's unbounded coordinates to labelled values.

Each class has `size` coordinates. Called on an array (coordinate, draw), it returns the values and the log prior
density of the coordinates. `draw` samples coordinates from the prior.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from cmrjax._arrays import Array, Gather, in_float64, logit, pytree, sigmoid, static, with_rows, xp
from cmrjax._errors import InputError

SLOPE_SD = 1.5
LARGEST_SD = 5.0
RANGES = {"slope": (-np.inf, np.inf), "correlation": (-1, 1)} | dict.fromkeys(["sd", "rate", "log"], (0, np.inf))


class Slot(NamedTuple):
    """One coordinate, and the user's prior for it, if any.

    It is a 'probability', the 'logit' of one, a 'rate', the 'log' of one, a 'slope', an 'sd' or a 'correlation'; or
    'selected', which has its density elsewhere.
    """

    label: str
    kind: str
    prior: Any = None
    shape: float = 1.0  # of the symmetric Beta that is its default, if it is bounded


class Prior(Protocol):
    """What each class here offers."""

    @property
    def size(self) -> int: ...

    def __call__(self, x: Array) -> tuple[Array, Array]: ...

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray: ...


@pytree
class Custom:
    """A NumPyro distribution on the coordinates in `mask`, reached through a map onto its support."""

    distribution: Any
    mask: Array
    low: Array
    high: Array
    has_low: bool = static()
    has_high: bool = static()
    kind: str = static()  # of the slots

    @classmethod
    def of(cls, slot: Slot, coordinates: int) -> "Custom":
        """A slot's prior, as yet on none of the coordinates."""
        low, high = _support(slot)
        return cls(
            distribution=jax.tree.map(lambda leaf: np.asarray(leaf, float), slot.prior),
            mask=np.zeros((coordinates, 1), bool),
            low=np.array(low),
            high=np.array(high),
            has_low=bool(np.isfinite(low)),
            has_high=bool(np.isfinite(high)),
            kind=slot.kind,
        )

    def value(self, x: Array) -> tuple[Array, Array]:
        """The value, and the log of the map's derivative."""
        numpy = xp(x, self.low)
        if self.has_low and self.has_high:
            share = sigmoid(x)
            return self.low + (self.high - self.low) * share, 2 * numpy.log(share) - x
        if self.has_low:
            return self.low + numpy.exp(x), x
        if self.has_high:
            return self.high - numpy.exp(x), x
        return x, 0 * x

    def as_slot(self, value: Array) -> Array:
        """A value on the scale of the slots."""
        if self.kind == "logit":
            return logit(value)
        return xp(value).log(value) if self.kind == "log" else value

    def coordinate(self, value: np.ndarray) -> np.ndarray:
        """The inverse of `value`."""
        if self.has_low and self.has_high:
            return logit(np.clip((value - self.low) / (self.high - self.low), 1e-15, 1 - 1e-15))
        if self.has_low or self.has_high:
            return np.log(abs(value - (self.low if self.has_low else self.high)))
        return value


@pytree
class Scalars:
    """Independent priors. Beta and normal ones are plain arrays, so that changing them compiles nothing."""

    a: Array  # this and the next are the shapes of a Beta on sigmoid(x); 0 where there is none
    b: Array
    precision: Array | None  # of a normal on x; None for all 0
    width: Array | None  # the value is width * sigmoid(x), or x where width is 0; None for all 1
    low: Array | None  # added to that; None for all 0
    custom: tuple[Custom, ...]
    rates: bool = static()  # sigmoid(x) is the chance of an event in a unit of time, and the value is its rate

    @classmethod
    def of(cls, slots: Sequence[Slot]) -> "Scalars":
        """Check the users' priors, and fill in the defaults."""
        a, b, precision, width, low = np.zeros((5, len(slots), 1))
        custom: dict[tuple[int, str], Custom] = {}
        for k, slot in enumerate(slots):
            width[k] = {"probability": 1, "sd": LARGEST_SD, "correlation": 2}.get(slot.kind, 0)
            low[k] = -1 if slot.kind == "correlation" else 0
            if slot.kind == "selected":
                continue
            if slot.prior is None and slot.kind == "slope":
                precision[k] = 1 / SLOPE_SD**2
            elif slot.prior is None:
                a[k] = b[k] = slot.shape
            elif slot.kind in ("probability", "logit") and (shape := beta_shape(slot.prior)):
                a[k], b[k] = shape
            else:  # slots that share a distribution are evaluated together
                custom.setdefault((id(slot.prior), slot.kind), Custom.of(slot, len(slots))).mask[k] = True
        return cls(
            a=a,
            b=b,
            precision=precision if precision.any() else None,
            width=None if (width == 1).all() else width,
            low=low if low.any() else None,
            custom=tuple(custom.values()),
            rates=any(slot.kind == "rate" for slot in slots),
        )

    @property
    def size(self) -> int:
        return len(self.a)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        numpy, share = xp(x, self.a), sigmoid(x)
        values = share
        if self.width is not None:
            values = numpy.where(self.width > 0, self.width * share, x)
            share = sigmoid(numpy.where(self.a > 0, x, 0))  # so that a large slope cannot make log(0)
        if self.low is not None:
            values = values + self.low
        if self.rates:
            values = numpy.logaddexp(0, x)
        density = (self.a + self.b) * numpy.log(share) - self.b * x  # share^a * (1 - share)^b
        if self.precision is not None:
            density = density - 0.5 * self.precision * x**2
        for custom in self.custom:
            value, stretch = custom.value(numpy.where(custom.mask, x, 0))
            values = numpy.where(custom.mask, custom.as_slot(value), values)
            if numpy is not np:  # only the sampler needs the density, and NumPyro would compile it op by op
                density = density + numpy.where(custom.mask, custom.distribution.log_prob(value) + stretch, 0)
        return values, density.sum(0)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shape = (self.size, count)
        # The logit of a Beta is the log ratio of two gammas.
        above = rng.gamma(np.where(self.a > 0, self.a, 1), size=shape) + 1e-300
        below = rng.gamma(np.where(self.b > 0, self.b, 1), size=shape) + 1e-300
        x = np.where(self.a > 0, np.log(above) - np.log(below), rng.normal(0, SLOPE_SD, shape))
        for custom in self.custom:
            with in_float64():
                sample = np.asarray(custom.distribution.sample(jax.random.key(rng.integers(2**31)), shape))
            x = np.where(custom.mask, custom.coordinate(sample), x)
        return x


@pytree
class Simplexes:
    """Dirichlet rows by softmax, each row's first cell being its reference. Rows are padded to one length."""

    logits: Gather  # from the coordinates to (row, cell after the first)
    cells: Gather  # from (row, cell) to the labels
    alpha: Array  # (row, cell, 1); 0 for padding
    tilt: Array | None  # the power of 1 - w that turns one cell's marginal into a user's Beta
    scale: Array  # (label, 1): the row's free mass, shared among the places with this label
    size: int = static()

    def __call__(self, x: Array) -> tuple[Array, Array]:
        numpy, rest = xp(x, self.alpha), self.logits(x)
        eta = numpy.concatenate([numpy.zeros_like(rest[:, :1]), rest], 1)
        weight = numpy.where(self.alpha > 0, numpy.exp(eta if numpy is not np else np.clip(eta, -700, 700)), 0)
        total = weight.sum(1, keepdims=True)
        share = weight / total
        density = (self.alpha * eta).sum((0, 1)) - (self.alpha.sum(1, keepdims=True) * numpy.log(total)).sum((0, 1))
        if self.tilt is not None:
            density = density + (self.tilt * numpy.log1p(-numpy.where(self.tilt != 0, share, 0))).sum((0, 1))
        return self.cells(share.reshape(-1, x.shape[1])) * self.scale, density

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        weight = rng.gamma(self.alpha, size=(*self.alpha.shape[:2], count)) + 1e-300
        for row, cell, _ in np.argwhere(self.tilt) if self.tilt is not None else ():
            others = np.delete(np.arange(weight.shape[1]), cell)
            total = rng.gamma(self.alpha[row, others].sum() + self.tilt[row, cell], size=count)  # type: ignore[index]
            weight[row, others] *= total / weight[row, others].sum(0)
        return np.log(weight[:, 1:] / weight[:, :1])[self.alpha[:, 1:, 0] > 0]


@pytree
class Ascending:
    """Another prior, restricted to where some coordinates ascend: each is the one before plus a positive step."""

    inner: Prior
    chain: tuple[int, ...] = static()
    positive: bool = static()  # the first must exceed 0 too, being a contrast with the lowest class

    @property
    def size(self) -> int:
        return self.inner.size

    def __call__(self, x: Array) -> tuple[Array, Array]:
        numpy, stretch, level = xp(x), 0.0, 0.0
        for position, k in enumerate(self.chain):
            if position or self.positive:
                level, stretch = level + numpy.logaddexp(0, x[k]), stretch - numpy.logaddexp(0, -x[k])
            else:
                level = x[k]
            x = with_rows(x, k, level)
        values, density = self.inner(x)
        return values, density + stretch

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        chain, kept = list(self.chain), np.zeros((self.size, 0))
        first_step = 0 if self.positive else 1
        while kept.shape[1] < count:
            x = self.inner.draw(rng, max(count, 100))
            if len(chain) > 4:  # rejection would take too long; sorting is exact when the classes share a prior
                x[chain] = np.sort(abs(x[chain]) if self.positive else x[chain], 0)
            steps = np.diff(x[chain], axis=0, prepend=0)[first_step:]
            ascends = (steps > 0).all(0)
            x = x[:, ascends]
            x[chain[first_step:]] = np.log(np.expm1(np.minimum(steps[:, ascends], 700)))
            kept = np.concatenate([kept, x], 1)
        return kept[:, :count]


def beta_shape(prior: Any) -> tuple[float, float] | None:
    """The two shapes of a Beta distribution; Uniform(0, 1) is one."""
    if type(prior).__name__ == "Beta" and not prior.batch_shape:
        return float(prior.concentration1), float(prior.concentration0)
    if type(prior).__name__ == "Uniform" and not prior.batch_shape and (prior.low, prior.high) == (0, 1):
        return 1.0, 1.0
    return None


def check_distributions(priors: Mapping[str, Any]) -> None:
    """Refuse what is not a continuous NumPyro distribution with valid arguments."""
    if not priors:
        return
    from numpyro.distributions import Distribution

    for name, prior in priors.items():
        if not isinstance(prior, Distribution) or prior.is_discrete:
            raise InputError(
                f"The prior for {name} must be a continuous NumPyro distribution, such as "
                f"numpyro.distributions.Beta(2, 2), not {prior!r}."
            )
        for argument, constraint in prior.arg_constraints.items():
            value = prior.__dict__.get(argument)
            if isinstance(value, jax.core.Tracer):
                raise InputError(
                    f"The prior for {name} is being computed by JAX. Make the model outside your function. If the "
                    "prior depends on other sites, sample the value yourself and pass it to observe in given=."
                )
            with jax.ensure_compile_time_eval():
                if value is not None and "ependent" not in type(constraint).__name__ and not np.all(constraint(value)):
                    raise InputError(f"The prior for {name} has {argument}={value}, which is not valid.")


def _support(slot: Slot) -> tuple[float, float]:
    name, kind, prior = slot.label, slot.kind, slot.prior
    if prior.batch_shape or prior.event_shape:
        raise InputError(f"The prior for {name} must be for one number. Give each label its own prior.")
    low = float(getattr(prior.support, "lower_bound", -np.inf))
    high = float(getattr(prior.support, "upper_bound", np.inf))
    least, most = RANGES.get(kind, (0, 1))
    if not least <= low < high <= most:
        example = "Beta(2, 2) or TruncatedNormal(0.5, 0.1, low=0, high=1)" if least == 0 else "Uniform(-0.9, 0.9)"
        if most == np.inf:
            example = "HalfNormal(1)"
        raise InputError(
            f"The prior for {name} runs from {low:g} to {high:g}, but {name} lies between {least:g} and {most:g}. "
            f"Use one such as {example}."
        )
    return low, high
