"""One small call of each estimator and each way through the engine, for tests that need all."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxhq as hq


def arrays(units=40, periods=24, slopes=1):
    """Unbalanced, with a year trend. Whole numbers make the data the same on every machine."""
    state, cells = 1, []
    for _ in range(units * (2 * periods + 2)):
        state = state * 48271 % 2147483647
        cells.append(state // 2**11 / 2**19 - 1)
    own, noise, regressor = np.split(np.reshape(cells, (units, -1)), [2, periods + 2], axis=1)
    x = np.stack(np.broadcast_arrays(1.0, regressor, 1990.0 + np.arange(periods)), axis=-1)
    y = own[:, :1] + slopes * own[:, 1:] * regressor + noise
    y[::3, :4] = np.nan
    return y, x


def weighted_mean(y, x, weights):
    return jnp.sum(weights * y)[None] / jnp.sum(weights)


def calls(y, x):
    panel = hq.Panel.from_arrays(y, x, names=["Intercept", "slope", "year"])
    sizes = pd.DataFrame({"size": np.arange(len(y)) % 7})
    unit, year = np.indices(y.shape).reshape(2, -1)
    rows = pd.DataFrame({"unit": unit, "year": year, "y": y.ravel(), "slope": x[..., 1].ravel()})
    with_effects = hq.Panel.from_frame("y ~ slope | year", rows.dropna(), unit="unit", time="year")
    scheme, tau = hq.Resampling(block=3, common=True), [0.3, 0.62]
    return {
        "quantiles": partial(hq.quantiles, panel, tau=tau),
        "jackknife": partial(hq.quantiles, panel, tau=tau, correction="jackknife"),
        "analytic": partial(hq.quantiles, panel, tau=tau, correction="analytic"),
        "function": partial(hq.quantiles, panel, tau=tau, first_step=weighted_mean),
        "distribution": partial(hq.distribution, panel, at=[0, 0.2]),
        "moments": partial(hq.moments, panel, resampling=scheme),
        "luck": partial(hq.luck, panel, tau=tau, null="mean", resampling=scheme),
        "luck_with_effects": partial(hq.luck, with_effects, tau=tau),
        "rank": partial(hq.rank_coefficients, panel, tau=tau, m=len(y) - 5),
        "weighted_rank": partial(hq.rank_coefficients, panel, tau=tau, bootstrap="exponential"),
        "conditional": partial(
            hq.conditional_quantiles, panel, given="size", characteristics=sizes, tau=0.43
        ),
        "fixed_effects": partial(hq.fe_quantreg, panel, tau=0.43, bootstrap="both"),
        "fixed_effects_units": partial(hq.fe_quantreg, panel, tau=0.43),
    }


JOBS = calls(*arrays())
JOBS["fixed_effects_units"] = calls(*arrays(40, 64, 0))["fixed_effects_units"]  # pools its rows


def run(name, draws=43, **compute):
    return JOBS[name](draws=draws, seed=5, compute=hq.Compute(**compute))


def assert_same(fit, expected, within=1e-7):
    """Replicates agree to this share of their standard error."""
    ours, theirs = fit.replicates.to_numpy(), expected.replicates.to_numpy()
    scale = theirs.std(0).clip(1e-6)
    assert_allclose(ours / scale, theirs / scale, rtol=0, atol=within)
    assert_allclose(fit.params, expected.params, rtol=within)
    for count in ("redrawn_resamples", "failed_resamples"):
        assert fit.diagnostics[count] == expected.diagnostics[count]
