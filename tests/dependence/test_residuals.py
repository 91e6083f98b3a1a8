import itertools

import numpy as np
import pandas as pd
import pytest
from samples import details, fits_of

import jaxhq as hq
from jaxhq.data.panel import panel_data
from jaxhq.dependence import residuals
from jaxhq.first_step.rows import stack_units

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


def slow_agreement(y, x, groups, stretches):
    """From each unit's whole matrix of products."""
    calendar = y.shape[1]
    products, overlap = np.zeros((groups, calendar, calendar)), np.zeros((calendar, calendar))
    for unit, (outcome, regressor) in enumerate(zip(y, x, strict=True)):
        rows = np.flatnonzero(~np.isnan(outcome))
        design = np.column_stack([np.ones(len(rows)), regressor[rows]])
        maker = np.eye(len(rows)) - design @ np.linalg.pinv(design)
        e = maker @ outcome[rows]
        e /= np.linalg.norm(e)
        expected = maker @ np.diag(e**2 / np.diag(maker)) @ maker
        products[unit % groups][np.ix_(rows, rows)] += np.outer(e, e) - expected
        overlap[np.ix_(rows, rows)] += 1 / len(rows)
    left = []
    for stretch in np.array_split(np.arange(calendar), stretches):
        for lag in range(1, len(stretch)):
            cells = (stretch[:-lag], stretch[lag:])
            seen, pattern = products[:, *cells].T, overlap[cells][:, None]
            left.append(seen - pattern @ np.linalg.lstsq(pattern, seen)[0])
    left = np.concatenate(left)
    return [left[:, g] @ left[:, h] for g, h in itertools.combinations(range(groups), 2)]


@pytest.mark.filterwarnings("ignore::jaxhq.DataWarning")
@pytest.mark.parametrize(("stretch", "stretches"), [(100, 1), (7, 3)])
def test_the_statistic_equals_a_slow_version(monkeypatch, stretch, stretches):
    monkeypatch.setattr(residuals, "STRETCH", stretch)
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(2, 70, 20))
    y[rng.random(y.shape) < 0.2] = np.nan
    y[:10, :8] = np.nan  # these have no row in the first of three stretches
    units = stack_units(panel_data(hq.Panel.from_arrays(y, np.dstack([np.ones_like(x), x]))))
    alike, _ = residuals.agreement(units, units.fit, 70)
    expected = slow_agreement(y, x, residuals.GROUPS, stretches)
    np.testing.assert_allclose(alike, expected, atol=1e-12)


def on_a_trend(y):
    return hq.Panel.from_arrays(y, np.vander(np.arange(y.shape[1], dtype=float), 2))


def shows_a_factor(y):
    return residuals.ResidualTests(fits_of(on_a_trend(y))).common


@pytest.mark.parametrize("seed", range(3))
def test_a_weak_factor_is_found_in_a_short_panel(seed):
    rng = np.random.default_rng(seed)
    shocks = 0.25 * np.resize([1, -1], (4000, 1)) * rng.choice([1, -1], 16)
    y = shocks + rng.normal(size=shocks.shape)
    assert shows_a_factor(y)
    fit = hq.moments(on_a_trend(y), correction="deconvolution", resampling="auto", draws=0)
    assert fit.diagnostics["common"]


@pytest.mark.parametrize("seed", range(3))
def test_variances_that_change_over_time_are_not_taken_for_a_factor(seed):
    errors = np.random.default_rng(seed).normal(size=(8000, 16))
    assert not shows_a_factor(errors * np.linspace(1, 6, 16))


def test_a_weaker_factor_counts_in_a_larger_panel():
    rng = np.random.default_rng(0)
    shocks = 0.12 * np.resize([1, -1], (50_000, 1)) * rng.choice([1, -1], 16)
    assert shows_a_factor(shocks + rng.normal(size=shocks.shape))


def test_a_moving_average_is_not_taken_for_a_factor():
    shocks = np.random.default_rng(0).normal(size=(2000, 61))
    assert not shows_a_factor(shocks[:, 1:] + 0.5 * shocks[:, :-1])


def test_a_run_resumes_as_it_began_if_common_shocks_are_judged_otherwise(tmp_path, monkeypatch):
    panel = on_a_trend(np.random.default_rng(1).normal(size=(60, 20)))
    options = {"resampling": "auto", "draws": 50}
    compute = hq.Compute(checkpoint=tmp_path / "run.npz")
    first = hq.quantiles(panel, **options, compute=compute)
    monkeypatch.setattr(residuals, "common_shocks", lambda *_: (True, 0.1))
    assert hq.quantiles(panel, **options).diagnostics["common"] and not first.diagnostics["common"]
    resumed = hq.quantiles(panel, **options, compute=compute)
    assert resumed.tidy().equals(first.tidy()) and "the checkpoint began so" in details(resumed)


@pytest.mark.parametrize("for_all", [0, 1])
def test_shocks_within_clusters_are_not_common_once_the_clusters_are_named(for_all):
    rng, town = np.random.default_rng(0), pd.Series(np.arange(400) // 10)
    shocks = rng.normal(size=(40, 20))[town] + for_all * (-1) ** (np.arange(20) // 2)
    panel = hq.Panel.from_arrays(shocks + rng.normal(size=(400, 20)))
    found = [hq.moments(panel, auto=True, draws=0, cluster=own).diagnostics for own in (None, town)]
    assert [own["common"] for own in found] == [True, bool(for_all)]
    assert found[1]["correlation_across_units"]["Intercept"] == pytest.approx(for_all / 3, abs=0.12)
