"""Small samples, and slow statistics of their units, that several test files share."""

import numpy as np
import pandas as pd
import reference
from scipy import signal

import jaxhq as hq
from jaxhq.data.panel import panel_data
from jaxhq.engine.run import Engine
from jaxhq.first_step.fits import fit_units
from jaxhq.first_step.linear import LeastSquares

TAU, AT, DRAWS = [0.1, 0.5, 0.7], [-0.5, 0.2, 1.0], 60

# Each takes the units' estimates (N, K) to (K, Q).
STATISTICS = {
    "quantiles": ({"tau": TAU}, lambda v: np.array([reference.quantile(v, t) for t in TAU]).T),
    "distribution": ({"at": AT}, lambda v: (v[..., None] <= AT).mean(0)),
    "moments": ({}, lambda v: np.array([v.mean(0), v.var(0, ddof=1)]).T),
}


def unbalanced():
    y, x = reference.regression(30, 25, 2)
    y[np.random.default_rng(2).random(y.shape) < 0.1] = np.nan
    return y, x


def own_fits(y, x):
    """(N, 3, K): each unit's whole series, its first half and its second."""
    return np.array(
        [
            [
                reference.ols(a[part], b[part])
                for part in (slice(None), slice(len(a) // 2), slice(len(a) // 2, None))
            ]
            for _, a, b in reference.own_rows(y, x)
        ]
    )


def noisy_estimates(units, seed=0):
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0.3, 0.8, units)
    return rng.normal(size=units) + errors * rng.normal(size=units), errors


def planted(units, periods, *, noise=1.0, trend=False, shock=0.0, root=0.0, seed=0):
    """A panel whose slopes `x1` are standard normal, and those slopes.

    The errors have a common `shock` of that size, and are AR(1) with that `root`.
    """
    rng = np.random.default_rng(seed)
    slopes, x = rng.normal(size=units), rng.normal(size=(units, periods))
    if trend:
        x = 0.1 * x + np.linspace(-1.7, 1.7, periods)
    errors = noise * rng.normal(size=(units, periods + 30)) + shock * rng.normal(size=periods + 30)
    errors = signal.lfilter([1], [1, -root], errors)[:, 30:]
    y = rng.normal(size=(units, 1)) + slopes[:, None] * x + errors
    regressors = np.stack([np.ones_like(x), x], axis=-1)
    return hq.Panel.from_arrays(y, regressors, names=["Intercept", "x1"]), slopes


def autoregressions(units, periods, seed=0):
    """A long table in which y has a root of 0.3 to 0.7, and `before` is its lag."""
    rng = np.random.default_rng(seed)
    roots = rng.uniform(0.3, 0.7, units)
    y = np.stack([signal.lfilter([1], [1, -r], rng.normal(size=periods + 30))[30:] for r in roots])
    y += rng.normal(size=(units, 1))
    unit, time = np.indices(y.shape).reshape(2, -1)
    rows = pd.DataFrame({"unit": unit, "time": time, "y": y.ravel()})
    return rows.assign(before=rows.groupby("unit")["y"].shift())


def serious(fit):
    """The serious checks, by name."""
    return {name: check for name, check in fit.diagnostics["checks"].items() if check["serious"]}


def details(fit):
    """The whole summary, on one line."""
    return " ".join(str(fit.summary(details=True)).split())


def follow_remedies(estimator, panel, corrections, **options):
    """Start from each of `corrections`, and follow every remedy. Return the fits where advice ends.

    An error propagates, and a call that comes round again fails.
    """
    seen, ends = [], []

    def visit(call, path):
        assert call not in path, f"the advice is a circle: {[*path, call]}"
        if call in seen:
            return
        seen.append(call)
        fit = estimator(panel, **call)
        remedies = [check["remedy"] for check in serious(fit).values() if check["remedy"]]
        if not remedies:
            ends.append(fit)
        for remedy in remedies:
            visit(call | remedy, [*path, call])

    for correction in corrections:
        visit(options | {"correction": correction}, [])
    return ends


def fits_of(panel, exact=False, **compute):
    """A panel's units, as least squares fits them."""
    engine = Engine(hq.Compute(**compute), 0, str, {})
    return fit_units(LeastSquares(exact).read(panel_data(panel), engine), engine.passes)
