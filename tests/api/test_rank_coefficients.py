import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy import stats

import jaxhq as hq
from jaxhq.engine.precision import own_settings
from jaxhq.kernels import random

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
TAU = [0.2, 0.5, 0.9]


def exact_panel(ranks):
    """T = K. The outcome rises with the rank at the regressors' means, and the slope falls."""
    x = np.array([[1.0, 0], [1, 1]])
    return hq.Panel.from_arrays(10 * ranks[:, None] - ranks[:, None] * x[:, 1], x)


@pytest.mark.parametrize("m", [None, 11])
def test_estimates_and_replicates_are_whole_vectors_of_ranked_units(m):
    y, x = reference.regression()
    own = np.array([reference.ols(*unit) for unit in zip(y, x, strict=True)])
    point = np.array([1, 2, x[..., 2].mean()])

    def at_ranks(units):
        ordered = own[units][np.argsort(own[units] @ point)]
        return np.array([ordered[reference.quantile(np.arange(len(units)), t)] for t in TAU]).T

    fit = hq.rank_coefficients(hq.Panel.from_arrays(y, x), tau=TAU, x_star={"x1": 2}, m=m, draws=99)
    estimate = at_ranks(np.arange(30)).ravel()
    drawn = np.array([at_ranks(units).ravel() for units in reference.unit_draws(0, 30, 99, m)])
    replicates = estimate + (drawn - estimate) * np.sqrt((m or 30) / 30)
    assert_allclose(fit.tidy()["estimate"], estimate)
    assert_allclose(fit.replicates, replicates)
    assert_allclose(fit.tidy()["std_error"], stats.iqr(replicates, 0, scale="normal"))


def test_exponential_weights_give_weighted_quantiles():
    ranks = np.random.default_rng(0).random(40)
    fit = hq.rank_coefficients(exact_panel(ranks), tau=TAU, bootstrap="exponential", draws=200)
    with own_settings(None):
        weights = np.asarray(random.exponentials(random.seed_key(0), np.arange(200), np.arange(40)))
    assert stats.kstest(weights.ravel(), "expon").pvalue > 0.01
    expected = [np.quantile(ranks, TAU, weights=w, method="inverted_cdf") for w in weights]
    assert_allclose(-fit.replicates["x1"], expected)


@pytest.mark.parametrize("options", [{}, {"m": 100}, {"bootstrap": "exponential"}])
def test_no_draws_give_the_errors_of_very_many(options):
    panel = exact_panel((np.arange(2000) + 0.5) / 2000)
    none, many = (hq.rank_coefficients(panel, tau=TAU, draws=d, **options) for d in (0, 4000))
    assert_allclose(none.tidy()["std_error"], many.tidy()["std_error"], rtol=0.1)


@pytest.mark.parametrize("units", [5, 45, 1000])
@pytest.mark.parametrize("level", [0.9, 0.95])
def test_joint_rank_intervals_cover_at_their_level(units, level):
    rng = np.random.default_rng(units)
    fit = hq.rank_coefficients(exact_panel(rng.random(units)), draws=0)
    ranks = np.sort(rng.random((15_000, units)))
    for joint in (True, False):
        sets = fit.confidence_sets(level, joint)[:units]
        inside = (sets["u_low"].to_numpy() <= ranks) & (ranks <= sets["u_high"].to_numpy())
        assert (inside.all(1) if joint else inside).mean() == pytest.approx(level, abs=0.01)


def test_rectangles_share_alpha_between_the_ranks_and_the_estimates():
    fit = hq.rank_coefficients(reference.panel(), draws=0)
    sets, pointwise = (fit.confidence_sets(0.9, joint).query("term == 'x1'") for joint in (1, 0))
    errors = fit.unit_std_errors["x1"][sets["unit"]].to_numpy()
    for table, each in ((sets, 0.95 ** (1 / 30)), (pointwise, 0.95)):
        half = stats.t.ppf((1 + each) / 2, 24 - 3) * errors
        assert_allclose(table["conf_high"] - table["estimate"], half)
    assert_allclose(sets["u_low"], fit.confidence_sets(0.95, kind="intervals")["u_low"][:30])
    assert_allclose(pointwise["u_low"], stats.beta.ppf(0.025, range(1, 31), range(30, 0, -1)))


@pytest.mark.parametrize(("term", "sign", "way"), [(0, 10, "increasing"), (1, -1, "decreasing")])
def test_the_band_of_a_monotone_coefficient_holds_whenever_the_joint_sets_do(term, sign, way):
    held = []
    for seed in range(30):
        ranks = np.sort(np.random.default_rng(seed).random(45))
        fit = hq.rank_coefficients(exact_panel(ranks), draws=0)
        sets = fit.confidence_sets(0.5)[:45]
        band = fit.confidence_sets(0.5, monotone=way)[45 * term :][:45]
        assert np.isfinite(band[["conf_low", "conf_high"]][15:30]).all(axis=None)
        curve = sign * band[["u_low", "u_high"]].to_numpy()
        inside = (band[["conf_low"]].to_numpy() <= curve) & (
            curve <= band[["conf_high"]].to_numpy()
        )
        held.append([sets["u_low"].le(ranks).all() & sets["u_high"].ge(ranks).all(), inside.all()])
    sets_hold, band_holds = np.transpose(held)
    assert sets_hold.any() and band_holds[sets_hold].all() and not band_holds.all()


@pytest.mark.parametrize(("noise", "warns"), [(1, True), (1e-4, False)])
def test_noise_that_reorders_the_units_warns(noise, warns):
    rng = np.random.default_rng(0)
    panel = hq.Panel.from_arrays(rng.random((45, 1)) + rng.normal(0, noise, (45, 15)))
    assert hq.rank_coefficients(panel).diagnostics["checks"]["reordering"]["serious"] == warns


def test_the_plot_has_a_rectangle_for_each_unit():
    fit = hq.rank_coefficients(reference.panel(), draws=0)
    (panel,) = fit.plot("x1", kind="rectangles").axes
    sets = fit.confidence_sets().query("term == 'x1'")
    assert_allclose([box.get_xy() for box in panel.patches], sets[["u_low", "conf_low"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x_star": {"x9": 1}}, "no term with 'x9'"),
        ({"x_star": {"x1": np.nan}}, "finite number"),
        ({"m": 31}, "from 2 to 30"),
        ({"m": 5, "bootstrap": "exponential"}, 'needs bootstrap="units"'),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(hq.InputError, match=message):
        hq.rank_coefficients(reference.panel(), **options)
