import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhq as hq
from jaxhq.engine.passes import Passes
from jaxhq.statistics.false_discoveries import null_share, q_values

RNG = np.random.default_rng(0)
NO_ESTIMATE = {
    "few units": np.array([0.001, 0.02, 0.03, 0.2, 0.7]),
    "nine large": np.append(np.full(91, 1e-4), np.linspace(0.55, 0.99, 9)),
    "50 moderate": RNG.uniform(0.19, 0.49, 50),
    "500 moderate": RNG.uniform(0.19, 0.49, 500),
    "moderate, and some large": np.append(RNG.uniform(0.19, 0.49, 500), np.linspace(0.5, 1, 15)),
    "cut off at 0.55": RNG.uniform(0, 0.55, 1000),
    "cut off at 0.9": RNG.uniform(0, 0.9, 1000),
}


@pytest.mark.parametrize("name", NO_ESTIMATE)
def test_where_the_null_share_cannot_be_told_the_rule_is_benjamini_and_hochbergs(name):
    p_values = NO_ESTIMATE[name]
    share = null_share(p_values, Passes())
    assert share == 1
    assert_allclose(q_values(p_values, share, Passes()), stats.false_discovery_control(p_values))


def test_ten_large_p_values_give_storeys_share():
    assert null_share(np.append(np.full(90, 1e-4), np.linspace(0.55, 0.99, 10)), Passes()) == 0.2


@pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
def test_units_with_no_evidence_are_no_discoveries():
    t = np.linspace(0.7, 1.3, 20) * (-1) ** np.arange(20)
    fit = hq.shrink(hq.Estimates(t, np.ones(20)))
    assert_allclose(fit.tidy()["q_value"], 2 * stats.norm.sf(0.7))


@pytest.mark.parametrize("units", [5, 12, 30])
def test_few_units_keep_the_false_discovery_rate(units):
    """With all at the null it is the chance of any discovery, whose error here is 0.004."""
    passes, samples = Passes(), np.random.default_rng(1).random((6000, units))
    found = [q_values(p, null_share(p, passes), passes).min() <= 0.1 for p in samples]
    assert 0.085 < np.mean(found) < 0.115
