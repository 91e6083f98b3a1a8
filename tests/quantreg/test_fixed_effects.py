import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import jaxhq as hq
from jaxhq.engine.run import Engine
from jaxhq.kernels import interior_point
from jaxhq.quantreg import panel_draws


@pytest.mark.parametrize("wild", [False, True])
@pytest.mark.slow_on_jax
def test_pooled_rows_give_the_linear_programmes_replicates(wild, backend, monkeypatch):
    y, x = reference.regression(30, 70, 2, seed=1)
    y = x[..., 1] + np.random.default_rng(0).normal(size=y.shape).round(1)
    y[::3, :9] = y[1, 8:] = np.nan
    if wild:  # so few are kept that pooled rows change sides
        monkeypatch.setattr(panel_draws, "rows_to_keep", lambda *fit: 2)
    redone, run = [], Engine.run
    monkeypatch.setattr(Engine, "run", lambda *a, only=None: redone.append(only) or run(*a, only))
    fit = hq.fe_quantreg(hq.Panel.from_arrays(y, x[..., 1:]), tau=[0.07, 0.43], draws=6)
    assert len(redone) == 1 + wild
    seen = ~np.isnan(y)
    unit = np.nonzero(seen)[0]
    for chosen, found in zip(reference.unit_draws(0, 30, 6), fit.replicates.values, strict=True):
        weights = np.bincount(chosen, minlength=30)[unit]
        for tau, slope in zip([0.07, 0.43], found, strict=True):
            exact = reference.linear_programme(y[seen], x[seen][:, 1:], tau, weights, unit)[1]
            assert_allclose(slope, exact, atol=2e-5)


def test_a_budget_too_small_for_the_whole_problem_is_refused_before_any_draw(monkeypatch):
    y, x = np.random.default_rng(0).normal(size=(2, 60, 200))
    monkeypatch.setattr(Engine, "run", None)
    with pytest.raises(hq.InputError, match="Raise memory="):
        compute = hq.Compute(memory="1.2MB")
        hq.fe_quantreg(hq.Panel.from_arrays(y, x[..., None]), tau=0.5, compute=compute)


def test_a_solve_that_does_not_converge_is_no_answer(backend, monkeypatch):
    monkeypatch.setattr(interior_point, "MOST_STEPS", 2)
    with pytest.raises(hq.InputError, match=r"did not converge at tau=0\.5"):
        panel = reference.panel(7, 13, 2)  # a shape of its own
        hq.fe_quantreg(panel, tau=0.5, draws=0, compute=hq.Compute(backend=backend))
