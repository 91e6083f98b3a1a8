import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from samples import DRAWS, STATISTICS, own_fits, unbalanced

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


@pytest.mark.parametrize(
    "scheme", [{}, {"block": 3}, {"common": True}, {"block": 4, "common": True}]
)
def test_the_jackknife_is_the_slow_version_with_odd_and_unequal_lengths(scheme, backend):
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


def test_a_unit_with_a_half_that_cannot_be_fitted_leaves_all_three_fits():
    y, x = reference.regression(31, 25, 2)
    x[4, :12, 1] = 0
    with pytest.warns(hq.DataWarning, match="in one half"):
        fit = hq.moments(hq.Panel.from_arrays(y, x), correction="jackknife", draws=0)
    assert list(fit.dropped["unit"]) == [4] and 4 not in fit.unit_estimates.index
