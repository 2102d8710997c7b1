"""The quantities that every Jolly-Seber parameterization reports."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cmrjax._arrays import Array, ratio
from cmrjax._errors import InputError
from cmrjax.binding.problem import Problem
from cmrjax.data.factors import as_factor
from cmrjax.design.design import parameter_of
from cmrjax.design.values import read_values
from cmrjax.likelihoods.abundance import draw_population
from cmrjax.likelihoods.matrices import Matrices
from cmrjax.likelihoods.sampling import choose
from cmrjax.models.jolly_seber import CAUGHT

COUNTS = ("N_super", "N", "B", "f", "lambda")
REPORTED = ("b", "gamma", "inclusion", *COUNTS)


def group_names(problem: Problem) -> list[str]:
    """Each unit's levels, joined by commas; [''] without groups."""
    return [",".join(levels.values()) for levels in _group_levels(problem)]


def _group_levels(problem: Problem) -> list[dict[str, str]]:
    units = problem.pool.units
    factors = {name: as_factor(values) for name, values in units.covariates.items()}
    return [{name: f.levels[f.codes[0, unit]] for name, f in factors.items()} for unit in range(len(units.row))]


def _label(name: str, *levels: str) -> str:
    return f"{name}[{','.join(filter(None, levels))}]" if any(levels) else name


def _by_time(problem: Problem, name: str, values: np.ndarray, groups: list[str]) -> dict[str, np.ndarray]:
    """Label (period, draw, unit). A primary period takes the label of its first occasion."""
    occasions = problem.calendar.sets[0]
    times = [time for time, opens in zip(occasions.labels, occasions.opens, strict=True) if opens]
    return {
        _label(name, group, time): own[:, k]
        for k, group in enumerate(groups)
        for time, own in zip(times, values, strict=False)
    }


def entry_labels(problem: Problem, arrive: np.ndarray, augmented: bool = True) -> dict[str, np.ndarray]:
    """b, and with augmentation gamma and inclusion, from the entry probabilities (occasion, draw, unit)."""
    groups, arrive = group_names(problem), arrive[problem.calendar.sets[0].opens]
    found = _by_time(problem, "b", ratio(arrive, arrive.sum(0)), groups)
    if augmented:
        found |= _by_time(problem, "gamma", np.minimum(ratio(arrive, 1 - np.cumsum(arrive, 0) + arrive), 1), groups)
        found |= {_label("inclusion", group): own for group, own in zip(groups, arrive.sum(0).T, strict=True)}
    return found


def count_labels(problem: Problem, alive: np.ndarray, entering: np.ndarray) -> dict[str, np.ndarray]:
    """N, B and their ratios from (occasion, draw, unit): for each group, and for all together."""
    groups, opens = group_names(problem), problem.calendar.sets[0].opens
    alive, entering = alive[opens].astype(float), entering[opens].astype(float)
    if groups != [""]:
        alive, entering = (np.concatenate([each, each.sum(2, keepdims=True)], 2) for each in (alive, entering))
        groups = [*groups, ""]
    found = {_label("N_super", group): own for group, own in zip(groups, entering.sum(0).T, strict=True)}
    heads = np.where(alive[:-1] > 0, alive[:-1], np.nan)
    for name, values in (("N", alive), ("B", entering), ("f", entering[1:] / heads), ("lambda", alive[1:] / heads)):
        found |= _by_time(problem, name, values, groups)
    return found


def arrivals(problem: Problem, m: Matrices, draws: int) -> np.ndarray:
    """The entry probabilities (occasion, draw, unit), which are the same at every quadrature node."""
    assert m.entry is not None
    arrive = m.entry.arrive
    return np.broadcast_to(arrive[:, :: len(problem.target.weights)], (len(arrive), draws, arrive.shape[2]))


def posterior(problem: Problem, values: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The population's labels, with the counts drawn given the histories."""
    target, pool, parts = problem.target, problem.pool, []
    assert target.augment is not None
    nodes, augment = len(target.weights), target.augment.astype(np.int64)

    def spread(animals: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """Deal each class of animals out by its chances (draw, node, class), to give (draw and node, class)."""
        chance = chance / np.maximum(chance.sum(1, keepdims=True), 1e-300)
        dealt, alone = np.zeros(chance.shape, np.int64), animals == 1
        # Most histories are of one animal, for which a uniform number is far cheaper than a multinomial draw.
        node = np.minimum(choose(chance[:, :, alone].swapaxes(0, 1), rng), nodes - 1)
        dealt[:, :, alone] = node[:, None] == np.arange(nodes)[:, None]
        dealt[:, :, ~alone] = rng.multinomial(animals[~alone], chance[:, :, ~alone].swapaxes(1, 2)).swapaxes(1, 2)
        return dealt.reshape(-1, len(animals))

    for block in problem.blocks(values, -(-len(pool.weight) // problem.calendar.count) if target.nodes else 1):
        m, draws = problem.matrices(block), block.shape[1]
        assert m.entry is not None
        if target.nodes:
            caught = spread(pool.weight.astype(np.int64), problem.node_weights(m, draws))
            blank = spread(augment, m.entry.never.reshape(draws, nodes, -1) * target.weights[:, None])
        else:
            caught, blank = pool.weight[None], np.broadcast_to(augment, (draws, len(augment)))
        counts = draw_population(m, pool, caught, blank, rng)
        parts.append([arrivals(problem, m, draws), *(a.reshape(len(a), draws, nodes, -1).sum(2) for a in counts)])
    arrive, alive, entering = (np.concatenate(each, 1) for each in zip(*parts, strict=True))
    return entry_labels(problem, arrive) | count_labels(problem, alive, entering)


def expected(problem: Problem, values: np.ndarray) -> dict[str, np.ndarray]:
    """The population's labels, the counts being their expected values."""
    target, pool, draws = problem.target, problem.pool, values.shape[1]
    m, augmented = problem.matrices(values), target.augment is not None
    if augmented:
        size = np.tile(np.asarray(target.caught) + target.augment, (draws, 1))
    else:
        size = target.superpopulation(problem.design.split(values))
    assert m.entry is not None
    entering = m.entry.arrive * np.repeat(size, len(target.weights), 0)
    lost = np.zeros((len(entering), len(pool.units.row)))
    live = pool.events[np.arange(len(pool.last)), pool.last] == 1
    np.add.at(lost, (pool.last, pool.unit), pool.weight * (pool.removed & live))
    alive = entering.copy()
    for t in range(1, len(alive)):
        alive[t] += (alive[t - 1] - lost[t - 1]) * m.entry.phi[t - 1]
    alive, entering = (
        np.einsum("tdnu,n->tdu", a.reshape(len(a), draws, len(target.weights), -1), target.weights)
        for a in (alive, entering)
    )
    return entry_labels(problem, arrivals(problem, m, draws), augmented) | count_labels(problem, alive, entering)


def catches(problem: Problem) -> dict[str, float]:
    """The animals caught, under each label of N_super."""
    caught = np.asarray(problem.target.caught)
    return {
        _label("N_super", name): n for name, n in zip([*group_names(problem), ""], [*caught, caught.sum()], strict=True)
    }


def crowded(problem: Problem, labelled: Mapping[str, np.ndarray]) -> np.ndarray:
    """For each group, whether N_super comes near the number of histories, so that `augment` holds it down."""
    sizes = np.stack([np.ravel(labelled[_label("N_super", group)]) for group in group_names(problem)], 1)
    return (sizes - problem.target.caught >= 0.9 * np.asarray(problem.target.augment)).mean(0) > 0.001


def reported(problem: Problem, values: np.ndarray, rng: np.random.Generator | None = None) -> dict[str, np.ndarray]:
    """Every label of a result: the design's, and an open population's (given `rng`, its posterior counts)."""
    found = {name: own for name, own in problem.design.labelled(values).items() if parameter_of(name) != CAUGHT}
    if problem.population:
        derived = expected(problem, values) if rng is None else posterior(problem, values, rng)
        found |= {name: own for name, own in derived.items() if name not in found}
    return found


def label_table(problem: Problem, name: str) -> dict[str, dict[str, str]]:
    """The group and time of every label that a reported quantity can have."""
    covariates, occasions = problem.pool.units.covariates, problem.calendar.sets[0]
    groups = dict(zip(group_names(problem), _group_levels(problem), strict=True))
    groups |= {"": dict.fromkeys(covariates, "all")} if name in COUNTS else {}
    times = [""] if name in ("N_super", "inclusion") else occasions.labels
    return {_label(name, group, t): row | ({"time": t} if t else {}) for group, row in groups.items() for t in times}


def values_of(problem: Problem, given: Any, rng: np.random.Generator | None = None) -> Array:
    """A user's values as (label, 1). Reported quantities that are not parameters are passed over."""
    if not hasattr(given, "items"):
        return read_values(problem.design, given)
    own, given = problem.design.transform.names, dict(given.items())
    ignored = ["transients"]
    if problem.population:
        opens = problem.calendar.sets[0].opens
        for name in (name for name in ("b", "gamma") if isinstance(given.get(name), list | np.ndarray)):
            if len(given[name]) == len(opens) > opens.sum() and not np.asarray(given[name])[~opens].any():
                given[name] = np.asarray(given[name])[opens]  # nobody enters within a closed period
        if CAUGHT in own:
            given |= _shares_caught(problem, given)
        shared = [
            name
            for name in given
            if "," in name
            and not any("," in each for each in problem.design.labels if parameter_of(each) == parameter_of(name))
        ]
        ignored = [
            name
            for name in given
            if parameter_of(name) in REPORTED and (parameter_of(name) not in own or name in shared)
        ]
    return read_values(problem.design, given, ignored, rng)


def _shares_caught(problem: Problem, given: Mapping[str, Any]) -> dict[str, Any]:
    shares = {}
    for group, caught in zip(group_names(problem), np.asarray(problem.target.caught), strict=True):
        name = _label("N_super", group)
        if name not in given or np.ndim(given[name]):
            raise InputError(f"The values need one number for {name}.")
        if isinstance(given[name], float | int) and not given[name] >= caught:
            raise InputError(f"{name} cannot be {given[name]}: {caught:g} animals were caught.")
        shares[_label(CAUGHT, group)] = caught / given[name]
    return shares
