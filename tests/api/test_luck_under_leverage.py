import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import reference
import samples
from numpy.testing import assert_allclose
from released.stored.make import stopping_after
from samples import details
from scipy import signal, stats

import jaxhq as hq
from jaxhq.bootstrap import imputed_errors, wild
from jaxhq.engine.run import Engine

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
luck = partial(hq.luck, unit="unit", time="time", draws=59)


def long(**columns):
    unit, time = np.indices(columns["y"].shape)
    return pd.DataFrame({k: v.ravel() for k, v in (columns | {"unit": unit, "time": time}).items()})


def skewed(units, periods=12, seed=0):
    """Intercepts of zero, and errors whose standard deviation is the regressor."""
    rng = np.random.default_rng(seed)
    x, shape = rng.lognormal(size=(units, periods)), (units, periods)
    return long(y=x * rng.normal(1, 1, shape), x=x, other=rng.normal(size=shape))


def largest_gap(fit):
    """In luck's standard deviations."""
    table = fit.tidy(0.9)
    return np.abs((table["estimate"] - table["luck_mean"]) / fit.replicates.std().to_numpy()).max()


def flip_residuals(monkeypatch):
    for threshold in ("MATERIAL", "BIAS"):
        monkeypatch.setattr(imputed_errors, threshold, np.inf)


def unbalanced():
    rows = skewed(1500, 16).sample(frac=0.8, random_state=0)
    return partial(luck, "y ~ x + other", rows, terms="Intercept", resampling={"block": 2})


def weighted():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=(2, 1500, 12))
    rows = long(y=2 * x + errors + np.arange(12), x=x, w=rng.pareto(0.7, x.shape))
    return partial(luck, "y ~ x | time", rows, weights="w", terms="x", null="mean")


def shifted():
    """The variance follows a row's place within its unit, and not the regressor's level."""
    rows = skewed(1500)
    rows["x"] += 4 * np.sin(rows["unit"])
    rows["y"] += 4 * np.sin(rows["unit"])
    return partial(luck, "y ~ x", rows, terms="Intercept")


@pytest.mark.parametrize("design", [unbalanced, weighted, shifted])
def test_a_true_null_stays_near_luck_where_residuals_would_reject_it(design, monkeypatch):
    fit = (call := partial(design(), tau=[0.1, 0.25, 0.75, 0.9]))()
    assert largest_gap(fit) < 3 and "imputed" in details(fit)
    flip_residuals(monkeypatch)
    plain = call()
    assert plain.joint_p_value.item() == 1 / 60 and largest_gap(plain) > 4
    assert plain.unit_t_statistics.equals(fit.unit_t_statistics)


def test_a_shared_trend_does_not_widen_luck(monkeypatch):
    """The units are independent, so a quantile's error is √(τ (1 - τ) / N) over the density."""
    rng = np.random.default_rng(0)
    rows = long(y=rng.normal(size=(6000, 12)))
    call = partial(luck, "y ~ year", rows.eval("year = time"), terms="year", tau=0.9, draws=299)
    t = (fit := call()).unit_t_statistics["year"].to_numpy()
    expected = np.sqrt(0.09 / 6000) * np.ptp(np.quantile(t, [0.86, 0.94])) / 0.08
    assert fit.replicates.std().item() == pytest.approx(expected, rel=0.25)
    flip_residuals(monkeypatch)
    assert call().replicates.std().item() > 1.5 * expected


def test_a_shared_trend_keeps_its_residuals_under_common_shocks():
    """Imputing draws each unit alone, and so would lose the shocks that the trends absorb."""
    rng = np.random.default_rng(0)
    own, shocks = rng.normal(size=(1500, 12)), np.outer(rng.normal(size=1500), rng.normal(size=12))
    for y, imputed in ((own, True), (own + shocks, False)):
        fit = luck("y ~ year", long(y=y).eval("year = time"), terms="year", tau=0.9, draws=19)
        assert ("imputed" in details(fit)) == imputed


@pytest.mark.parametrize("tails", [0, 0.25])
def test_imputed_errors_are_distributed_as_the_true_ones(tails):
    rng, units = np.random.default_rng(0), 6000
    x = np.column_stack([np.ones(7), [1, 2, 1, 3, 2, 1, 9], [0, 1, 1, 0, 0, 1, 0]])
    scales, (q, r) = np.tile(x[:, 1], (units, 1)), np.linalg.qr(x)
    errors = scales * (
        rng.standard_t(1 / tails, scales.shape) if tails else rng.normal(size=(units, 7))
    )
    maker = np.eye(7) - x[:, 1:] @ np.linalg.pinv(x[:, 1:])
    tested = np.tile(q.T, (units, 1, 1)), np.tile(np.linalg.inv(r)[0], (units, 1))
    imputed = imputed_errors.impute(rng, errors @ maker, *tested, scales, scales > 0, tails)
    assert_allclose(imputed @ maker, errors @ maker, atol=1e-9)

    def distance(own):
        """In the row of high leverage, as a share of all the rows."""
        shares = (abs(e[:, -1]) / np.linalg.norm(e / scales, axis=1) for e in (own, errors))
        return stats.ks_2samp(*shares).statistic

    assert distance(imputed) < 0.03 and distance(errors @ maker) > 0.3


def test_the_model_finds_the_variances_and_the_tails(monkeypatch):
    rng, found = np.random.default_rng(0), []
    x = rng.lognormal(size=(1200, 16))
    scales = np.sqrt(1 + x**2) * np.where(np.arange(16) < 4, 3, 1)
    y = rng.lognormal(size=(1200, 1)) * scales * rng.standard_t(5, x.shape)
    impute = wild.impute
    monkeypatch.setattr(wild, "impute", lambda *given: found.append(given) or impute(*given))
    luck("y ~ x", long(y=y, x=x), terms="Intercept", draws=19)
    ((*_, fitted, _, tails),) = found
    assert np.log(fitted / scales).std(1).mean() < 0.08 < 0.5 < np.log(scales).std(1).mean()
    assert tails == pytest.approx(1 / 5, abs=0.04)


def test_each_term_flips_its_own_errors_with_the_same_signs(monkeypatch):
    rows, imputed, impute = skewed(200, 30), [], wild.impute
    monkeypatch.setattr(wild, "impute", lambda *a: imputed.append(impute(*a)) or imputed[-1])
    call = partial(luck, "y ~ x + other", rows, tau=0.9, draws=19, seed=3)
    fit = call()
    (errors,) = imputed  # the intercept's
    x = np.stack([np.ones(len(rows)), rows["x"], rows["other"]], -1).reshape(200, 30, 3)
    influence, expected = np.linalg.pinv(x), []
    for signs in [np.ones(30), *reference.sign_draws(3, 30, 19)]:
        estimates = influence @ (y := (errors * signs)[..., None])
        variances = influence**2 @ (y - x @ estimates) ** 2 * 30 / 27
        expected.append(reference.quantile((estimates / np.sqrt(variances))[:, 0, 0], 0.9))
    assert_allclose([fit.params.iloc[0, 0], *fit.replicates.iloc[:, 0]], expected, atol=1e-9)
    assert_allclose(call(terms="Intercept").replicates, fit.replicates.iloc[:, :1], atol=1e-9)
    flip_residuals(monkeypatch)
    assert_allclose(call().replicates.iloc[:, 1:], fit.replicates.iloc[:, 1:], atol=1e-9)


def test_with_time_effects_a_term_alone_is_drawn_as_among_all():
    rows = skewed(150).eval("w = x ** 4")
    call = partial(luck, "y ~ other | time", rows, weights="w", tau=0.9, draws=19)
    alone = call(terms="other")
    assert "imputed" in details(alone)
    assert_allclose(alone.replicates, call().replicates.iloc[:, 1:], atol=1e-9)


def test_uneven_variances_do_not_hide_correlation_over_time():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=(300, 24))
    errors = signal.lfilter([1], [1, -0.5], rng.normal(size=(300, 44)))[:, 20:]
    fit = luck("y ~ x", long(y=x * errors, x=x), terms="x", resampling={"block": 3})
    message = fit.diagnostics["checks"]["correlation_over_time"]["message"]
    assert float(re.search(r"coefficient ([\d.]+)", message)[1]) == pytest.approx(0.5, abs=0.05)


def test_a_rejection_within_the_models_error_warns_and_its_cure_works():
    """The model has no tails that are lighter than the normal's."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=(12_000, 8))
    rows = long(y=x * rng.uniform(-1, 1, x.shape), x=x)
    call = partial(luck, "y ~ x", terms="Intercept", tau=[0.1, 0.25, 0.75, 0.9])
    with pytest.warns(hq.InferenceWarning, match="high leverage"):
        fit = call(rows)
    fewer = re.search(r"sample of ([\d,]+)", samples.serious(fit)["high_leverage"]["message"])[1]
    cured = call(rows[rows["unit"] < int(fewer.replace(",", ""))])
    assert cured.joint_p_value.item() > 0.05 and not samples.serious(cured)


def test_clear_skill_is_found_with_no_warning():
    rows = skewed(1000)
    fit = luck("y ~ x", rows.assign(y=rows["y"] + (rows["unit"] % 3 == 0)), terms="Intercept")
    assert fit.joint_p_value.item() == 1 / 60 and "high_leverage" not in samples.serious(fit)


@pytest.mark.parametrize("began_before", [False, True])
def test_a_checkpoint_resumes_as_it_began(began_before, tmp_path, monkeypatch):
    call = partial(luck, "y ~ x + other", skewed(120))
    compute = hq.Compute(checkpoint=tmp_path / "run", memory="200kB")
    with monkeypatch.context() as earlier:
        if began_before:  # in a release that kept neither the rule nor its choices
            earlier.setattr(Engine, "follows", lambda self, rule: False)
        expected = call()
        with stopping_after(2), pytest.raises(KeyboardInterrupt):
            call(compute=compute)
    resumed = call(compute=compute)
    assert resumed.diagnostics["resumed_draws"] > 0
    assert_allclose(resumed.replicates, expected.replicates, atol=1e-9)
    assert ("imputed" in details(resumed)) != began_before
