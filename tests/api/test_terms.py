"""`terms=` changes what is reported and checked, and no number."""

import jax.numpy as jnp
import numpy as np
import pytest
from jobs import JOBS
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from samples import planted, serious

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


def assert_part_of(part, full, terms):
    table = full.tidy()
    expected = table[table["term"].isin(terms)].reset_index(drop=True)
    assert_frame_equal(part.tidy(), expected, rtol=1e-9)
    assert_allclose(part.replicates, full.replicates[part.replicates.columns], rtol=1e-9)


@pytest.mark.parametrize(
    "name", sorted(set(JOBS) - {"function", "fixed_effects_units", "correlation"})
)
def test_each_estimator_gives_the_rows_of_the_full_call(name):
    part, full = (JOBS[name](draws=43, seed=5, terms=terms) for terms in ("slope", None))
    assert_part_of(part, full, ["slope"])


@pytest.mark.slow
def test_a_function_is_redrawn_where_any_of_its_values_fails():
    def both(y, x, weights):  # the second fails wherever the first row is not drawn
        return [jnp.average(y, weights=weights), 1 / weights[0]]

    panel, _ = planted(30, 12)
    part, full = (
        hq.moments(panel, first_step=both, draws=40, terms=t) for t in ("Intercept", None)
    )
    assert_part_of(part, full, ["Intercept"])
    assert part.diagnostics["redrawn_resamples"] == full.diagnostics["redrawn_resamples"] > 0


def test_automatic_choices_rest_on_all_terms():
    panel, _ = planted(100, 60, shock=2)
    auto = {"correction": "auto", "resampling": "auto", "draws": 40}
    part, full = (hq.quantiles(panel, terms=terms, **auto) for terms in (["x1"], None))
    assert_part_of(part, full, ["x1"])


def test_a_nuisance_term_raises_no_warning():
    rng = np.random.default_rng(0)
    x = np.stack([np.ones((80, 80)), rng.normal(size=(80, 80))], axis=-1)
    y = rng.normal(size=(80, 1)) * x[..., 1] + rng.normal(size=(80, 80))
    panel = hq.Panel.from_arrays(y, x, names=["same", "varies"])
    assert "'same'" in serious(hq.quantiles(panel, draws=0))["bias"]["message"]
    fit = hq.quantiles(panel, draws=0, terms="varies")
    assert not serious(fit) and list(fit.unit_estimates) == ["varies"]


def test_points_by_term_and_terms_combine():
    panel, _ = planted(50, 20)
    fit = hq.distribution(panel, at={"Intercept": [0, 1], "x1": 0}, terms="x1", draws=0)
    assert fit.params.shape == (1, 1)
    with pytest.raises(hq.InputError, match="no points for 'x1'"):
        hq.distribution(panel, at={"Intercept": 0}, terms="x1", draws=0)


@pytest.mark.parametrize(
    ("terms", "message"), [("x11", "Did you mean 'x1'"), ([], "empty"), (1, "no term 1")]
)
def test_a_bad_term_is_named(terms, message):
    with pytest.raises(hq.InputError, match=message):
        hq.quantiles(planted(20, 20)[0], terms=terms)


@pytest.mark.parametrize("order", [("x1", None), (None, "x1")])
def test_a_checkpoint_of_other_terms_is_refused(tmp_path, order):
    panel, compute = planted(20, 20)[0], hq.Compute(checkpoint=tmp_path / "run")
    hq.moments(panel, terms=order[0], design="stochastic", draws=40, compute=compute)
    with pytest.raises(hq.InputError, match="another `terms`"):
        hq.moments(panel, terms=order[1], design="stochastic", draws=40, compute=compute)
