import jax
import numpy as np
import pytest
import reference

from jaxhq.engine.precision import own_settings
from jaxhq.kernels import interior_point
from jaxhq.kernels.interior_point import Part

solve = jax.jit(interior_point.solve, static_argnums=2)
ROWS, GROUPS, TERMS = 8, 10, 3


def problem(rng, kind):
    x = rng.normal(size=(TERMS, ROWS, GROUPS))
    y = x.sum(0) + rng.normal(size=GROUPS) + rng.standard_t(3, (ROWS, GROUPS))
    weights = rng.poisson(1, y.shape) * (rng.random(GROUPS) < 0.8) * 1.0
    if kind == "ties":
        x, y = np.round(x), np.round(y)
    elif kind == "dummies":  # which make the optimum flat
        x = (x > 0.3) * 1.0
    elif kind == "binary":
        x, y = (x > 0) * 1.0, (y > 1) * 1.0
    elif kind == "outliers":
        y[rng.random(y.shape) < 0.05] *= 1e5
    elif kind == "nearly exact":
        y = x.sum(0) + (rng.random(y.shape) < 0.1)
    return Part(y, x, weights)


@pytest.mark.parametrize("effects", [True, False])
@pytest.mark.parametrize(
    "kind", ["smooth", "ties", "dummies", "binary", "outliers", "nearly exact"]
)
def test_the_objective_is_that_of_the_exact_linear_programme(kind, effects):
    rng = np.random.default_rng(0)
    group = np.tile(np.arange(GROUPS), ROWS) if effects else None
    for tau in [0.01, 0.1, 0.25, 0.5, 0.5, 0.75, 0.99] * 4:
        part = y, x, weights = problem(rng, kind)
        with own_settings(None):
            slopes, (levels,), converged = jax.device_get(solve([part], tau, effects, 1e-11))
        loss = reference.check_loss(y - levels - np.tensordot(slopes, x, 1), tau, weights)
        exact, _ = reference.linear_programme(
            y.ravel(), x.reshape(TERMS, -1).T, tau, weights.ravel(), group
        )
        assert converged
        assert loss == pytest.approx(exact, rel=1e-8, abs=1e-11)
