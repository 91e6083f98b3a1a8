"""With many units, intervals must not shrink below the bias that the noise's model leaves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhq as hq
from jaxhq.deconvolution import uncertainty

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
TAU = [0.1, 0.25, 0.5, 0.75, 0.9]


def fitted(kind, units):
    """The fit, and the quantiles of the units' true means."""
    rng = np.random.default_rng(0)
    means, errors = rng.normal(size=units), 4 * rng.normal(size=(units, 20))
    if kind == "uneven":
        errors *= rng.choice([0.8, 3], (units, 1))
    if kind == "skewed":
        errors = 4 * rng.lognormal(0, 0.5, (units, 1)) * (rng.exponential(size=errors.shape) - 1)
    options = {"correction": "deconvolution", "design": "deterministic", "draws": 500}
    fit = hq.quantiles(hq.Panel.from_arrays(means[:, None] + errors), tau=TAU, **options)
    return fit, np.quantile(means, TAU)


def covers(fit, truth):
    table = fit.tidy()
    return ((table["conf_low"] < truth) & (truth < table["conf_high"])).all()


def remove_the_floor(monkeypatch):
    monkeypatch.setattr(uncertainty, "lasting_bias", lambda _, shift, __: 0 * shift)


@pytest.mark.parametrize("kind", ["uneven", "skewed"])
def test_a_large_panel_is_covered_only_with_the_floor(kind, monkeypatch):
    assert covers(*fitted(kind, 200_000))
    remove_the_floor(monkeypatch)
    assert not covers(*fitted(kind, 200_000))


def test_the_floor_does_not_cancel_in_a_spread():
    fit, truth = fitted("uneven", 200_000)
    spread = fit.spread(0.1, 0.9)
    assert covers(spread, np.ptp(truth))
    assert spread.tidy()["std_error"].item() > fit.tidy()["std_error"].max()


@pytest.mark.parametrize(("kind", "units"), [("even", 100_000), ("uneven", 300)])
def test_even_noise_and_small_panels_keep_their_intervals(kind, units, monkeypatch):
    with_floor = fitted(kind, units)[0].tidy()["std_error"]
    remove_the_floor(monkeypatch)
    assert_allclose(with_floor, fitted(kind, units)[0].tidy()["std_error"], rtol=1e-9)
