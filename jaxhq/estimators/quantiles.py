"""Quantiles of unit coefficients (Galvao, Hounyo and Lin)."""

from typing import Any

import numpy as np

from jaxhq.engine.compute import Compute
from jaxhq.errors import check_choice
from jaxhq.estimators import arguments, by_design, checks, second_step
from jaxhq.estimators.arguments import DECILES, Columns, Numbers
from jaxhq.estimators.job import FirstStep, Job, prepare
from jaxhq.estimators.noise import Noise, measure_noise
from jaxhq.estimators.quantile_bootstraps import bootstrap_quantiles
from jaxhq.estimators.resampling import Resampling
from jaxhq.estimators.second_step import Statistic
from jaxhq.kernels import order, smoothing
from jaxhq.kernels.order import AnyArray
from jaxhq.results.result import Result


def quantiles(
    model: Any,
    data: Any = None,
    *,
    unit: Columns = None,
    time: str | None = None,
    tau: Numbers = DECILES,
    design: str | None = None,
    draws: int = 999,
    seed: int = 0,
    method: str = "inverted_cdf",
    correction: str | None = None,
    first_step: FirstStep = "ols",
    resampling: Resampling | None = None,
    compute: Compute | None = None,
) -> Result:
    """Quantiles across units of each unit's own coefficients, with bootstrap intervals.

    Parameters
    ----------
    model : str, Panel or Estimates
        A formula such as ``"y ~ x1 + x2"``, which is fitted to each unit; a `Panel`; or unit
        estimates that were made elsewhere.
    data, unit, time
        With a formula: the long table, and its columns of units and periods.
    tau : float or list of float
        The quantile levels, between 0 and 1. Results come sorted, each level once.
    design : {"stochastic", "deterministic"}, optional
        Whether the units are a sample (SQB) or the whole population (CDQB). By default all
        that apply.
    draws : int
        Bootstrap draws. With 0, plug-in standard errors.
    seed : int
        The same seed gives the same draws on every machine.
    method : {"inverted_cdf", "hazen", "linear"}
        The quantile rule, as NumPy names it. The default is the ⌈Nτ⌉-th smallest estimate.
    correction : {"jackknife", "analytic"}, optional
        Remove the bias from noise in the unit estimates, which matters at large N.
    first_step : {"ols", "sd", "autocorrelation"} or function
        What to estimate for each unit. A JAX function gets `y` (T,), `x` (T, K) and `weights`
        (T,), in which padding has weight 0, and returns a vector.
    resampling : Resampling, optional
        Blocks or common draws of periods, for dependent data.
    compute : Compute, optional
        How the job may use the machine.

    Examples
    --------
    >>> import numpy as np, jaxhq as hq
    >>> rng = np.random.default_rng(0)
    >>> panel = hq.Panel.from_arrays(rng.normal(size=(80, 1)) + rng.normal(size=(80, 60)))
    >>> hq.quantiles(panel, tau=[0.25, 0.75]).params.shape
    (2, 1)
    """
    levels = arguments.check_tau(tau)
    check_choice("method", method, order.METHODS)
    source = (model, data, unit, time)
    own = {"estimator": "quantiles", "tau": levels, "method": method}
    job = prepare(own, source, design, draws, seed, correction, first_step, resampling, compute)
    noise, ordered = measure_noise(job), np.sort(job.fits.values)
    at = order.ranks(levels, ordered.shape[1], method)
    estimate = plain = order.pick(ordered, at)

    statistic = Statistic(_plain, at)
    if correction == "analytic":
        statistic = Statistic(_at_corrected_level, (at, levels, noise.bandwidth[:, 0]), (method,))
    if correction:
        estimate = second_step.estimate(job, statistic)
    replicates, std_errors = {}, {}
    if not job.draws:
        std_errors = _plug_in_errors(job, noise, levels, method)
    elif correction or not job.fits.refitting:
        replicates = second_step.bootstrap(job, statistic, estimate)
    else:
        replicates = bootstrap_quantiles(job, at, estimate, method)

    beyond = ordered.shape[1] * min(levels[0], 1 - levels[-1])
    curves = by_design.Curves(
        "quantiles",
        "Quantiles of unit coefficients",
        "tau",
        levels,
        estimate,
        replicates,
        std_errors,
        noise.quantile_bias(plain),
        shift=np.ones_like(plain),
        own_checks=[checks.tails(beyond, "tau"), checks.smoothness(job, noise, ordered, levels)],
        interval="percentile" if correction == "analytic" else "symmetric",
    )
    return by_design.result(job, noise, curves)


def _plain(values: AnyArray, variances: None, at: order.Ranks) -> AnyArray:
    return order.pick(order.sort(values), at)


def _at_corrected_level(
    values: AnyArray, variances: AnyArray, inputs: Any, method: str
) -> AnyArray:
    at, levels, bandwidth = inputs
    ordered = order.sort(values.copy())
    bias = smoothing.cdf_bias(values, variances, order.pick(ordered, at), bandwidth)
    shifted = levels + order.namespace(values).asarray(bias)
    return order.pick(ordered, order.ranks(shifted, values.shape[-1], method))


def _plug_in_errors(
    job: Job, noise: Noise, levels: np.ndarray, method: str
) -> dict[str, np.ndarray]:
    """Standard errors (M, Q) by design, from the slope 1 / f of the quantile curve."""
    values = job.fits.stacked()
    units, ranking = values.shape[1], np.argsort(values)
    ordered = np.take_along_axis(values, ranking, axis=1)
    reach = np.maximum(order.hall_sheather(levels, units) * units, 1)
    low = np.floor(levels * units - 0.5 - reach).clip(0, units - 2).astype(int)
    high = np.ceil(levels * units - 0.5 + reach).clip(low + 1, units - 1).astype(int)
    slope = (ordered[:, high] - ordered[:, low]) * units / (high - low)
    if job.correction:
        plain = order.pick(ordered, order.ranks(levels, units, method))

        def influence(q: int) -> np.ndarray:
            below = (values <= plain[:, [q]]).astype(float)
            if job.correction == "analytic":
                variances = job.fits.std_errors**2
                below -= smoothing.bias_terms(values, variances, plain[:, [q]], noise.bandwidth)
            return below * slope[:, [q]]

        return {"stochastic": second_step.mean_errors(job, influence, len(levels))}
    # However wild a unit's noise is, it can move the quantile by one rank at most.
    errors = np.minimum(np.take_along_axis(job.fits.std_errors, ranking, axis=1), 3 * noise.spread)
    running = np.cumsum(np.pad(errors, ((0, 0), (1, 0))), axis=1)
    nearby = (running[:, high + 1] - running[:, low]) / (high + 1 - low)
    both = {
        "stochastic": slope * np.sqrt(levels * (1 - levels) / units),
        "deterministic": np.sqrt(nearby * slope / (np.sqrt(np.pi) * units)),
    }
    return {design: both[design] for design in job.designs}
