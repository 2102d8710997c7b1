"""The sampler's parts, on densities and numbers that are known exactly."""

import threading

import jax
import numpy as np
import pytest
from scipy import stats

from cmrjax._arrays import pytree
from cmrjax._progress import Progress
from cmrjax.engine import devices, drivers
from cmrjax.engine.chains import Settings
from cmrjax.engine.randomness import key_of
from cmrjax.engine.schedule import MOST_THIN, Referee, schedule

CPU = devices.choose("cpu", False, 0)


@pytree
class Normal:
    sd: np.ndarray

    @property
    def shape(self):
        return self.sd.shape

    def __call__(self, x):
        return -0.5 * ((x / self.sd) ** 2).sum()


@pytree
class LogGamma(Normal):
    """The logs of exponential variables: a long tail on one side, and a wall on the other."""

    def __call__(self, x):
        return (x / self.sd - jax.numpy.exp(x / self.sd)).sum()


def job(sd, chains, draws, density=Normal):
    settings, size = Settings(chains, draws, None, 0.9), len(sd)
    return drivers.Job(density(sd), schedule(np.zeros(size), np.ones(size), settings, np.random.default_rng(1)))


def in_threads(sd, chains, draws):
    return drivers.in_threads(job(sd, chains, draws), CPU, chains, Progress(False, "", 1))


def test_the_generator_gives_the_published_splitmix64_sequence():
    with jax.enable_x64(True):
        numbers = jax.random.bits(key_of(np.array([0, 1234567])), (5,), np.uint64).tolist()
    assert numbers == [
        6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431, 16408922859458223821,
    ]  # fmt: skip


def test_keys_derived_as_nuts_derives_them_give_independent_uniforms():
    def numbers(key, iteration):
        momentum, tree = jax.random.split(jax.random.fold_in(key, iteration))
        found = list(jax.random.uniform(momentum, (2,)))
        for depth in range(2):
            direction, leaves, choice = jax.random.split(jax.random.fold_in(tree, depth), 3)
            found += map(jax.random.uniform, [direction, choice, *(jax.random.fold_in(leaves, k) for k in range(2))])
        return found

    with jax.enable_x64(True):
        table = np.array(jax.jit(jax.vmap(numbers, (None, 0)))(key_of(np.array([0, 0])), np.arange(50_000)))
    assert len(np.unique(table)) == table.size
    assert stats.kstest(table.ravel(), "uniform").pvalue > 0.001
    with_the_next = np.concatenate([table[:, :-1], table[:, 1:]])
    assert abs(np.corrcoef(with_the_next) - np.eye(20)).max() < 4.5 / np.sqrt(50_000)


@pytest.mark.parametrize("size", [3, 210])  # a dense metric, and a low-rank one
def test_a_badly_scaled_normal_is_sampled_exactly(size):
    sd = np.geomspace(0.01, 10, size)
    x = in_threads(sd, 4, 60_000 // size).x / sd
    assert stats.kstest(x[:, ::4].ravel(), "norm").pvalue > 0.001
    assert (x**2).mean() == pytest.approx(1, abs=0.04)


def test_only_a_skewed_density_gets_the_careful_step_and_both_its_tails_are_right():
    sd = np.array([0.1, 5])
    normal, skewed = (drivers.in_turn(job(sd, 4, 10_000, each), CPU, threading.Event()) for each in (Normal, LogGamma))
    assert normal.stats["step_size"].min() > 0.7 and skewed.stats["step_size"].max() < 0.5
    shares = stats.expon.cdf(np.exp(skewed.x / sd))
    assert [(shares < 0.01).mean(), (shares > 0.99).mean()] == pytest.approx([0.01, 0.01], rel=0.25)


@pytest.mark.parametrize("change", [{"cores": lambda: 1}, {"cores": lambda: 3, "_BRIEF": 0}, {"_PATIENCE": 1e-9}])
def test_draws_do_not_depend_on_how_chains_and_iterations_are_shared_among_calls(monkeypatch, change):
    sd = np.array([0.1, 1, 5])
    alone = drivers.in_turn(job(sd, 7, 300), CPU, threading.Event())
    for name, value in change.items():
        monkeypatch.setattr(drivers, name, value)
    assert (in_threads(sd, 7, 300).x == alone.x).all()
    assert len(np.unique(alone.x[:, -1, 0])) == 7


def test_lanes_give_each_fit_its_own_chains_when_fits_straddle_calls():
    scales = [np.array([0.1, 1, 5]) * k for k in (1, 10, 100)]
    found = drivers.in_lanes([job(sd, 3, 500) for sd in scales], CPU, 4)
    for sd, draws in zip(scales, found, strict=True):
        assert draws.x.std(1) == pytest.approx(np.tile(sd, (3, 1)), rel=0.2)


@pytree
class Ridge(Normal):
    """Independent normals, whose sum is also pinned down."""

    def __call__(self, x):
        return -0.5 * ((x / self.sd) ** 2).sum() - 0.5 * (x / self.sd).sum() ** 2


def test_a_low_rank_metric_straightens_a_ridge_in_many_dimensions():
    sd = np.geomspace(0.1, 10, 210)
    draws = drivers.in_turn(job(sd, 4, 500, Ridge), CPU, threading.Event())
    assert (draws.x / sd).sum(2).var() == pytest.approx(210 / 211, rel=0.12)
    assert draws.stats["n_steps"].mean() < 20  # a diagonal metric takes over 30


class Fussy(Referee):
    """Reports these values of R-hat in turn."""

    def __init__(self, *r_hats):
        self.r_hats, self.looks = list(r_hats), []

    def convergence(self, x):
        self.looks.append(x)
        return {"ess_bulk": np.array([3000.0]), "r_hat": np.array([self.r_hats.pop(0)])}


@pytest.mark.parametrize(
    ("r_hats", "warmup", "thin"),
    [([1.0], None, 1), ([1.02, 1.0], None, 2), ([1.02] * 4, None, MOST_THIN), ([1.8], None, 1), ([], 200, 1)],
    ids=["enough", "mended", "bounded", "separate modes", "the user's own plan"],
)
def test_chains_that_fall_short_run_longer_within_a_bound_and_return_the_draws_asked_for(r_hats, warmup, thin):
    referee, settings = Fussy(*r_hats), Settings(chains=4, draws=512, warmup=warmup, target_accept=0.9)
    plan = schedule(np.zeros(3), np.ones(3), settings, np.random.default_rng(1), referee=referee)
    draws = drivers.in_turn(drivers.Job(Normal(np.ones(3)), plan), CPU, threading.Event())
    assert draws.x.shape == (4, 512, 3) and draws.stats["lp"].shape == (4, 512) and not referee.r_hats
    assert draws.stats["lp"] == pytest.approx(-0.5 * (draws.x**2).sum(2))
    if referee.looks:
        assert (draws.x[:, : 512 // thin] == referee.looks[0][:, thin - 1 :: thin]).all()
