"""A small call of each estimator under each correction and resampling scheme."""

from functools import partial

import jobs
import numpy as np
import pandas as pd

import jaxhq as hq

SCHEMES = {
    "independent": {},
    "blocks": {"block": 3},
    "common": {"common": True},
    "common blocks": {"block": 3, "common": True},
}
DRAWS = {"draws": 43, "seed": 5}
TAU = [0.3, 0.62]
POINTS = {"quantiles": {"tau": TAU}, "distribution": {"at": [0, 0.2]}, "moments": {}}

Y, X = jobs.arrays()
PANEL = hq.Panel.from_arrays(Y, X, names=["Intercept", "slope", "year"])
MEANS = hq.Panel.from_arrays(Y)
ESTIMATES = hq.Estimates(Y[:, 5:7], 0.1 + np.abs(Y[:, 7:9]) / 4)


def statistics():
    for name, points in POINTS.items():
        for correction in (None, "jackknife", "analytic"):
            call = partial(getattr(hq, name), correction=correction, **points)
            yield f"{name}, {correction}, no draws", partial(call, PANEL, draws=0)
            for label, scheme in SCHEMES.items():
                if correction != "analytic" or "block" not in scheme:
                    options = DRAWS | {"resampling": hq.Resampling(**scheme)}
                    yield f"{name}, {correction}, {label}", partial(call, PANEL, **options)
            if correction != "jackknife":
                yield f"{name}, {correction}, estimates", partial(call, ESTIMATES, **DRAWS)
                yield (
                    f"{name}, {correction}, estimates, no draws",
                    partial(call, ESTIMATES, draws=0),
                )


def other_options():
    call = partial(hq.quantiles, tau=TAU, **DRAWS)
    for method in ("hazen", "linear"):
        yield f"quantiles, {method}", partial(call, PANEL, method=method)
    for design in ("stochastic", "deterministic"):
        yield f"quantiles, {design}", partial(call, PANEL, design=design)
    for step in ("ols", "sd", "autocorrelation"):
        yield f"quantiles, {step} of the outcome", partial(call, MEANS, first_step=step)
    yield "quantiles, chosen blocks", partial(call, PANEL, resampling=hq.Resampling(block="auto"))


def neighbours():
    sizes = pd.DataFrame({"size": np.arange(len(Y)) % 7})
    given = partial(hq.conditional_quantiles, PANEL, given="size", characteristics=sizes, tau=0.43)
    ranks = partial(hq.rank_coefficients, PANEL, tau=TAU)
    effects = partial(hq.fe_quantreg, PANEL, tau=0.43)
    yield "conditional, no draws", partial(given, draws=0)
    yield "ranks, no draws", partial(ranks, draws=0)
    yield "ranks, units", partial(ranks, **DRAWS)
    yield "ranks, fewer units", partial(ranks, m=35, **DRAWS)
    yield "ranks, exponential", partial(ranks, bootstrap="exponential", **DRAWS)
    yield "fixed effects, no draws", partial(effects, draws=0)
    yield "fixed effects, units", partial(effects, **DRAWS)
    for label, scheme in SCHEMES.items():
        options = DRAWS | {"resampling": hq.Resampling(**scheme)}
        yield f"conditional, {label}", partial(given, **options)
        for drawn in ("time", "both"):
            yield f"fixed effects, {drawn}, {label}", partial(effects, bootstrap=drawn, **options)


def models():
    unit, year = np.indices(Y.shape).reshape(2, -1)
    rows = pd.DataFrame({"unit": unit, "year": year, "y": Y.ravel(), "slope": X[..., 1].ravel()})
    rows = rows.dropna().eval("size = 1 + year % 3").eval("odd = unit % 2").eval("late = year > 11")
    options = {"data": rows, "unit": "unit", "time": "year", "tau": TAU} | DRAWS
    call, effects = partial(hq.quantiles, **options), partial(hq.fe_quantreg, **options)
    yield "quantiles, time effects", partial(call, "y ~ slope | year")
    yield "quantiles, weights", partial(call, "y ~ slope", weights="size")
    yield "quantiles, lagged outcome", partial(call, "y ~ lag(y)", correction="jackknife")
    yield "quantiles, chosen resampling", partial(call, "y ~ slope", resampling="auto")
    for by in ("odd", "late"):
        yield f"quantiles, by {by}", partial(call, "y ~ slope", by=by)
    yield "differences", lambda: call("y ~ slope", by="odd").differences()
    yield "spread", lambda: call("y ~ slope").spread(*TAU)
    yield "fixed effects, jackknife", partial(effects, "y ~ slope", correction="jackknife")
    for null in (0, "mean"):
        for label in ("independent", "blocks"):
            scheme = {"null": null, "resampling": SCHEMES[label]}
            yield f"luck, {null}, {label}", partial(hq.luck, "y ~ slope", **options, **scheme)


def deconvolved():
    """Their numbers may move where they were wrong, so they are held less tightly."""
    noisy = hq.Panel.from_arrays(*jobs.noisy_arrays(), names=["Intercept", "slope"])
    for name, points in POINTS.items():
        call = partial(getattr(hq, name), correction="deconvolution", **points, **DRAWS)
        yield f"{name}, deconvolution", partial(call, noisy)
        yield f"{name}, deconvolution, estimates", partial(call, ESTIMATES)
        for label in ("blocks", "common"):
            yield f"{name}, deconvolution, {label}", partial(call, noisy, resampling=SCHEMES[label])
    automatic = {"correction": "auto", "resampling": "auto"}
    yield "quantiles, automatic", partial(hq.quantiles, noisy, tau=TAU, **automatic, **DRAWS)
    yield "shrink", partial(hq.shrink, noisy, terms="slope")


DECONVOLVED = dict(deconvolved())
CALLS = dict([*statistics(), *other_options(), *neighbours(), *models()]) | DECONVOLVED
