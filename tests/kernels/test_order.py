import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxhq.kernels import order


@pytest.mark.parametrize("seed", range(30))
def test_counts_agree_with_comparing_everything(seed):
    rng = np.random.default_rng(seed)
    draws, units, size = rng.choice([1, 7, 300]), rng.integers(2, 200), rng.integers(1, 120)
    values = rng.normal(size=units) + rng.choice([0, 0.1, 3]) * rng.normal(size=(draws, 2, units))
    ordered, points = (np.sort(a.round(1 + seed % 3)) for a in (values, rng.normal(size=(2, size))))
    live = np.arange(draws) < rng.choice([draws, draws // 2 + 1])
    expected = (ordered[:, :, None] <= points[..., None]).sum(-1)
    assert_array_equal(order.count_each(ordered, points), expected)
    assert_array_equal(order.count_total(ordered, points, live), expected[live].sum(0))


@pytest.mark.parametrize("method", order.METHODS)
@pytest.mark.parametrize(("units", "among"), [(50, 50), (1500, 1500), (1500, 60)])
def test_resampled_quantiles_agree_with_numpy(method, units, among):
    rng, levels = np.random.default_rng(0), np.array([0.0001, 0.1234, 0.5, 0.9999])
    values, chosen = rng.normal(size=(5, 2, units)), rng.integers(among, size=(5, units))
    values[:, 0] = values[:, 0].round()  # ties, and zeros of both signs
    found, ordered = order.resampled_quantiles(
        values.copy(), chosen, order.ranks(levels, units, method), exact=False
    )
    drawn = np.take_along_axis(values, chosen[:, None], -1)
    expected = np.quantile(drawn, levels, -1, method=method)
    assert_allclose(found, np.moveaxis(expected, 0, -1), rtol=1e-11)
    assert_allclose(ordered, np.sort(values), rtol=4e-15)
