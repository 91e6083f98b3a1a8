"""Planted distributions and their true values, against large samples and plain sorting."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks import worlds
from jaxhq.simulation.trials import Trial, tally, true_values
from jaxhq.simulation.world import SHAPES, PlantedDistribution

HARD = ["MOSTLY_ZERO", "TWO_MODES", "EXPONENTIAL", "CHI_SQUARED", "BOUNDED"]
EVERY_SHAPE = SHAPES | {name: getattr(worlds, name) for name in HARD}
HUNDRED = pd.DataFrame({"x": np.random.default_rng(0).permutation(100) + 1.0})
LAWS = {"x": PlantedDistribution(SHAPES["normal"], 3.0, np.full(100, 2.0))}


@pytest.mark.parametrize("name", EVERY_SHAPE)
def test_a_law_describes_its_own_draws(name):
    law = PlantedDistribution(EVERY_SHAPE[name], 5.0, np.array([0.5, 1, 2, 2] * 100))
    rng = np.random.default_rng(0)
    draws = np.concatenate([law.draw(rng) for _ in range(500)])
    levels, points = [0.1, 0.25, 0.6, 0.9], [4, 5, 6.5]
    assert_allclose([draws.mean(), draws.std()], [law.centre, law.sd], atol=0.02)
    assert_allclose([law.quantile(tau) for tau in levels], np.quantile(draws, levels), atol=0.025)
    assert_allclose(
        [law.cdf(at) for at in points], [np.mean(draws <= at) for at in points], 0, 4e-3
    )


@pytest.mark.parametrize(
    ("axis", "key", "method", "stochastic", "deterministic"),
    [
        ("tau", 0.07, "inverted_cdf", 3 - 2 * 1.475791, 7),
        ("tau", 0.5, "inverted_cdf", 3, 50),
        ("tau", 0.25, "hazen", 3 - 2 * 0.674490, 25.5),
        ("tau", 0.25, "linear", 3 - 2 * 0.674490, 25.75),
        ("at", 5.0, "inverted_cdf", 0.841345, 0.05),
        ("moment", "mean", "inverted_cdf", 3, 50.5),
        ("moment", "variance", "inverted_cdf", 4, 100 * 101 / 12),
    ],
)
def test_each_design_has_its_own_target(axis, key, method, stochastic, deterministic):
    table = pd.DataFrame({"term": "x", axis: key, "design": ["stochastic", "deterministic"]})
    truths = true_values(table, LAWS, HUNDRED, method)
    assert_allclose(truths, [stochastic, deterministic], atol=1e-5)


def test_the_tally_of_three_trials():
    def trial(estimate, low, high, warned):
        row = {"term": "x", "estimate": estimate, "std_error": 1.0}
        row |= {"conf_low": low, "conf_high": high, "truth": 1.0}
        return Trial(pd.DataFrame([row]), warned, {}, 0.0)

    table = tally([trial(2, 1, 3, False), trial(-2, -4, 0, True), trial(1, np.nan, 2, False)])
    found = table.loc[0, ["coverage", "bias", "rmse", "width", "warned"]].astype(float)
    assert_allclose(found, [1 / 3, -2 / 3, np.sqrt(10 / 3), 3, 1 / 3])
