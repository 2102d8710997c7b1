"""The posterior predictive check, on m-arrays split into newly and previously marked animals."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cmrjax._arrays import ratio
from cmrjax.binding.problem import Problem
from cmrjax.data import limits
from cmrjax.likelihoods.matrices import Matrices, pick

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck:
    """Freeman-Tukey distances from the expected m-array, draw by draw, of the `observed` and a `replicated` one."""

    observed: np.ndarray
    replicated: np.ndarray

    @property
    def p_value(self) -> float:
        """The share of draws in which the replicate is the further. Near 0, the model fits badly."""
        return float((self.replicated > self.observed).mean() + (self.replicated == self.observed).mean() / 2)

    def plot(self) -> "Figure":
        """One distance against the other."""
        from cmrjax.results import draw_plots

        return draw_plots.predictive(self)

    def __repr__(self) -> str:
        verdict = (
            "The data stray further from the model than it predicts." if self.p_value < 0.05 else "No sign of misfit."
        )
        return (
            f"Predictive check: p = {self.p_value:.3f} (Freeman-Tukey distance {self.observed.mean():.1f} observed, "
            f"{self.replicated.mean():.1f} replicated). {verdict}"
        )


def check(problem: Problem, values: np.ndarray, rng: np.random.Generator) -> PredictiveCheck:
    """Each row of releases is a multinomial draw over when and how they are next met."""
    observed, released = _observed(problem)
    totals = observed.sum(-1)
    whole, distances = np.floor(totals).astype(np.int64), []
    member = problem.pool.units.dataset[:, None] == np.arange(len(observed))
    width = len(member) * released.shape[1] * released.shape[2]
    for block in problem.blocks(values, width):
        m, draws = problem.matrices(block), block.shape[1]
        met = _expected(problem, m, released, draws) @ member  # (kind, release, code, later, code, draw, data set)
        met = np.moveaxis(met, (-2, -1), (0, 1)).reshape(draws, *totals.shape, -1)
        expected = np.concatenate([met, np.maximum(totals - met.sum(-1), 0)[..., None]], -1)
        shares = ratio(expected, expected.sum(-1, keepdims=True))
        replicate = rng.multinomial(whole, shares) + (totals - whole)[..., None] * shares
        pair = [((np.sqrt(each) - np.sqrt(expected)) ** 2).reshape(draws, -1).sum(1) for each in (observed, replicate)]
        distances.append(np.array(pair) + (_first_captures(problem, m, draws, rng) if problem.population else 0))
    return PredictiveCheck(*np.concatenate(distances, 1))


def _observed(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The m-arrays (data set, new or old, release, code, cell), and the releases (new or old, release, code, unit)."""
    pool, codes, intervals = problem.pool, len(problem.process.codes), problem.calendar.count - 1
    limits.check("design cells", 2 * (intervals * codes) ** 2 * len(pool.units.row), "The check needs a smaller study.")
    row, time = np.nonzero(pool.events)
    code, again = pool.events[row, time] - 1, np.append(row[1:] == row[:-1], False)
    cell = np.where(again, np.roll((time - 1) * codes + code, -1), intervals * codes)
    kept = problem.released()[row, time]
    row, where = row[kept], ((time > pool.first[row])[kept] * 1, time[kept], code[kept])
    observed = np.zeros((pool.units.dataset.max() + 1, 2, intervals, codes, intervals * codes + 1))
    released = np.zeros((2, intervals, codes, len(pool.units.row)))
    np.add.at(observed, (pool.units.dataset[pool.unit[row]], *where, cell[kept]), pool.weight[row])
    np.add.at(released, (*where, pool.unit[row]), pool.weight[row])
    return observed, released


def _expected(problem: Problem, m: Matrices, released: np.ndarray, draws: int) -> np.ndarray:
    """The expected next encounters, (new or old, release, code, later interval, code, draw, unit).

    Hidden states and random effects of id are shared out among each row's animals as the model expects.
    """
    _, intervals, codes, units = released.shape
    states, weights = len(m.move), np.tile(problem.target.weights, draws)[:, None]
    waiting = np.zeros((2, intervals, codes, states, len(weights), units))
    met = np.zeros((2, intervals, codes, intervals, codes, draws, units))
    returned = np.zeros(waiting.shape[2:])

    def by_draw(array: Any) -> np.ndarray:
        return array.reshape(*array.shape[:-2], draws, len(weights) // draws, units).sum(-2)

    for t in range(intervals):
        move, see, miss, first = (a[..., min(t, a.shape[-3] - 1), :, :] for a in (m.move, m.see, m.miss, m.first))
        for kind, mix in enumerate((np.broadcast_to(first.swapaxes(0, 1) * weights, returned.shape), returned)):
            total = np.repeat(by_draw(mix).sum(1, keepdims=True), len(weights) // draws, 2)
            waiting[kind, t] = ratio(mix, total) * released[kind, t][:, None, None]
        returned = np.zeros(returned.shape)
        for trap, rows in ((0, slice(t, t + 1)), (-1, slice(t))):
            arrived: Any = sum(waiting[:, rows, :, a, None] * move[a, :, trap] for a in range(states))
            returned += (arrived.sum((0, 1, 2))[:, None] * see[:, :, trap]).swapaxes(0, 1)
            met[:, rows, :, t] = by_draw(sum(arrived[:, :, :, b, None] * see[b, :, trap] for b in range(states)))
            waiting[:, rows] = arrived * miss[:, trap]
    return met


def _first_captures(problem: Problem, m: Matrices, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The distances of one more row for each group of an open population: when its animals were first caught."""
    pool, weights, count = problem.pool, problem.target.weights, problem.calendar.count
    observed = np.zeros((len(pool.units.row), count))
    np.add.at(observed, (pool.unit, pool.first), pool.weight)
    node, unit = np.arange(draws * len(weights))[:, None, None], np.arange(len(observed))[:, None]
    chance = np.einsum(
        "dnut,n->dut", pick(m.first[0, 0], np.arange(count), node, unit).reshape(draws, -1, *observed.shape), weights
    )
    shares, caught = ratio(chance, chance.sum(2, keepdims=True)), observed.sum(1)
    pair = (observed, rng.multinomial(caught.astype(np.int64), shares))
    return np.array([((np.sqrt(each) - np.sqrt(shares * caught[:, None])) ** 2).sum((1, 2)) for each in pair])
