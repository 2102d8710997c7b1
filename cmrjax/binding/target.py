"""The log posterior in its plain forms. Its arrays reach compiled code as arguments, so that similar fits share it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from cmrjax._arrays import Array, pytree, xp
from cmrjax.binding.assembly import Assembly
from cmrjax.design.transform import Transform
from cmrjax.likelihoods.forward import Filter
from cmrjax.likelihoods.marray import Lags, Margins
from cmrjax.likelihoods.matrices import Matrices


class Density(ABC):
    """A log posterior, as the engine takes it. Values are lists with one (label, 1) array per parameter."""

    transform: Transform

    @abstractmethod
    def log_likelihood(self, values: Sequence[Array]) -> Array:
        """The log-likelihood of one draw."""

    @property
    def shape(self) -> tuple[int]:
        """The shape of the sampler's coordinates."""
        return (self.transform.size,)

    def flat(self, x: Array) -> Array:
        """The log-likelihood at the sampler's coordinates."""
        values, _ = self.transform.values(x[:, None])
        return self.log_likelihood(values)

    def __call__(self, x: Array) -> Array:
        """The log posterior density at the sampler's coordinates."""
        values, log_prior = self.transform.values(x[:, None])
        return self.log_likelihood(values) + log_prior[0]


@pytree
class Target(Density):
    """The likelihood by an m-array or the filter, on the full grids."""

    assembly: Assembly
    form: Margins | Lags | Filter
    animals: Array | None  # with each history, if the form gives each its own likelihood
    candidates: Filter | None = None  # for missing covariates

    @property
    def transform(self) -> Transform:  # type: ignore[override]
        return self.assembly.transform

    def marked(self, matrices: Matrices) -> Array:
        """What the animals that were caught add to the log-likelihood of one draw."""
        logs = self.form(matrices)
        if self.animals is None:
            return logs
        return (self.assembly.quadrature.integrate(logs, draws=1) * self.animals).sum()

    def log_likelihood(self, values: Sequence[Array]) -> Array:
        matrices = self.assembly.matrices(values)
        marked = self.marked(matrices)
        if (missing := self.assembly.missing) is not None:
            by_batch = []
            if self.candidates is not None:
                by_batch = missing.by_batch(self.assembly.quadrature.integrate(self.candidates(matrices), draws=1))
            marked = marked + missing(self.transform.named(values), by_batch)
        return marked + xp(marked).sum(self.assembly.uncaught(matrices.arrival))
