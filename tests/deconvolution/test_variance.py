"""With many units, intervals must not shrink below the bias that the noise's model leaves."""

import numpy as np
import pytest

import jaxhq as hq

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


@pytest.mark.parametrize("kind", ["uneven", "skewed"])
def test_a_large_panel_is_covered(kind):
    assert covers(*fitted(kind, 200_000))


def test_the_floor_does_not_cancel_in_a_spread():
    fit, truth = fitted("uneven", 200_000)
    spread = fit.spread(0.1, 0.9)
    assert covers(spread, np.ptp(truth))
    assert spread.tidy()["std_error"].item() > fit.tidy()["std_error"].max()


def test_with_even_noise_the_intervals_keep_shrinking():
    small, large = (fitted("even", units)[0].tidy()["std_error"] for units in (4000, 100_000))
    assert (large < small / 3).all()
