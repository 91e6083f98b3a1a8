import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from samples import details
from scipy import stats

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
NAMES = ["one", "<b>R&D_1%</b>", r"$\bad{$"]


@pytest.fixture(scope="module")
def fit():
    panel = hq.Panel.from_arrays(*reference.regression(), names=NAMES)
    return hq.quantiles(panel, tau=[0.3, 0.45, 0.5, 0.55, 0.7], draws=200)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_shapes_of_the_interface(fit):
    keys = ["term", "tau", "design"]
    values = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    assert list(fit.tidy()) == keys + values
    assert list(fit.params) == NAMES and fit.params.index.name == "tau"
    assert fit.conf_int().index.names == fit.replicates.columns.names == keys
    assert_allclose(fit.conf_int(0.1), fit.tidy(0.9)[["conf_low", "conf_high"]])
    assert fit.unit_estimates.shape == fit.unit_std_errors.shape == (30, 3)
    assert list(fit.dropped) == ["unit", "reason"]
    assert fit.diagnostics["units"] == 30 and fit.diagnostics["precision"] == "float64"


def test_each_interval_follows_its_definition(fit):
    ordered, estimate = np.sort(fit.replicates, axis=0), fit.tidy()["estimate"].to_numpy()
    spread = ordered.std(0, ddof=1)
    half = np.sort(np.abs(ordered - estimate), axis=0)[179]
    expected = {
        "symmetric": (estimate - half, estimate + half),
        "percentile": (ordered[10], ordered[189]),
        "basic": (2 * estimate - ordered[189], 2 * estimate - ordered[10]),
        "normal": stats.norm.interval(0.9, estimate, spread),
    }
    for interval, edges in expected.items():
        table = fit.tidy(0.9, interval)
        assert_allclose(table[["conf_low", "conf_high"]].T, edges)
        assert_allclose(table["std_error"], spread)


def test_a_uniform_band_holds_whole_curves_of_replicates(fit):
    band = fit.tidy(0.9, uniform=True)
    inside = (fit.replicates >= band["conf_low"].to_numpy() - 1e-12) & (
        fit.replicates <= band["conf_high"].to_numpy() + 1e-12
    )
    assert_allclose(inside.T.groupby(["term", "design"]).all().mean(axis=1), 0.9, atol=0.011)


@pytest.mark.parametrize("rearrange", [False, True])
@pytest.mark.parametrize("interval", ["symmetric", "basic", "percentile", "normal", "uniform"])
def test_the_p_value_inverts_the_interval_shown(fit, interval, rearrange):
    kind = {"uniform": True} if interval == "uniform" else {"interval": interval}
    for level in (0.8, 0.95):
        for null in np.linspace(-1, 1, 15):
            table = fit.tidy(level, null=null, rearrange=rearrange, **kind)
            outside = (null < table["conf_low"]) | (null > table["conf_high"])
            assert (outside == (table["p_value"] <= 1 - level + 1e-12)).all()


def test_rearranged_bands_never_fall(fit):
    def falls(table):
        return (table.groupby(["term", "design"])[["conf_low", "conf_high"]].diff() < 0).any(
            axis=None
        )

    assert falls(fit.tidy()) and not falls(fit.tidy(rearrange=True))


def test_too_few_draws_for_the_level_warn(fit):
    with pytest.warns(hq.InferenceWarning, match="200 draws are too few.*draws=1999"):
        fit.tidy(0.999)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"level": 95}, "as 0.95 does"),
        ({"interval": "bca"}, "'percentile'"),
        ({"null": np.nan}, "finite"),
        ({"interval": "basic", "uniform": True}, "symmetric"),
    ],
)
def test_bad_requests_are_named(fit, arguments, words):
    with pytest.raises(hq.InputError, match=words):
        fit.tidy(**arguments)


def test_a_result_cannot_be_changed(fit):
    before = str(fit), fit.unit_estimates.sum().sum()
    for table in (fit.replicates, fit.unit_estimates, fit.params):
        table.iloc[:] = 0
    table = fit.tidy()
    table.loc[:, "tau"] = 0.0
    fit.diagnostics.clear()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.params = None
    assert (str(fit), fit.unit_estimates.sum().sum()) == before


def test_the_summary_explains_the_designs_and_keeps_labels_as_text(fit):
    summary = fit.summary()
    assert "Stochastic design: the units are a sample" in str(fit)
    assert "Deterministic design: these units are the whole population" in details(fit)
    assert f"{fit.params.iloc[0, 0]:.2f}"[:-1] in str(fit)
    assert "&lt;b&gt;R&amp;D" in summary.as_html() and "<b>R" not in fit._repr_html_()
    assert r"R\&D\_1\%" in summary.as_latex() and r"\$\textbackslash{}bad\{\$" in summary.as_latex()


def test_the_summary_prints_no_significant_estimate_as_zero():
    """The outer quantiles set the decimals, and the middle one is a million times smaller."""
    values = np.repeat([-300, -0.0002, 300], 60) + np.tile(np.linspace(-1e-6, 1e-6, 60), 3)
    errors = np.repeat([20, 1e-7, 20], 60)
    panel = hq.Panel.from_arrays(values[:, None] + errors[:, None] * np.resize([-1, 1], 10))
    fit = hq.quantiles(panel, tau=[0.1, 0.5, 0.9], design="stochastic", draws=99)
    text = " ".join(str(fit.summary()).split())
    assert "-0.00020 at tau 0.5" in text and " 0.5 -0.00020 " in text


def test_the_plot_draws_the_curve_and_both_bands(fit):
    figure = fit.plot()
    figure.canvas.draw()  # a label that was read as mathematics would fail here
    assert [axes.get_title() for axes in figure.axes] == NAMES
    assert_allclose(figure.axes[1].lines[0].get_ydata(), fit.params[NAMES[1]])
    rows = fit.tidy().query("term == 'one'").groupby("design", sort=False)
    for band, (_, table) in zip(figure.axes[0].collections, rows, strict=True):
        assert band.get_paths()[0].vertices[:, 1].max() == table["conf_high"].max()


def test_the_plot_of_units_uses_students_t(fit):
    (axes,) = fit.plot("one", kind="units").axes
    lowest = fit.unit_estimates["one"].idxmin()
    centre, error = fit.unit_estimates["one"][lowest], fit.unit_std_errors["one"][lowest]
    assert_allclose(
        axes.collections[0].get_segments()[0][:, 1], stats.t.interval(0.95, 21, centre, error)
    )
    with pytest.raises(hq.InputError, match="Did you mean 'one'"):
        fit.plot("onee")
