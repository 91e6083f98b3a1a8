from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose

import jaxhq as hq

FROM_R = Path(__file__).parent / "from_r"
UNITS, LENGTH, DRAWS = 12, 10, 40


def sample(gaps=False):
    y, x = reference.regression(UNITS, LENGTH, 3, seed=3)
    if gaps:
        y[::3, :3] = y[1, 5] = np.nan
    return y, x[..., 1:]


def test_an_unbalanced_panel_gives_the_answers_of_r(backend):
    data, answers = (pd.read_csv(FROM_R / f"fixed_effects{end}.csv") for end in ("_data", ""))
    fit = hq.fe_quantreg("y ~ a + b", data, unit="unit", time="year", tau=answers["tau"], draws=0)
    assert_allclose(fit.objective, answers["objective"], rtol=1e-8)
    assert_allclose(fit.params, answers[["a", "b"]], atol=1e-6)
    for tau in answers["tau"]:  # the effects are those that give the objective
        fitted = fit.effects[tau][data["unit"]].to_numpy() + data[["a", "b"]] @ fit.params.loc[tau]
        assert reference.check_loss(data["y"] - fitted, tau) == pytest.approx(fit.objective[tau])


def test_the_growth_panel_gives_the_answers_of_r(shared_data):
    fit = hq.fe_quantreg(
        "dlog_gdp ~ dlog_capital + dlog_employment",
        hq.read(shared_data / "pwt_growth.csv"),
        unit="countrycode",
        time="year",
        tau=[0.25, 0.5, 0.75],
        draws=0,
    )
    assert_allclose(fit.objective, [63.4365865876, 71.8078330322, 56.7344515884], rtol=1e-8)
    assert_allclose(fit.params["dlog_capital"], [0.5393116346, 0.4930766807, 0.5273723829], 1e-6)


def row_weights(y, bootstrap, block, common):
    """Each draw's weights (B, N, T), counted from the index arrays."""
    weights = np.zeros((DRAWS, *y.shape))
    chosen = reference.unit_draws(0, UNITS, DRAWS)
    for draw, unit in np.ndindex(DRAWS, UNITS):
        rows = np.flatnonzero(~np.isnan(y[unit]))
        for copy in range(1 if bootstrap == "time" else (chosen[draw] == unit).sum()):
            if bootstrap == "units":
                drawn = rows
            elif common:
                drawn = reference.period_draws(0, 0, LENGTH, DRAWS, block=block)[draw]
            else:
                own = reference.period_draws(0, unit + copy * UNITS, len(rows), DRAWS, block=block)
                drawn = rows[own[draw]]
            np.add.at(weights[draw, unit], drawn, 1)
    return weights


@pytest.mark.parametrize(
    ("bootstrap", "block", "common"),
    [("units", 1, False), ("time", 1, False), ("both", 1, False), ("both", 3, True)],
)
@pytest.mark.slow_on_jax
def test_each_replicate_solves_the_linear_programme_of_its_draw(bootstrap, block, common, backend):
    y, x = sample(gaps=True)
    fit = hq.fe_quantreg(
        hq.Panel.from_arrays(y, x),
        tau=0.37,
        bootstrap=bootstrap,
        draws=DRAWS,
        resampling=hq.Resampling(block=block, common=common),
    )
    seen = ~np.isnan(y)
    exact = [
        reference.linear_programme(y[seen], x[seen], 0.37, weights[seen], np.nonzero(seen)[0])[1]
        for weights in row_weights(y, bootstrap, block, common)
    ]
    assert_allclose(fit.replicates, exact, atol=2e-5)
    assert fit.tidy(0.9).equals(fit.tidy(0.9, "percentile"))


def test_plug_in_errors_are_those_of_the_theory():
    rng = np.random.default_rng(0)
    x = 3 * rng.normal(size=(20, 1, 1)) + 2 * rng.normal(size=(20, 400, 1))
    y = rng.normal(size=(20, 1)) + x[..., 0] + rng.normal(size=(20, 400))
    table = hq.fe_quantreg(hq.Panel.from_arrays(y, x), tau=[0.25, 0.5], draws=0).tidy()
    theory = np.sqrt([0.25 * 0.75, 0.25]) / [0.31778, 0.39894] / (2 * np.sqrt(y.size))
    assert_allclose(table["std_error"], theory, rtol=0.08)


def test_a_regressor_that_rests_on_one_unit_makes_draws_that_are_drawn_again(backend):
    y, x = sample(gaps=True)
    x[1:, :, 1] = 0
    fit = hq.fe_quantreg(hq.Panel.from_arrays(y, x), tau=0.37, draws=DRAWS)
    lacking = (reference.unit_draws(0, UNITS, DRAWS) != 0).all(1).sum()
    assert fit.diagnostics["redrawn_resamples"] >= lacking > 0
    assert fit.replicates.notna().all(axis=None) and len(fit.replicates) == DRAWS


@pytest.mark.parametrize(
    ("column", "message"),
    [(np.arange(UNITS)[:, None], "absorb 'b'"), (None, "'b' is collinear")],
)
def test_a_regressor_that_is_not_identified_is_named(column, message):
    y, x = sample()
    x[..., 1] = 2 * x[..., 0] + np.arange(UNITS)[:, None] if column is None else column
    with pytest.raises(hq.InputError, match=message):
        hq.fe_quantreg(hq.Panel.from_arrays(y, x, names=["a", "b"]), draws=0)


def test_many_units_and_few_periods_warn():
    with pytest.warns(hq.InferenceWarning, match="N = 60 is large beside T = 4"):
        hq.fe_quantreg(reference.panel(60, 4, 2), tau=0.5, draws=0)


@pytest.mark.parametrize("mass", [0.0, 12.5])
@pytest.mark.slow_on_jax
def test_a_tau_in_a_mass_of_tied_outcomes_warns_and_one_beyond_it_does_not(mass, backend):
    y, x = reference.regression(12, 60, 2)
    y = np.where(np.random.default_rng(1).random(y.shape) < 0.5, mass, mass + np.abs(y))
    panel = hq.Panel.from_arrays(y, x)
    with pytest.warns(
        hq.InferenceWarning, match=r"At tau 0\.2, up to 50% of the outcomes are tied"
    ):
        hq.fe_quantreg(panel, tau=[0.2, 0.8], draws=0)
    assert "tied_outcomes" not in hq.fe_quantreg(panel, tau=0.8, draws=0).diagnostics["checks"]
