import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from samples import DRAWS, noisy_estimates

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


def test_a_rearranged_cdf_rises_within_its_range():
    fit = hq.distribution(
        hq.Estimates(*noisy_estimates(100)),
        at=np.linspace(-4, 4, 60),
        correction="analytic",
        draws=0,
    )
    assert fit.tidy()["estimate"].max() > 1
    table = fit.tidy(rearrange=True)[["conf_low", "estimate", "conf_high"]]
    assert (table.diff()[1:] >= 0).all(axis=None)
    assert (table.min(axis=None), table.max(axis=None)) == (0, 1)


def test_points_by_term():
    fit = hq.distribution(reference.panel(), at={"x2": [1, 0], "Intercept": 0.5}, draws=DRAWS)
    table = fit.tidy().query("design == 'stochastic'")
    assert list(zip(table["term"], table["at"], strict=True)) == [
        ("Intercept", 0.5),
        ("x2", 0),
        ("x2", 1),
    ]
    shares = [
        (fit.unit_estimates[t] <= x).mean() for t, x in zip(table["term"], table["at"], strict=True)
    ]
    assert_allclose(table["estimate"], shares)
    with pytest.raises(hq.InputError, match="Did you mean 'Intercept'"):
        hq.distribution(reference.panel(), at={"intercept": 0})
