import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxhq as hq
from jaxhq.kernels import smoothing

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
TAU, AT, DRAWS = [0.1, 0.5, 0.7], [-0.5, 0.2, 1.0], 60

# Each takes the units' estimates (N, K) to (K, Q).
STATISTICS = {
    "quantiles": ({"tau": TAU}, lambda v: np.array([reference.quantile(v, t) for t in TAU]).T),
    "distribution": ({"at": AT}, lambda v: (v[..., None] <= AT).mean(0)),
    "moments": ({}, lambda v: np.array([v.mean(0), v.var(0, ddof=1)]).T),
}


def unbalanced():
    y, x = reference.regression(30, 25, 2)
    y[np.random.default_rng(2).random(y.shape) < 0.1] = np.nan
    return y, x


def own_fits(y, x):
    """(N, 3, K): each unit's whole series, its first half and its second."""
    return np.array(
        [
            [
                reference.ols(a[part], b[part])
                for part in (slice(None), slice(len(a) // 2), slice(len(a) // 2, None))
            ]
            for _, a, b in reference.own_rows(y, x)
        ]
    )


@pytest.mark.parametrize(
    "scheme", [{}, {"block": 3}, {"common": True}, {"block": 4, "common": True}]
)
def test_the_jackknife_is_the_slow_version_with_odd_and_unequal_lengths(scheme):
    y, x = unbalanced()
    lengths = (~np.isnan(y)).sum(1)
    first = (lengths // 2).sum() / lengths.sum()
    own, chosen = own_fits(y, x), reference.unit_draws(0, 30, DRAWS)
    star, _ = reference.refits(y, x, DRAWS, halves=True, **scheme)
    for name, (points, statistic) in STATISTICS.items():

        def corrected(v, s=statistic):
            return 2 * s(v[:, 0]) - first * s(v[:, 1]) - (1 - first) * s(v[:, 2])

        estimate = corrected(own)
        joint = np.array([corrected(values) for values in star])
        drawn = np.array(
            [corrected((s if scheme else own)[c]) for s, c in zip(star, chosen, strict=True)]
        )
        drawn += estimate - drawn.mean(0) if scheme else 0
        fit = getattr(hq, name)(
            hq.Panel.from_arrays(y, x),
            draws=DRAWS,
            correction="jackknife",
            resampling=hq.Resampling(**scheme),
            **points,
        )
        assert_allclose(fit.params.T, estimate, atol=1e-10)
        expected = np.stack([drawn, joint - joint.mean(0) + estimate], axis=-1)
        assert_allclose(fit.replicates, expected.reshape(DRAWS, -1), atol=1e-9)


@pytest.mark.parametrize("name", ["distribution", "moments"])
def test_plain_statistics_draw_units_alone_or_periods_alone(name):
    y, x = reference.regression()
    points, statistic = STATISTICS[name]
    own, (star, _) = own_fits(y, x)[:, 0], reference.refits(y, x, DRAWS)
    drawn = np.array([statistic(own[units]) for units in reference.unit_draws(0, 30, DRAWS)])
    timed = np.array([statistic(values) for values in star])
    expected = np.stack([drawn, timed - timed.mean(0) + statistic(own)], axis=-1)
    fit = getattr(hq, name)(hq.Panel.from_arrays(y, x), draws=DRAWS, **points)
    assert_allclose(fit.replicates, expected.reshape(DRAWS, -1), atol=1e-9)


@pytest.mark.parametrize("balanced", [True, False])
def test_sqb_and_cdqb_under_common_blocks(balanced):
    y, x = reference.regression(30, 25, 2) if balanced else unbalanced()
    x = x[0] if balanced else x
    scheme = {"block": 3, "common": True}
    fit = hq.quantiles(
        hq.Panel.from_arrays(y, x), tau=TAU, draws=DRAWS, resampling=hq.Resampling(**scheme)
    )
    _, expected = reference.quantile_job(y, x, TAU, DRAWS, **scheme)
    assert_allclose(fit.replicates, expected.reshape(DRAWS, -1), atol=1e-9)


def test_a_unit_with_a_half_that_cannot_be_fitted_leaves_all_three_fits():
    y, x = reference.regression(31, 25, 2)
    x[4, :12, 1] = 0
    with pytest.warns(hq.DataWarning, match="in one half"):
        fit = hq.moments(hq.Panel.from_arrays(y, x), correction="jackknife", draws=0)
    assert list(fit.dropped["unit"]) == [4] and 4 not in fit.unit_estimates.index


def noisy_estimates(units, seed=0):
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0.3, 0.8, units)
    return rng.normal(size=units) + errors * rng.normal(size=units), errors


def slow_criterion(theta, v, h):
    n, d = len(theta), np.subtract.outer(theta, theta) / h
    square = np.outer(v, v) * (1 / 2 - d**2 / 4) * stats.norm.pdf(d / 2**0.5) / (4 * 2**0.5 * h**3)
    cross = v[:, None] / h * (d + n / (n - 1)) * stats.norm.pdf(d)
    return square.sum() - (cross.sum() - np.trace(cross))


@pytest.mark.parametrize(("units", "wild"), [(100, 0), (700, 0), (700, 1e9)])
def test_the_bandwidth_minimises_the_criterion_whether_binned_or_not(units, wild):
    theta, errors = noisy_estimates(units)
    theta[0] += wild
    best = optimize.minimize_scalar(
        lambda h: slow_criterion(theta, errors**2, h), bounds=(0.1, 3)
    ).x
    assert smoothing.cross_validated_bandwidth(theta, errors**2, 1.0) == pytest.approx(
        best, rel=0.01
    )


def test_the_analytic_correction_is_the_slow_version():
    theta, errors = noisy_estimates(100)
    model = hq.Estimates(theta, errors)
    options = {"correction": "analytic", "draws": DRAWS}
    fits = {name: getattr(hq, name)(model, **options, **s[0]) for name, s in STATISTICS.items()}
    h = fits["quantiles"].diagnostics["bandwidth"]["x0"]

    def z(t, v, x):
        return (t <= x) - v * (t - x) / h * stats.norm.pdf((t - x) / h) / (2 * h**2)

    def quantile(t, v, level):
        plain = reference.quantile(t, level)
        return reference.quantile(t, level + (t <= plain).mean() - z(t, v, plain).mean())

    slow = {
        "quantiles": lambda t, v: [quantile(t, v, level) for level in TAU],
        "distribution": lambda t, v: [z(t, v, x).mean() for x in AT],
        "moments": lambda t, v: [t.mean(), t.var(ddof=1) - v.mean()],
    }
    for name, fit in fits.items():
        assert_allclose(fit.params["x0"], slow[name](theta, errors**2))
        drawn = [slow[name](theta[c], errors[c] ** 2) for c in reference.unit_draws(0, 100, DRAWS)]
        assert_allclose(fit.replicates, drawn, atol=1e-12)
    assert_allclose(
        fits["distribution"].tidy()["std_error"], [stats.sem(z(theta, errors**2, x)) for x in AT]
    )
    pd.testing.assert_frame_equal(
        fits["quantiles"].tidy(), fits["quantiles"].tidy(interval="percentile")
    )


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


def test_estimates_are_matched_by_label_and_missing_ones_are_listed():
    theta, errors = (pd.Series(a, name="alpha") for a in noisy_estimates(100))
    theta[7] = np.nan
    with pytest.warns(hq.DataWarning, match="missing"):
        fits = [
            hq.quantiles(hq.Estimates(a, b), draws=DRAWS)
            for a, b in ((theta, errors), (theta[::-1], errors.sample(frac=1, random_state=0)))
        ]
    pd.testing.assert_frame_equal(*(fit.replicates for fit in fits))
    assert_allclose(fits[1].unit_std_errors["alpha"], errors.drop(7))
    assert list(fits[1].dropped["unit"]) == [7]


@pytest.mark.parametrize(
    ("values", "errors", "words"),
    [
        ([1, 2], [1], "same shape"),
        ([1, 2], [1, -1], "negative"),
        ([1, np.inf], [1, 1], "infinite"),
        (pd.Series([1, 2]), pd.Series([1, 2], [5, 6]), "different units"),
    ],
)
def test_bad_estimates_are_named(values, errors, words):
    with pytest.raises(hq.InputError, match=words):
        hq.Estimates(values, errors)


@pytest.mark.parametrize(
    ("raw", "arguments", "remedy"),
    [
        (False, {"correction": "jackknife"}, "analytic"),
        (False, {"design": "cdqb"}, "draws=0"),
        (False, {"resampling": hq.Resampling(common=True)}, "Panel"),
        (True, {"correction": "analytic", "design": "both"}, "jackknife"),
        (True, {"correction": "analytic", "first_step": "sd"}, "jackknife"),
        (True, {"correction": "analytic", "resampling": hq.Resampling(block=2)}, "jackknife"),
        (True, {"correction": "jackknife", "design": "cdqb", "draws": 0}, "draws=999"),
        (True, {"resampling": hq.Resampling(common=True), "draws": 0}, "draws=999"),
        (True, {"resampling": hq.Resampling(block=20)}, "auto"),
        (True, {"first_step": "sd"}, "y ~ 1"),
    ],
)
def test_a_combination_with_no_method_names_one_that_has(raw, arguments, remedy):
    with pytest.raises(hq.InputError, match=remedy):
        hq.quantiles(reference.panel() if raw else hq.Estimates(*noisy_estimates(30)), **arguments)
