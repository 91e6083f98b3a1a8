"""What a user sees who has installed jaxhq with no compiler."""

import warnings
from functools import partial
from unittest import mock

import jobs
import pytest
import reference

import jaxhq as hq
from jaxhq.engine import devices, run, workload
from jaxhq.native import library

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


@pytest.fixture(autouse=True)
def no_kernels(monkeypatch):
    monkeypatch.setattr(library, "usable", tuple)
    run._say_how_to_build.cache_clear()


def test_a_long_job_says_once_how_to_get_them(monkeypatch):
    def said(call):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            call()
        return sum("C++ compiler" in str(warning.message) for warning in caught)

    job = partial(jobs.run, "rank")
    assert said(job) == 0
    monkeypatch.setattr(workload, "NOTICEABLE_SECONDS", 0)
    assert [said(partial(job, backend="jax")), said(job), said(job)] == [0, 1, 0]


def test_draws_that_a_stated_budget_cannot_hold_are_refused_before_any_solve():
    panel = hq.Panel.from_arrays(*reference.regression(2000, 40, 3))
    with (
        mock.patch.object(run.Engine, "call", side_effect=AssertionError),
        pytest.raises(hq.InputError, match="Raise memory"),
    ):
        hq.fe_quantreg(panel, tau=0.5, draws=3, compute=hq.Compute(memory="20MB"))


def test_the_default_budget_grows_to_what_one_draw_needs(monkeypatch):
    expected = jobs.run("fixed_effects")
    monkeypatch.setattr(devices, "HOST_BUDGET", 20_000)
    jobs.assert_same(jobs.run("fixed_effects"), expected)
    with pytest.raises(hq.InputError, match="Raise memory"):
        jobs.run("fixed_effects", memory=20_000)
