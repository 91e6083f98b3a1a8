"""The automatic call leaves no falling curve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
SHOCKS = np.random.default_rng(0).normal(size=(150, 13))
PANEL = hq.Panel.from_arrays(SHOCKS[:, 1:] + 0.5 * SHOCKS[:, :-1])
LAGGED = hq.Panel.from_arrays(
    SHOCKS[:, 1:], np.stack([np.ones((150, 12)), SHOCKS[:, :-1]], axis=-1), names=["one", "lag"]
)


@pytest.mark.parametrize(
    ("panel", "options"),
    [
        (PANEL, {"first_step": "autocorrelation", "draws": 0}),
        (LAGGED, {"derived": {"long_run": "one / (1 - lag)"}, "terms": "long_run", "draws": 40}),
    ],
)
def test_the_chosen_jackknife_is_the_stated_one_sorted(panel, options):
    chosen, stated = (
        hq.quantiles(panel, tau=np.arange(1, 20) / 20, correction=correction, **options)
        for correction in ("auto", "jackknife")
    )
    curve = stated.params.to_numpy()
    assert (np.diff(curve, axis=0) < 0).any()
    assert_array_equal(chosen.params, np.sort(curve, axis=0))
    ours, theirs = (fit.tidy().eval("conf_high - estimate") for fit in (chosen, stated))
    assert_allclose(ours, theirs)
    assert "It was sorted." in chosen.diagnostics["checks"]["falling_curve"]["message"]
