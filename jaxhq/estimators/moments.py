"""The mean and the variance of unit coefficients."""

from typing import Any

import numpy as np

from jaxhq.engine.compute import Compute
from jaxhq.estimators import by_design, second_step
from jaxhq.estimators.arguments import Columns
from jaxhq.estimators.job import FirstStep, Job, prepare
from jaxhq.estimators.noise import measure_noise
from jaxhq.estimators.report import Check
from jaxhq.estimators.resampling import Resampling
from jaxhq.kernels.order import AnyArray, namespace
from jaxhq.results.result import Result


def moments(
    model: Any,
    data: Any = None,
    *,
    unit: Columns = None,
    time: str | None = None,
    design: str | None = None,
    draws: int = 999,
    seed: int = 0,
    correction: str | None = None,
    first_step: FirstStep = "ols",
    resampling: Resampling | None = None,
    compute: Compute | None = None,
) -> Result:
    """The mean and the variance (over N - 1) of the coefficients across units, with intervals.

    Parameters
    ----------
    model, data, unit, time, design, draws, seed, correction, first_step, resampling, compute
        As for `quantiles`.

    Examples
    --------
    >>> import jaxhq as hq
    >>> estimates = hq.Estimates([1, 2, 3, 4, 5], [0.5] * 5, names=["slope"])
    >>> hq.moments(estimates, correction="analytic", draws=0).params["slope"].to_dict()
    {'mean': 3.0, 'variance': 2.25}
    """
    source = (model, data, unit, time)
    own = {"estimator": "moments"}
    job = prepare(own, source, design, draws, seed, correction, first_step, resampling, compute)
    noise = measure_noise(job, bandwidth=False)
    statistic = second_step.Statistic(_moments)
    estimate = second_step.estimate(job, statistic)
    negative = "A corrected variance is negative: noise alone can explain that term's spread."
    curves = by_design.Curves(
        "moments",
        "Moments of unit coefficients",
        "moment",
        np.array(["mean", "variance"], object),
        estimate,
        second_step.bootstrap(job, statistic, estimate) if job.draws else {},
        {} if job.draws else _plug_in_errors(job),
        noise.variance_bias() * [0, 1],
        shift=np.ones_like(estimate) * [1, 0],
        own_checks=[Check("negative_variance", False, negative)] * bool(estimate[:, 1].min() < 0),
    )
    return by_design.result(job, noise, curves)


def _moments(values: AnyArray, variances: AnyArray | None, inputs: None) -> AnyArray:
    variance = values.var(-1, ddof=1) - (0 if variances is None else variances.mean(-1))
    return namespace(values).stack([values.mean(-1), variance], axis=-1)


def _plug_in_errors(job: Job) -> dict[str, np.ndarray]:
    values, variances = job.fits.stacked(), job.fits.std_errors**2
    units = values.shape[1]
    squares = (values - values.mean(1, keepdims=True)) ** 2
    found = {}
    if "stochastic" in job.designs:
        spread = squares * units / (units - 1) - (variances if job.correction == "analytic" else 0)
        found["stochastic"] = second_step.mean_errors(job, [values, spread].__getitem__, 2)
    if "deterministic" in job.designs:
        # Under normal noise a square's variance is 4 v (its true square) + 2 v^2.
        signal = (variances * (squares - variances)).sum(1).clip(0)
        of_variance = np.sqrt(4 * signal + 2 * (variances**2).sum(1)) / (units - 1)
        found["deterministic"] = np.stack([np.sqrt(variances.sum(1)) / units, of_variance], axis=1)
    return found
