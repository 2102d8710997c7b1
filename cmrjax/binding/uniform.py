"""A small problem's likelihood in a form that many models share, so that they share its compiled code too.

Without random effects, every parameter is a link of something linear in the coordinates. Written out on the full grid,
with one column for each coordinate, those of different formulas differ only in their numbers.
"""

from dataclasses import replace

import numpy as np

from cmrjax._arrays import Array, pytree, static
from cmrjax._axes import NODE, TRAP
from cmrjax.binding.problem import Problem
from cmrjax.binding.routes import EXACT, Route
from cmrjax.binding.target import Density, Target
from cmrjax.design.grid import Spec
from cmrjax.design.predictor import Linear, Offset, Shares, Slopes
from cmrjax.design.transform import Transform

_MOST_NUMBERS = 100_000  # in the columns; past this, a model's own form repays its compiling
_COLUMNS = 32  # their number is a multiple of this


@pytree
class Uniform:
    """A density without a prior. It has spare coordinates at the end, on which nothing depends."""

    target: Target
    shape: tuple[int] = static()

    def flat(self, x: Array) -> Array:
        """The log-likelihood."""
        return self.target.log_likelihood([x[:, None]] * len(self.target.transform.names))

    __call__ = flat


def to_maximise(problem: Problem) -> Uniform | Density:
    """The form of the likelihood for the optimiser: the shared one wherever it is small, and agrees with the filter."""
    design, pool = problem.design, problem.pool
    columns = _COLUMNS * -(-design.size // _COLUMNS)
    cells = sum(np.prod(spec.sizes) for spec in problem.process.parameters) * pool.n_occasions * pool.n_units
    if cells * columns <= _MOST_NUMBERS and not problem.quadrature.nodes and problem.imputation is None:
        with np.errstate(all="ignore"):
            uniform, x = _uniform(problem, columns), design.generic(seed=1)
            if (
                abs(
                    uniform.flat(np.pad(x[:, 0], (0, columns - design.size))) - problem.log_likelihood(design.values(x))
                )
                < 1e-8
            ):
                return uniform
    return Route(problem, EXACT).for_one_thread(blocks=False)


def _uniform(problem: Problem, columns: int) -> Uniform:
    design, process = problem.design, problem.process
    probes = design.centre[:, None] + np.pad(np.diag(design.spread), ((0, 0), (1, 0)))
    grids, fillers = problem.assembly.grids(design.split(design.values(probes))), []
    for spec, filler in zip(process.parameters, design.transform.fillers, strict=True):
        times = {"study": 1, "occasion": problem.pool.n_occasions}.get(spec.at, problem.pool.n_occasions - 1)
        shape = (*spec.sizes, grids[spec.name].shape[TRAP], times, problem.pool.n_units)
        by_probe = np.broadcast_to(np.moveaxis(grids[spec.name], NODE, 0), (probes.shape[1], *shape))
        known = np.broadcast_to(-1.0 if filler.known is None else filler.known, shape)
        fillers.append(_linear(spec, by_probe, known, problem, columns))
    transform = Transform(priors=(), fillers=tuple(fillers), names=design.transform.names)
    assembly = replace(
        problem.assembly, transform=transform, process=replace(process, key=process.key_without_formulas)
    )
    matrices = assembly.matrices([np.pad(design.generic(), ((0, columns - design.size), (0, 0)))] * len(fillers))
    return Uniform(target=problem.plain_form(assembly, matrices), shape=(columns,))


def _linear(spec: Spec, by_probe: np.ndarray, known: np.ndarray, problem: Problem, columns: int) -> Linear:
    """From a parameter's values at the centre, and at a step along each coordinate. Those `known` are not below 0."""
    design, free, shares = problem.design, known < 0, None
    if spec.sum_axis is None:
        eta = np.where(free, spec.link.predictor(by_probe), 0)
    else:
        eta = np.where(free, np.log(by_probe), 0)
        eta -= eta.sum(spec.sum_axis + 1, keepdims=True) / np.maximum(free.sum(spec.sum_axis, keepdims=True), 1)
        shares = Shares(has_predictor=free, mass=1 - np.maximum(known, 0).sum(spec.sum_axis, keepdims=True))
    slopes = np.zeros((columns, *known.shape))
    slopes[: design.size] = ((eta[1:] - eta[0]).T / design.spread).T
    offset = eta[0] - np.tensordot(design.centre, slopes[: design.size], 1)
    return Linear(
        summands=(Slopes(columns=slopes, start=0), Offset(offset=offset)),
        known=np.array(known),
        shares=shares,
        link=spec.link,
        sum_axis=spec.sum_axis,
        ndim=known.ndim,
    )
