"""Plots on the user's axes, with the user's labels."""

from functools import cache

import jobs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from released import pin
from scipy import stats

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


@pytest.fixture(autouse=True)
def close_figures():
    plt.close("all")
    yield
    plt.close("all")


@cache
def fit(name):
    panel = jobs.JOBS["quantiles"].args[0]
    if name == "shrink":
        return hq.shrink(panel)
    if name == "deconvolved":
        return hq.quantiles(panel, correction="deconvolution")
    return jobs.run(name)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *((name, "curves") for name in ("quantiles", "distribution", "moments", "luck", "shrink")),
        ("fixed_effects_units", "curves"),
        ("deconvolved", "curves"),
        ("deconvolved", "density"),
        ("quantiles", "units"),
        ("rank", "rectangles"),
    ],
)
def test_every_kind_draws_on_the_given_axes_alone(name, kind):
    figure, (other, own) = plt.subplots(1, 2)
    assert fit(name).plot("slope", own, kind=kind, labels={"slope": "US$ \\nope$"}) is figure
    assert plt.get_fignums() == [figure.number] and figure.axes == [other, own]
    assert own.has_data() and not other.has_data() and not figure.legends
    assert own.get_title() == "US$ \\nope$"
    figure.canvas.draw()  # it would fail if the label were read as mathematics


def test_each_term_goes_to_its_own_axes_in_order():
    _, axes = plt.subplots(2, 1, squeeze=False)
    fit("quantiles").plot(["year", "Intercept"], ax=axes)
    for panel, term in zip(axes.flat, ["year", "Intercept"], strict=True):
        np.testing.assert_array_equal(panel.lines[0].get_ydata(), fit("quantiles").params[term])


def test_a_new_figure_is_as_wide_as_a_column_or_a_page():
    assert fit("quantiles").plot("slope").get_figwidth() == 3.4
    assert fit("quantiles").plot().get_figwidth() == 7


def test_the_wrong_axes_are_refused():
    figure, panel = plt.subplots()
    with pytest.raises(hq.InputError, match=r"3 panels .* and ax has 1"):
        fit("quantiles").plot(ax=panel)
    with pytest.raises(hq.InputError, match="must be matplotlib Axes"):
        fit("quantiles").plot("slope", ax=figure)


def band_of(panel):
    """Its lower and upper edges, at the points of the density."""
    (band,) = panel.collections
    corners = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1]
    return corners.min().to_numpy(), corners.max().to_numpy()


@pytest.mark.parametrize("clustered", [False, True])
def test_the_densitys_band_is_as_wide_as_its_error_between_samples(clustered):
    """Where five units share each coefficient, only their clusters show how large that is."""
    copies, points = 5 if clustered else 1, [-1, 0, 1]
    options = {"cluster": pd.Series(np.arange(400) // copies)} if clustered else {}
    errors, halves = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        values = rng.normal(size=400 // copies).repeat(copies) + rng.normal(0, 0.5, 400)
        given = hq.Estimates(values, np.full(400, 0.5))
        found = hq.quantiles(given, correction="deconvolution", tau=0.5, draws=0, **options)
        panel = found.plot(kind="density").axes[0]
        (x, density), (low, high) = panel.lines[0].get_data(), band_of(panel)
        errors.append(np.interp(points, x, density) - stats.norm.pdf(points))
        halves.append(np.interp(points, x, high - low) / 2)
        plt.close("all")
    assert (np.abs(errors) < halves).mean() > 0.85
    assert 0.8 < np.mean(halves) / (1.96 * np.sqrt(np.mean(np.square(errors)))) < 1.6


def test_the_band_follows_the_level_and_older_results_plot_without_it():
    wide, narrow = (
        band_of(fit("deconvolved").plot("slope", level=level).axes[1]) for level in (0.99, 0.5)
    )
    assert (wide[0] >= 0).all() and (wide[0] <= narrow[0]).all() and (narrow[1] < wide[1]).any()
    old = hq.load(pin.FOLDER / "stored" / "moments_deconvolution.v1.result")
    assert not old.plot(kind="density").axes[0].collections


@pytest.mark.filterwarnings("ignore::jaxhq.DataWarning")
@pytest.mark.parametrize("units", [200, 2500])
def test_a_plot_counts_the_units_that_it_does_not_show(units):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(units, 1)) + rng.normal(0, 0.5, (units, 12))
    y[0] += 500
    y[1:4, 1:] = np.nan
    panel = hq.Panel.from_arrays(y)
    found = hq.quantiles(panel, correction="deconvolution", draws=0)

    def note(figure):
        return figure.axes[0].texts[0].get_text()

    assert note(found.plot(kind="units")) == "Not fitted: 3 units"
    assert note(found.plot(kind="halves")) == "Not fitted: 3 units\nOut of view: 1 unit"
    density = found.plot(kind="density")
    drawn = sum(bar.get_height() * bar.get_width() for bar in density.axes[0].patches)
    assert f"Out of view: {round((1 - drawn) * (units - 3))} unit" in note(density)
    assert "Shrunk estimate out of view: 1 unit" in note(hq.shrink(panel).plot())


def test_one_long_interval_does_not_flatten_the_units_and_a_doubtful_density_says_so():
    values = np.random.default_rng(0).normal(size=60)
    found = hq.quantiles(
        hq.Estimates(values, np.append(500, np.ones(59) * 1.5)), correction="deconvolution"
    )
    low, high = found.plot(kind="units").axes[0].get_ylim()
    assert -12 < low < values.min() - 2.9 and values.max() + 2.9 < high < 12
    assert "Shape in doubt" in found.plot(kind="density").axes[0].texts[0].get_text()
