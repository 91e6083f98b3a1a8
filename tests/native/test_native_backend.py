"""The native kernels give the answers of the JAX ones. tests/slow tries many more cases."""

import jobs
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from random_calls import (
    assert_agree,
    assert_back_ends_agree,
    cases,
    examples,
    on_each_instruction_set,
)
from released.stored.make import stopping_after
from scipy import stats

import jaxhq as hq
from jaxhq.engine.precision import own_settings
from jaxhq.kernels import order, random
from jaxhq.kernels.backend import JAX
from jaxhq.kernels.interior_point import Part
from jaxhq.kernels.periods import Stream
from jaxhq.native import library
from jaxhq.native.native_backend import NativeBackend

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning", "ignore::jaxhq.DataWarning"),
    pytest.mark.skipif(not library.usable(), reason="the native kernels are not built"),
]
NATIVES = [NativeBackend(one) for one in library.usable()]
KEY = random.seed_key(7)


@examples(3)
@given(cases())
def test_back_ends_agree(case):
    assert_back_ends_agree(case)


@examples(25)
@given(cases())
@pytest.mark.slow
def test_instruction_sets_agree(case):
    fits = on_each_instruction_set(case.moments) + on_each_instruction_set(case.quantiles)
    half = len(fits) // 2
    assert_agree(fits[:half], fits[0])
    assert_agree(fits[half:], fits[half])


@pytest.mark.parametrize("name", sorted(set(jobs.JOBS) - {"function"}))
@pytest.mark.slow
def test_a_checkpoint_of_one_back_end_resumes_on_the_other(name, tmp_path):
    expected = jobs.run(name, backend="native")
    for first, second in (("native", "jax"), ("jax", "native")):
        with stopping_after(1):
            jobs.run(name, backend=first, checkpoint=tmp_path / first)
        resumed = jobs.run(name, backend=second, checkpoint=tmp_path / first)
        assert 0 < resumed.diagnostics["resumed_draws"] < 43
        assert resumed.diagnostics["backend"] == second
        jobs.assert_same(resumed, expected)


@pytest.mark.parametrize(("width", "block"), [(9, None), (30, 4), (1100, None), (1100, 7)])
@pytest.mark.slow
def test_the_draws_of_quantile_regression_are_the_same(width, block):
    stream = Stream(KEY, np.array([5], np.uint32), np.int32(2), block and np.int32(block))
    units, lengths = np.array([0, 2, 3]), np.array([width, width - 1, 3], np.int32)
    copies = np.array([2, 1, 0, 3], np.int32)

    def draws(backend):
        return [
            backend.unit_counts(stream, 41),
            backend.counts_of_copies(stream, copies, units, lengths, width),
            backend.common_counts(stream, width),
            backend.unit_indices(KEY, np.arange(3, dtype=np.uint32), 1000, 37),
        ]

    with own_settings(None):
        expected = draws(JAX)
    for native in NATIVES:
        for found, counts in zip(draws(native), expected, strict=True):
            assert_array_equal(found, counts)


@examples(40)
@given(st.integers(1, 70), st.integers(1, 9), st.floats(1e-3, 30), st.integers(0, 99))
def test_the_kernel_term_is_that_of_numpy(units, points, bandwidth, seed):
    rng = np.random.default_rng(seed)
    given = (
        rng.normal(size=(2, 3, units)),
        rng.random((2, 3, units)),
        rng.normal(size=(2, 3, points)),
    )
    values, variances, at = given
    distance = (values[..., None] - at[:, :, None]) / bandwidth
    terms = variances[..., None] * distance * stats.norm.pdf(distance)
    expected = terms.mean(2) / (2 * bandwidth**2)
    for native in NATIVES:
        assert_allclose(native.cdf_bias(*given, np.full(3, bandwidth)), expected, 1e-10, 1e-13)


@examples(60)
@given(st.integers(2, 600), st.sampled_from(order.METHODS), st.booleans(), st.integers(0, 99))
def test_resampled_quantiles_and_counts_are_those_of_numpy(units, method, ties, seed):
    rng, draws = np.random.default_rng(seed), np.arange(5, dtype=np.uint32)
    values = rng.normal(size=(5, 2, units)).round(0 if ties else 12)
    levels, live = np.array([0.013, 0.37, 0.991]), np.array([1, 1, 0, 1, 1], bool)
    points = np.sort(rng.normal(size=(2, 11)).round(1)) + 0.05
    for native in NATIVES:
        chosen = native.unit_indices(KEY, draws, units, units)
        drawn = np.take_along_axis(values, chosen[:, None], axis=2)
        expected = np.moveaxis(np.quantile(drawn, levels, axis=2, method=method), 0, 2)
        at = order.ranks(levels, units, method)
        found, ordered = native.resampled_quantiles(values.copy(), KEY, draws, at, False)
        assert_allclose(found, expected, atol=1e-12)
        assert_allclose(ordered, np.sort(values), atol=1e-12)
        below = (values[live][..., None] <= points[:, None]).sum((0, 2))
        assert_array_equal(native.count_total(ordered, points, live), below)


@examples(30)
@given(
    st.integers(1, 13), st.integers(4, 40), st.integers(1, 4), st.booleans(), st.integers(0, 999)
)
def test_the_solver_reaches_the_linear_programmes_least_loss(groups, rows, terms, effects, seed):
    rng, rows = np.random.default_rng(seed), rows + 3 * terms
    tau, x = rng.uniform(0.05, 0.95), rng.normal(size=(terms, rows, groups))
    y = (x.sum(0) + rng.standard_t(3, (rows, groups))).round(seed % 3)
    weights = rng.poisson(1.5, (rows, groups)).astype(float)
    weights[:, 0] += 1
    weights[:, 1::4] = 0
    group = np.indices(y.shape)[1].ravel() if effects else None
    flat = y.ravel(), x.reshape(terms, -1).T
    least = reference.linear_programme(*flat, tau, weights.ravel(), group)[0]
    for native in NATIVES:
        parts = [Part(y, x, weights)]
        found = native.solve(parts, tau, effects, 1e-11)
        assert found.converged and native.identified(parts, effects)
        residuals = native.less_fit(parts, found)[0].y
        losses = np.maximum(tau * residuals, (tau - 1) * residuals)
        assert (weights * losses).sum() == pytest.approx(least, rel=1e-8)
        capped = (weights * losses.clip(max=1)).sum()
        assert native.losses(parts, found, tau) == pytest.approx((least, capped), rel=1e-8)
        assert not native.identified([Part(y, np.concatenate([x, x[:1]]), weights)], effects)


def test_resamples_that_stay_singular_keep_the_estimate_on_both():
    y, x = reference.regression(9, 11, 10)
    panel = hq.Panel.from_arrays(y, x)

    def call(compute):
        return hq.quantiles(panel, tau=0.5, draws=20, compute=compute)

    expected = call(hq.Compute(backend="jax"))
    assert expected.diagnostics["failed_resamples"] > 0
    assert_agree(on_each_instruction_set(call), expected)
