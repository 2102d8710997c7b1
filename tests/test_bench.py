"""The benchmarks' inputs, and their check that two fitters found the same posterior."""

import numpy as np
import pytest
from field_inputs import INPUTS
from studies import STUDIES
from work import AGREE, disagreement

from cmrjax.binding.problem import Problem


def runs(rng, count, shift=0.0):
    """Draws with a long upper tail, which a chain visits seldom and then stays in."""
    shape = (count, 4, 1000)
    tail = np.repeat(rng.random((count, 4, 100)) < 0.01, 10, axis=-1)
    return [{"r": own} for own in shift + rng.normal(size=shape) + tail * rng.exponential(20, shape)]


@pytest.mark.parametrize("seed", range(5))
def test_long_tailed_runs_of_one_posterior_agree_and_a_shifted_one_does_not(seed):
    rng = np.random.default_rng(seed)
    ours = runs(rng, 14)
    assert disagreement(ours, runs(rng, 7), ["r"])[1] < AGREE
    assert disagreement(ours, runs(rng, 7, shift=0.5), ["r"])[1] > AGREE


def test_the_gap_is_the_largest_in_sd_and_in_standard_errors():
    a, b = np.random.default_rng(0).normal(size=(2, 4, 5000))
    a, b = a - a.mean(), b - b.mean()
    gaps = disagreement([{"x": a, "y": a}], [{"x": b, "y": b + 0.1}], ["x", "y"])
    assert gaps == pytest.approx([0.1, 0.1 / np.sqrt(2 / 20_000)], rel=0.05)


@pytest.mark.parametrize("name", INPUTS)
def test_each_stan_program_gets_its_data_and_reports_labels_of_the_model(name):
    model, data = STUDIES[name]()
    _, labels = INPUTS[name](model, data)
    assert labels and set(labels) <= set(Problem(model, data).design.labels)
