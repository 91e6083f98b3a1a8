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


def noisy_arrays(units=150, periods=16):
    """Balanced and normal, with much noise. NumPy promises never to change this stream."""
    rng = np.random.RandomState(0)
    x = np.stack([np.ones((units, periods)), rng.normal(size=(units, periods))], axis=-1)
    return (x @ rng.normal(0, 0.4, (units, 2, 1)))[..., 0] + rng.normal(size=(units, periods)), x


def weighted_mean(y, x, weights):
    return jnp.sum(weights * y)[None] / jnp.sum(weights)


def calls(y, x):
    panel = hq.Panel.from_arrays(y, x, names=["Intercept", "slope", "year"])
    sizes = pd.DataFrame({"size": np.arange(len(y)) % 7})
    unit, year = np.indices(y.shape).reshape(2, -1)
    rows = pd.DataFrame({"unit": unit, "year": year, "y": y.ravel(), "slope": x[..., 1].ravel()})
    with_effects = hq.Panel.from_frame("y ~ slope | year", rows.dropna(), unit="unit", time="year")
    rows = rows.assign(z=rows["slope"] + np.sin(rows.index) / 4, control=np.cos(rows.index))
    rows = rows.assign(grade=rows.index % 5, town=unit // 2, size=1 + unit % 3).dropna()
    applied = {
        "unit": "unit",
        "time": "year",
        "pooled": "control",
        "derived": {"twice": "2 * slope"},
    }
    applied |= {"cluster": "town", "unit_weights": "size"}
    scheme, tau = hq.Resampling(block=3, common=True), [0.3, 0.62]
    return {
        "quantiles": partial(hq.quantiles, panel, tau=tau),
        "jackknife": partial(hq.quantiles, panel, tau=tau, correction="jackknife"),
        "analytic": partial(hq.quantiles, panel, tau=tau, correction="analytic"),
        "function": partial(hq.quantiles, panel, tau=tau, first_step=weighted_mean),
        "distribution": partial(hq.distribution, panel, at=[0, 0.2]),
        "moments": partial(hq.moments, panel, resampling=scheme),
        "applied": partial(
            hq.quantiles, "y ~ [slope ~ z] | year + grade", rows, tau=tau, **applied
        ),
        "correlation": partial(
            hq.moments, panel, terms=["Intercept", "slope"], moments=["sd", "correlation"]
        ),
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


def automatic_calls():
    """Calls that draw, under choices or rules that a later release may make otherwise."""
    shocks, trend = np.random.RandomState(0).normal(size=(3, 200, 8)), np.arange(8) - 3.5
    # Errors that last, in too short a panel for a test by period to see them.
    y = (
        1.5 * shocks[0].cumsum(1)
        + shocks[1]
        + trend * shocks[2, :, :1] * 3
        + 30 * shocks[2, :, 1:2]
    )
    lasting = hq.Panel.from_arrays(y, np.stack(np.broadcast_arrays(1.0, trend + 0 * y), axis=-1))
    y = shocks[0]
    lagged = hq.Panel.from_arrays(y[:, 1:], np.stack([1 + 0 * y[:, 1:], y[:, :-1]], axis=-1))
    unit, year = np.indices(y.shape).reshape(2, -1)
    rows = pd.DataFrame({"unit": unit, "year": year, "y": y.ravel()})
    rows["treated"] = 1.0 * (year > 1 + unit % 9)  # never, for a third of the units
    staggered = hq.Panel.from_frame("y ~ treated | year", rows, unit="unit", time="year")
    call = partial(hq.quantiles, tau=[0.3, 0.62], resampling="auto")
    return {
        "untreated": partial(hq.quantiles, staggered, tau=[0.3, 0.62]),
        "auto_scheme": partial(call, lasting),
        "auto_plain": partial(call, lasting, correction="auto"),
        "auto_jackknife": partial(call, lagged, correction="auto"),
    }


AUTOMATIC = automatic_calls()


def deconvolved(**compute):
    """With time effects and both kinds of dependence, and so every pass over the rows."""
    (panel,), scheme = calls(*arrays(101))["luck_with_effects"].args, {"block": 2, "common": True}
    return hq.moments(
        panel, correction="deconvolution", resampling=scheme, compute=hq.Compute(**compute)
    )


def run(name, draws=43, **compute):
    return (JOBS | AUTOMATIC)[name](draws=draws, seed=5, compute=hq.Compute(**compute))


def assert_same(fit, expected, within=1e-7):
    """Replicates agree to this share of their standard error."""
    ours, theirs = fit.replicates.to_numpy(), expected.replicates.to_numpy()
    scale = theirs.std(0).clip(1e-6)
    assert_allclose(ours / scale, theirs / scale, rtol=0, atol=within)
    assert_allclose(fit.params, expected.params, rtol=within)
    for count in ("redrawn_resamples", "failed_resamples"):
        assert fit.diagnostics[count] == expected.diagnostics[count]
