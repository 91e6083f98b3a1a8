import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from samples import DRAWS, STATISTICS, TAU, own_fits, unbalanced

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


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
