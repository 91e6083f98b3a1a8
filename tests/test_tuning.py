"""Each tuned number has a case that is right with it, and wrong without it."""

import numpy as np
import pytest
from samples import serious

import jaxhq as hq
from benchmarks import hard_worlds
from benchmarks.ablation import ABLATIONS
from benchmarks.common import covers
from jaxhq import tuning

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxhq.InferenceWarning", "ignore::jaxhq.DataWarning"
)


def fitted(world, number=0):
    drawn = hard_worlds.sample(world, number)
    options = {"terms": drawn.term, "tau": hard_worlds.TAU, "design": "deterministic", "draws": 99}
    return hq.quantiles(drawn.panel, auto=True, **options), drawn


def covered(world, samples=1):
    """The least share over tau of intervals that hold the truth."""
    fits = (fitted(world, number) for number in range(samples))
    held = [covers(fit.tidy(), drawn.quantiles["deterministic"]) for fit, drawn in fits]
    return np.mean(held, axis=0).min()


def finds_no_dependence():
    panels = (np.random.default_rng(seed).normal(size=(100, 30)) for seed in range(40))
    fits = (hq.moments(hq.Panel.from_arrays(y), resampling="auto", draws=9) for y in panels)
    return sum(fit.diagnostics["common"] or fit.diagnostics["serial"] for fit in fits) <= 1


def keeps_the_noise_of_precise_units():
    """The halves say little of a noise that is so small beside the spread."""
    rng, x = np.random.default_rng(0), np.vander(np.arange(30.0), 2)
    errors = hard_worlds.ar1(rng, 0.4, 40, 30)
    panel = hq.Panel.from_arrays(5 * rng.normal(size=(40, 1)) * x[:, 0] + errors, x)
    fit = hq.shrink(panel, terms="x0", resampling={"block": "auto"})
    return 0.7 < fit.tidy()["std_error"].median() / (errors @ np.linalg.pinv(x)[0]).std() < 1.4


def allows_for_what_a_correction_leaves():
    """A root near one biases a half by less than twice as much as the whole."""
    y, x, truth, _ = hard_worlds.predictive(4000, 20, 0.95, -0.8, 0.2).observe(
        np.random.default_rng(0)
    )
    fit = hq.moments(hq.Panel.from_arrays(y, x), terms="x1", correction="deconvolution")
    return covers(fit.tidy(), truth.mean())[1]


def reaches_into_a_thin_tail():
    """Two of 40 exact units lie below the point, for which Wilson's interval ends at 0.165."""
    given = hq.Estimates(np.random.default_rng(0).normal(size=40), np.zeros(40))
    point = np.sort(hq.moments(given, draws=0).unit_estimates["x0"])[1] + 1e-6
    fit = hq.distribution(given, at=point, correction="deconvolution", design="stochastic")
    return fit.tidy()["conf_high"].item() > 0.135


def finds_no_link_by_chance():
    """Among few units whose noise hardly differs, equal estimates are shrunk alike."""
    rng = np.random.default_rng(0)
    values, errors = rng.normal(0, 1.4, 30), np.linspace(0.9, 1.1, 30)
    values[[0, -1]] = 0
    return abs(np.ptp(hq.shrink(hq.Estimates(values, errors)).params.iloc[[0, -1], 0])) < 0.1


CASES = {
    "SIGNIFICANT": finds_no_dependence,
    "WILD": lambda: covered("wild-trends") == 1,
    "FADED": lambda: covered("even-ar-short-8", 5) >= 0.8,
    "MODEL_ERROR": keeps_the_noise_of_precise_units,
    "CORRECTION_ERROR": allows_for_what_a_correction_leaves,
    "TRENDING": lambda: covered("curved-trend") == 1,
    "VARIANCE_ERROR": lambda: covered("uneven-100000") == 1,
    "MOST_SMOOTHING": lambda: covered("heavy-tails", 10) >= 0.7,
    "LINK_SD": finds_no_link_by_chance,
    "NOISE_RANGE": lambda: fitted("silent-units")[0].tidy()["std_error"].max() < 0.3,
    "POINT_MASS": lambda: covered("funds-75-zero", 3) > 0.5,
    "LEAST_MISFIT": lambda: not serious(fitted("uneven-100000")[0]),
    "TOWARDS_WILSON": reaches_into_a_thin_tail,
    "LEFT_BY_FITTING": lambda: not fitted("growing-noise")[0].diagnostics["common"],
    "BIASED_SCORES": lambda: not fitted("lagged-8")[0].diagnostics["common"],
}


@pytest.mark.parametrize("name", [name for name in vars(tuning) if name.isupper()])
@pytest.mark.slow
def test_a_tuned_number_is_needed(name, monkeypatch):
    assert CASES[name]()
    monkeypatch.setattr(tuning, name, ABLATIONS[name].off)
    assert not CASES[name]()
