import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import jaxhq as hq
from jaxhq import threads
from jaxhq.results import inference

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


def blas_threads():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


@pytest.mark.skipif(not blas_threads(), reason="this BLAS has no setting for its threads")
def test_the_blas_has_one_thread_within_a_call_and_the_users_number_after_it():
    seen = []

    @threads.owning_cores
    def call():
        seen.extend(threads.factorise(blas_threads, size) for size in (10, 10_000))
        threads.owning_cores(list)()
        seen.append(blas_threads())
        raise KeyboardInterrupt

    with threadpool_limits(2, "blas"):
        with pytest.raises(KeyboardInterrupt):
            call()
        assert [*seen, blas_threads()] == [{1}, {2}, {1}, {2}]


@pytest.mark.parametrize(
    ("estimator", "shape", "options"),
    [
        (hq.fe_quantreg, (2000, 40, 3), {"tau": 0.3, "draws": 2}),
        (hq.quantiles, (100, 20, 3), {"correction": "deconvolution", "tau": 0.3}),
    ],
)
def test_the_threads_of_a_solve_or_of_the_terms_change_no_digit(
    estimator, shape, options, monkeypatch
):
    panel, fits = hq.Panel.from_arrays(*reference.regression(*shape)), []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "cores", lambda cores=cores: cores)
        fits.append(estimator(panel, **options))
    assert_array_equal(fits[0].params, fits[1].params)
    assert_array_equal(fits[0].replicates, fits[1].replicates)


def test_intervals_in_many_pieces_are_numpys(monkeypatch):
    monkeypatch.setattr(inference, "_PIECE", 1)
    fit = hq.quantiles(hq.Panel.from_arrays(*reference.regression()), draws=2500)
    table, replicates = fit.tidy(null=0.1), fit.replicates.to_numpy()
    estimate = table["estimate"].to_numpy()
    sizes = np.abs(replicates - estimate)
    half = np.quantile(sizes, 0.95, axis=0, method="inverted_cdf")
    assert_allclose(table["conf_high"], estimate + half)
    assert_allclose(table["std_error"], replicates.std(0, ddof=1))
    assert_allclose(table["p_value"], (sizes >= np.abs(estimate - 0.1)).mean(0))
