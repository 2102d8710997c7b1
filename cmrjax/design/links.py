"""Links: how a regression's predictor `eta` becomes a value."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import numpy as np

from cmrjax._arrays import Array, logit, sigmoid, xp

_LOG_RATES = (-700.0, 6.0)  # a rate of e^6 leaves a chance of 1e-175


@dataclass(frozen=True)
class Link(ABC):
    """An intercept's default prior is flat on a chance, whose logit `to_logit` gives."""

    name = "logit"
    scale = "logit"  # of its coefficients, in words
    kind = "probability"  # of its values

    @abstractmethod
    def value(self, eta: Array) -> Array:
        """The inverse link."""

    @abstractmethod
    def predictor(self, value: Array) -> Array:
        """The link."""

    def to_logit(self, eta: Array) -> tuple[Array, Array]:
        """The logit of the chance, and the log of its derivative."""
        return eta, 0.0

    def from_logit(self, x: Array) -> Array:
        """The inverse of `to_logit`."""
        return x


class Logit(Link):
    """The default."""

    def value(self, eta: Array) -> Array:
        return sigmoid(eta)

    def predictor(self, value: Array) -> Array:
        return logit(value)


class Probit(Link):
    """The standard normal distribution function."""

    name = scale = "probit"

    def value(self, eta: Array) -> Array:
        return _special(eta).ndtr(eta)

    def predictor(self, value: Array) -> Array:
        return _special(value).ndtri(value)

    def to_logit(self, eta: Array) -> tuple[Array, Array]:
        numpy = xp(eta)
        log_yes, log_no = numpy.log(self.value(eta)), numpy.log(self.value(-eta))
        return log_yes - log_no, -(eta**2) / 2 - log_yes - log_no

    def from_logit(self, x: Array) -> Array:
        return self.predictor(sigmoid(x))


class Event(Link):
    """The chance that an event with the rate exp(eta) happens, as a capture does."""

    name = "hazard"
    scale = "log hazard"

    def value(self, eta: Array) -> Array:
        return -xp(eta).expm1(-_rate(eta))

    def predictor(self, value: Array) -> Array:
        return xp(value).log(-xp(value).log1p(-value))

    def to_logit(self, eta: Array) -> tuple[Array, Array]:
        numpy = xp(eta)
        log_happens = numpy.log(-numpy.expm1(-numpy.exp(eta)))
        return log_happens + numpy.exp(eta), eta - log_happens

    def from_logit(self, x: Array) -> Array:
        return xp(x).log(xp(x).logaddexp(0, x))


class NoEvent(Event):
    """The chance that it does not happen in a unit of time, as survival is for death."""

    def value(self, eta: Array) -> Array:
        return xp(eta).exp(-_rate(eta))

    def predictor(self, value: Array) -> Array:
        return xp(value).log(-xp(value).log(value))

    def to_logit(self, eta: Array) -> tuple[Array, Array]:
        x, log_slope = super().to_logit(eta)
        return -x, log_slope

    def from_logit(self, x: Array) -> Array:
        return super().from_logit(-x)


class Rate(Event):
    """The rate itself. Its default prior is flat on the chance of an event in a unit of time."""

    scale = "log"
    kind = "rate"

    def value(self, eta: Array) -> Array:
        return _rate(eta)

    def predictor(self, value: Array) -> Array:
        return xp(value).log(value)


class Identity(Link):
    """The mean of a covariate."""

    name = "identity"
    scale = "covariate's own"
    kind = "number"

    def value(self, eta: Array) -> Array:
        return eta

    def predictor(self, value: Array) -> Array:
        return value


def _rate(eta: Array) -> Array:
    return xp(eta).exp(xp(eta).clip(eta, *_LOG_RATES))


def _special(array: Array) -> Array:
    if xp(array) is not np:
        return jax.scipy.special
    from scipy import special

    return special
