import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
POINTS = {
    "quantiles": {"tau": [0.1, 0.5, 0.7]},
    "distribution": {"at": [-0.5, 0.2, 1.0]},
    "moments": {},
}


@pytest.mark.parametrize("correction", [None, "jackknife", "analytic"])
@pytest.mark.parametrize("name", list(POINTS))
def test_plug_in_errors_match_the_spread_over_samples(name, correction):
    rng = np.random.default_rng(0)
    fixed = stats.norm.ppf(np.arange(1, 401) / 401)
    for design in ["stochastic", "deterministic"][: 1 if correction else 2]:
        tables = []
        for _ in range(100):
            theta = rng.normal(size=400) if design == "stochastic" else fixed
            panel = hq.Panel.from_arrays(theta[:, None] + rng.normal(size=(400, 16)))
            options = {"draws": 0, "design": design, "correction": correction}
            tables.append(getattr(hq, name)(panel, **options, **POINTS[name]).tidy())
        rows = pd.concat(tables).groupby(level=0)
        assert_allclose(rows["std_error"].mean() / rows["estimate"].std(), 1, atol=0.25)
