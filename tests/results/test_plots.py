"""Plots on the user's axes, with the user's labels."""

from functools import cache

import jobs
import matplotlib.pyplot as plt
import numpy as np
import pytest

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
