"""The panel is factored once, wherever that runs, and any linear step gets all that follows."""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from samples import fits_of

import jaxhq as hq
from benchmarks.absent_cards import as_on_a_card
from jaxhq.deconvolution import noise
from jaxhq.engine.passes import HOST_CELLS, Passes
from jaxhq.first_step import fits, linear, unit_fit
from jaxhq.first_step.linear import LeastSquares
from jaxhq.kernels import least_squares, pooled
from jaxhq.kernels.arrays import Entries

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
KEYS = {"unit": "unit", "time": "period"}


def frame(units=200, periods=24, calendar=24):
    """With common shocks, and correlation over time. Each unit has `periods` of the `calendar`."""
    rng = np.random.default_rng(0)
    unit, age = np.indices((units, periods))
    period = age + np.linspace(0, calendar - periods, units).astype(int)[:, None]
    x, z, errors = rng.normal(size=(3, units, periods))
    errors[:, 1:] += 0.5 * errors[:, :-1]
    errors += rng.normal(size=calendar)[period] * rng.normal(1, 0.5, (units, 1))
    y = rng.normal(size=(units, 1)) + rng.normal(1, 0.4, (units, 1)) * x + 0.5 * z + errors
    columns = {"unit": unit, "period": period, "x": x, "z": z, "y": y, "w": 1 + x**2}
    return pd.DataFrame({name: own.ravel() for name, own in columns.items()})


@pytest.mark.parametrize(
    ("call", "formula", "halves"),
    [
        (hq.quantiles, "y ~ x", False),
        (hq.quantiles, "y ~ x | period", False),
        (hq.shrink, "y ~ x", False),
        (hq.luck, "y ~ x", False),
        (hq.quantiles, "y ~ lag(y)", True),
    ],
)
def test_a_call_factors_each_unit_once_and_the_jackknife_its_halves(
    call, formula, halves, monkeypatch
):
    factored, factor = [], least_squares.gram_schmidt
    for module in (linear, least_squares):  # the latter serves the regressions of a few tests
        monkeypatch.setattr(module, "gram_schmidt", lambda x: factored.append(len(x)) or factor(x))
    monkeypatch.setattr("jaxhq.dependence.residuals.STUDIED_ROWS", 24 * 100)
    data = frame(1000)
    if halves:  # without common shocks, a lagged outcome leads to the jackknife
        data["y"] = np.random.default_rng(1).normal(size=len(data))
    fit = call(formula, data, **KEYS, auto=True, draws=19)
    assert (fit.diagnostics["correction"] == "jackknife") == halves
    # The tests add one regression of 100 whitened units, and two of 200 for period means.
    assert 0 <= sum(factored) - (3000 if halves else 1000) <= 500


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhq.DataWarning")
@pytest.mark.parametrize(
    ("call", "formula", "options"),
    [(hq.quantiles, "y ~ x | period", {"weights": "w"}), (hq.shrink, "y ~ 1", {})],
)
def test_a_device_streams_to_the_cpus_answers_and_says_where_it_ran(call, formula, options):
    data = frame()
    data.loc[data["unit"] == 7, ["x", "y"]] = 1.0  # collinear, or else a perfect fit
    data = data.drop(index=range(0, 600, 11)) if options else data

    def run(**compute):
        return call(formula, data, **KEYS, **options, auto=True, compute=hq.Compute(**compute))

    expected = run()
    with as_on_a_card():
        fit = run(memory="300kB")
    assert fit.diagnostics["units_dropped"] == 1 and fit.diagnostics["common"]
    assert_frame_equal(fit.unit_std_errors, expected.unit_std_errors, rtol=1e-11)
    # The fit of the prior magnifies rounding.
    assert_frame_equal(fit.tidy(), expected.tidy(), rtol=1e-3, atol=1e-4)
    stages = fit.diagnostics["stages"]
    assert {stages[name] for name in ("first step", "noise", "binning")} == {"cpu, JAX, float64"}
    assert stages["prior"] == stages["dependence"] == "cpu, NumPy, float64"
    assert set(expected.diagnostics["stages"].values()) == {"cpu, NumPy, float64"}


def test_the_diagnostics_name_float32_only_where_it_ran():
    call = partial(
        hq.quantiles, "y ~ x", frame(), **KEYS, draws=19, compute=hq.Compute(dtype="float32")
    )
    deconvolved, drawn = call(correction="deconvolution").diagnostics, call().diagnostics
    assert deconvolved["precision"] == "float64" and "draws" not in deconvolved["stages"]
    assert drawn["precision"] == "float32" and drawn["stages"]["draws"] == "cpu, JAX, float32"


def test_a_device_factors_many_regressors_in_a_loop_as_lapack_does():
    x = np.random.default_rng(0).normal(size=(5, 20, least_squares.UNROLLED + 2))
    x[0, :, 4] = x[0, :, 1] - x[0, :, 2]
    found = Passes(jax.devices()[:1]).call("", least_squares.gram_schmidt, x)
    assert found.fault.tolist() == [4, -1, -1, -1, -1]
    assert_allclose((found.inverse @ found.basis)[1:], np.linalg.pinv(x[1:]), atol=1e-12)


def test_a_long_calendar_gives_the_time_effects_of_all_the_dummies():
    data = frame(60, 8, 40)
    assert pooled.SPARSE * 8 < 40
    fit = hq.quantiles("y ~ x | period", data, **KEYS, draws=0)
    units, periods = (pd.get_dummies(data[name], dtype=float) for name in ("unit", "period"))
    design = np.hstack([units.mul(data["x"], axis=0), units, periods])
    slopes, _, effects = np.split(np.linalg.lstsq(design, data["y"])[0], [60, 120])
    assert_allclose(fit.unit_estimates["x"], slopes, atol=1e-9)
    assert_allclose(fit.time_effects["estimate"], effects - effects.mean(), atol=1e-9)


def test_one_long_unit_does_not_size_the_tiles_of_the_others(monkeypatch):
    data = pd.concat([frame(300, 40, 400), frame(1, 400, 400).assign(unit=-1)])
    largest, products = [], pooled.Columns.products

    def measured(*arguments):
        found = products(*arguments)
        largest.append(found.values.size if isinstance(found, Entries) else 0)
        return found

    monkeypatch.setattr(pooled.Columns, "products", measured)
    fits_of(hq.Panel.from_frame("y ~ x | period", data, **KEYS))
    assert HOST_CELLS / 2 < max(largest) <= HOST_CELLS


def test_sparse_sums_on_a_long_calendar_are_the_dense_ones(monkeypatch):
    panel = hq.Panel.from_frame("y ~ x | period", frame(60, 8, 40), **KEYS)
    bins, sizes = np.arange(60) // 2, np.linspace(1, 2, 60)

    def sums():
        own = fits_of(panel)
        scores = noise.PeriodScores(own.rows, 1, 1, 1.0).summed(bins, sizes)
        return (
            scores,
            own.pooled.root,
            own.pooled.under_common_shocks(1 / own.std_errors).from_shocks,
        )

    monkeypatch.setattr(pooled, "SPARSE", 100)
    scores, *dense = sums()
    monkeypatch.setattr(pooled, "SPARSE", 1)
    monkeypatch.setattr(noise, "MOST_DENSE", 0)
    sparse_scores, *sparse = sums()
    assert_allclose(sparse_scores.toarray(), scores, atol=1e-12)
    for found, expected in zip(sparse, dense, strict=True):
        assert_allclose(found, expected, atol=1e-7)


@dataclass(frozen=True)
class SumOfSlopes(LeastSquares):
    """Reports x + z alone, which is the coefficient on x in a regression on x and z - x."""

    def suits(self, panel):
        return panel.terms == ("Intercept", "x", "z")

    def terms(self, panel):
        return ("x",)

    def solve(self, factors, y, x):
        values, inverse, residuals = super().solve(factors, y, x)
        contrast = np.array([[0.0, 1, 1]])
        return unit_fit.Solution(values @ contrast.T, contrast @ inverse, residuals)


@pytest.mark.parametrize("effects", ["", " | period"])
@pytest.mark.parametrize(
    ("call", "options"),
    [
        (hq.quantiles, {"draws": 30}),
        (hq.moments, {"correction": "jackknife", "draws": 30}),
        (hq.quantiles, {"correction": "deconvolution", "resampling": {"block": 2}}),
        (hq.shrink, {"resampling": {"block": 2, "common": True}}),
    ],
)
def test_another_linear_step_needs_only_its_own_formula(call, options, effects, monkeypatch):
    monkeypatch.setattr(fits, "LINEAR_STEPS", (SumOfSlopes(), *fits.LINEAR_STEPS))
    fit = call(f"y ~ x + z{effects}", frame(), **KEYS, **options)
    expected = call(f"y ~ x + I(z - x){effects}", frame(), **KEYS, **options, terms="x")
    assert_frame_equal(fit.tidy(), expected.tidy(), rtol=1e-3, atol=1e-4)
    assert_frame_equal(fit.unit_std_errors, expected.unit_std_errors, rtol=1e-9)
