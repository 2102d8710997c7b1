"""Drawing random effects given their spreads: to simulate, and to predict for a new level. Labels hold draws."""

from collections.abc import Mapping

import numpy as np

from cmrjax._errors import InputError, listing
from cmrjax.design import correlations
from cmrjax.design.effects import Block

Draws = Mapping[str, np.ndarray]


def of_every_level(block: Block, given: Draws, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The effects of all a block's levels, by label."""
    first = block.effects[0]
    effects = _normal(block, given, len(first.levels), rng)
    if first.source.kind == "rw":
        effects = effects.cumsum(1) - effects.cumsum(1).mean(1, keepdims=True)
    if first.source.kind == "ar1":
        for level in range(1, len(first.levels)):
            effects[:, level] = _next_step(given[first.rho], effects[:, level - 1], effects[:, level])
    pairs = zip(block.effects, effects, strict=True)
    return {label: draws for effect, rows in pairs for label, draws in zip(effect.labels, rows, strict=True)}


def of_new_level(block: Block, given: Draws, rng: np.random.Generator) -> np.ndarray:
    """The effects, (effect, draw), of a level that the data do not hold. In a sequence it is the one after the last."""
    first, fresh = block.effects[0], _normal(block, given, 1, rng)[:, 0]
    if first.source.kind == "rw":
        return given[first.labels[-1]] + fresh
    if first.source.kind == "ar1":
        return _next_step(given[first.rho], given[first.labels[-1]], fresh)
    return fresh


def _next_step(rho: np.ndarray, before: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    return rho * before + np.sqrt(1 - rho**2) * fresh


def _normal(block: Block, given: Draws, levels: int, rng: np.random.Generator) -> np.ndarray:
    """(effect, level, draw), independent between the levels."""
    deviations = np.array([given[effect.sd] for effect in block.effects])[:, None]
    standard = rng.normal(size=(len(deviations), levels, deviations.shape[2]))
    if block.correlations:
        matrix = correlations.matrix(np.array([given[label] for label in block.correlations]), len(deviations))
        try:
            factor = np.linalg.cholesky(matrix.transpose(2, 0, 1))
        except np.linalg.LinAlgError:
            raise InputError(f"No effects can have all of these correlations: {listing(block.correlations)}.") from None
        standard = np.einsum("dab,bld->ald", factor, standard)
    return deviations * standard
