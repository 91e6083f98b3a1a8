"""How results show pooled terms, instruments, clusters and weights."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


@cache
def rows():
    rng = np.random.default_rng(0)
    firm, year = np.indices((60, 20)).reshape(2, -1)
    z, age, shock, noise = rng.normal(size=(4, len(firm)))
    data = pd.DataFrame({"firm": firm, "year": year, "z": z, "age": age, "x": 2 * z + shock})
    return data.assign(
        y=rng.normal(size=60)[firm] * (1 + data["x"]) + 0.5 * age + noise,
        grade=rng.integers(9, size=len(firm)),
        shift=rng.integers(3, size=len(firm)),
        w=rng.uniform(1, 2, len(firm)),
        size=1 + firm % 4,
        region=firm % 30,
        old=firm % 2,
    )


def fit_of(formula="y ~ x", **options):
    call = {"unit": "firm", "time": "year", "draws": 0, "design": "stochastic"}
    return hq.moments(formula, rows(), **call | options)


def foot(fits, labels=None):
    cells = [line.split("|")[1:-1] for line in hq.table(fits, labels).as_markdown().splitlines()]
    return {own[0].strip(): [cell.strip() for cell in own[2:]] for own in cells if own}


def words(text):
    return " ".join(str(text).split())


def test_a_plain_fit_says_how_to_get_what_it_lacks():
    fit = fit_of()
    for name, cure in {"pooled": 'pooled="age"', "first_stage": r"\[x ~ z\]"}.items():
        with pytest.raises(AttributeError, match=cure):
            getattr(fit, name)
    assert not {"Weights", "Clusters", "Pooled controls", "Instruments"} & set(foot(fit))


def test_the_foot_says_which_kind_of_weights_and_which_clusters():
    options = [{}, {"weights": "w"}, {"unit_weights": "size", "cluster": "region"}]
    fits = [fit_of(**own) for own in (*options, {"weights": "w", "unit_weights": "size"})]
    found = foot(fits, {"size": "Size"})
    assert found["Weights"] == ["no", "rows", "units (Size)", "rows and units (Size)"]
    assert found["Clusters"] == ["no", "no", "region (30)", "no"]
    assert found["Robust to correlation"] == ["no", "no", "within clusters", "no"]
    for text in (fits[2].summary().as_latex(), fits[2].summary().as_html(), fits[2]):
        assert "Units are weighted by size." in words(text)
        assert "Clustered by region (30 clusters)." in words(text)


def test_groups_count_their_own_clusters():
    fit = fit_of(cluster="region", by="old")
    assert foot(fit)["Clusters"] == ["region (15)"] * 2 and "Clustered by region." in words(fit)


def test_pooled_terms_and_instruments_are_shown_briefly():
    fit = fit_of("y ~ [x ~ z] | year + shift", pooled="C(grade) + age")
    estimate, error = fit.pooled.loc["age"]
    median = f"{fit.first_stage['x'].median():.1f}"
    assert f"standard errors: age {estimate:.3f} ({error:.3f}), C(grade)" in words(fit)
    assert f"and {len(fit.pooled) - 3} more (see pooled)" in words(fit)
    assert f"and {len(fit.pooled) - 6} more (see pooled)" in words(fit.summary(details=True))
    assert f"Median first-stage F: {median} for x." in words(fit)
    found = foot([fit, fit_of()])
    assert found["Pooled controls"] == ["age, C(grade)", "no"]
    assert found["Other fixed effects"] == ["shift", "no"] and found["Instruments"] == ["z", "no"]
    assert found["Median first-stage F"] == [median, ""]


def test_each_groups_tables_survive_saving(tmp_path):
    fit = fit_of("y ~ [x ~ z]", pooled="age", by="old")
    fit.save(tmp_path / "fit")
    loaded = hq.load(tmp_path / "fit")
    assert_frame_equal(loaded.pooled, fit.pooled)
    assert_frame_equal(loaded.first_stage, fit.first_stage)
    assert list(fit.pooled.index) == [(0, "age"), (1, "age")] and str(loaded) == str(fit)
    medians = fit.first_stage["x"].groupby("group").median()
    assert foot(loaded)["Median first-stage F"] == [f"{median:.1f}" for median in medians]


def test_a_correlation_keeps_its_decimals_beside_large_moments():
    fit = fit_of("I(1000 * y) ~ x", moments=["mean", "variance", "correlation"])
    digits = f"{fit.params.loc['correlation with x', 'Intercept']:.3f}"
    assert f"correlation of {digits}" in words(fit) and f"with x {digits}" in words(fit)
    assert f"with x {digits}" in words(hq.table(fit))


@pytest.mark.parametrize("by", [None, "old"])
def test_a_plot_gives_each_moment_a_bar_and_a_name(by):
    import matplotlib.pyplot as plt

    fit = fit_of(moments=["mean", "sd", "correlation"], by=by)
    (panel,) = fit.plot("x", labels={"Intercept": "Level"}).axes
    assert [t.get_text() for t in panel.get_xticklabels()] == ["mean", "sd", "corr. with\nLevel"]
    assert len(panel.collections[0].get_segments()) == 3
    assert "| correlation with Level |" in hq.table(fit, {"Intercept": "Level"}).as_markdown()
    plt.close("all")
