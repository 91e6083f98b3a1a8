"""The mean, the variance, the standard deviation and the correlations of unit coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxhq import threads
from jaxhq.advice import argument
from jaxhq.api.arguments import (
    Terms,
    model_groups,
    or_auto,
)
from jaxhq.api.preparation import Call, prepare
from jaxhq.api.report import Curves, by_design
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import ResamplingLike
from jaxhq.corrections import correlation, correlation_intervals, deconvolution
from jaxhq.corrections.auto import NEGLIGIBLE
from jaxhq.corrections.correction import Correction
from jaxhq.data.columns import Columns, TableLike
from jaxhq.data.grouping import By
from jaxhq.data.panel import Estimates, Panel
from jaxhq.data.unit_columns import ByUnit
from jaxhq.engine.compute import Compute
from jaxhq.errors import InputError, some
from jaxhq.first_step.fits import FirstStepLike
from jaxhq.results.moments import CORRELATION, MEAN, NAMES, VARIANCE, Pairs
from jaxhq.results.result import Result, of_moments
from jaxhq.statistics.mean_and_variance import MeanAndVariance


@threads.owning_cores
def moments(
    model: str | Panel | Estimates,
    data: TableLike | None = None,
    *,
    unit: Columns | None = None,
    time: str | None = None,
    weights: str | None = None,
    min_periods: int | None = None,
    pooled: str | None = None,
    derived: Mapping[str, str] | None = None,
    cluster: ByUnit | None = None,
    unit_weights: ByUnit | None = None,
    by: By | None = None,
    terms: Terms = None,
    moments: str | Sequence[str] = (MEAN, VARIANCE),
    design: str | None = None,
    draws: int = 999,
    seed: int = 0,
    correction: str | None = None,
    first_step: FirstStepLike = "ols",
    resampling: ResamplingLike = None,
    auto: bool = False,
    compute: Compute | None = None,
) -> Result:
    """Moments of the coefficients across units, with intervals.

    With d_i a unit's estimates less their means, and V_i the covariance of their errors,

        C = Σ_i d_i d_i′ / (N - 1) - Σ_i V_i / N,    sd = √C₁₁,    correlation = C₁₂ / √(C₁₁ C₂₂).

    Without a correction V_i is left out, and these are the moments of the estimates as they are.
    The jackknife and deconvolution take the noise off in their own ways. The interval of `sd` is
    the root of the variance's. A corrected correlation needs raw data, and is NaN, with a warning,
    where the units may not differ in one of its terms.

    Parameters
    ----------
    model, data, unit, time, weights, min_periods, by, pooled, derived, cluster, unit_weights
        As for `quantiles`.
    moments : str or list of str
        Any of "mean", "variance", "sd" and "correlation". The last gives each term a row such as
        "correlation with x" for each other term that is reported.
    terms, design, draws, seed, correction, first_step, resampling, auto, compute
        As for `quantiles`.

    Examples
    --------
    >>> import jaxhq as hq
    >>> estimates = hq.Estimates([1, 2, 3, 4, 5], [0.5] * 5, names=["slope"])
    >>> hq.moments(estimates, correction="analytic", draws=0).params["slope"].to_dict()
    {'mean': 3.0, 'variance': 2.25}
    """
    names = _check_moments(moments)
    call = Call(
        # Only correlations add draws to a checkpoint.
        settings={"estimator": "moments"}
        | ({"moments": CORRELATION} if CORRELATION in names else {}),
        grouping=model_groups(
            model,
            data,
            unit,
            time,
            weights,
            min_periods,
            by,
            pooled=pooled,
            cluster=cluster,
            unit_weights=unit_weights,
        ),
        terms=terms,
        derived=derived,
        design=design,
        draws=draws,
        seed=seed,
        correction=or_auto(correction, auto),
        first_step=first_step,
        resampling=or_auto(resampling, auto),
        compute=compute,
        of_variance=True,
    )
    curves = Curves(
        method="moments",
        title="Moments of unit coefficients",
        axis="moment",
        points=np.array(["mean", "variance"], object),
        statistic=MeanAndVariance(),
        checks=[],
        shown=np.array([[True, names != [MEAN]]]),  # all else rests on the variance
        needs_signal=False,  # the variance is the very test of whether there is any
    )
    chosen, jobs = prepare(call)
    if CORRELATION not in names:
        return of_moments(by_design(call.grouping, chosen, jobs, lambda job: curves), names, [])

    if len(reported := jobs[0].fits.terms) < 2:
        raise InputError(
            f"A correlation needs two terms, and only {reported[0]!r} is reported. Add one to the "
            f"model or to {argument('terms')}, or take it out of {argument('moments')}."
        )
    chosen, jobs, fitted = _fit_correlations(call, chosen, jobs)
    errors = correlation_intervals.errors(chosen, jobs, fitted, of_periods=call.grouping.of_periods)
    checks = {
        id(job): correlation_intervals.checks(job, chosen, pairs, own)
        for job, pairs, own in zip(jobs, fitted, errors, strict=True)
    }
    fit = by_design(
        call.grouping, chosen, jobs, lambda job: replace(curves, checks=checks[id(job)])
    )
    return of_moments(fit, names, list(map(_as_pairs, jobs, fitted, errors)))


def _check_moments(given: object) -> list[str]:
    """In the user's order, each once."""
    names = list(np.ravel(np.array(given, object)))
    if not names:
        raise InputError(f"{argument('moments')} is empty. Choose from {some(NAMES)}.")
    for name in names:
        if not isinstance(name, str) or name not in NAMES:
            raise InputError(f"{argument('moments')} takes {some(NAMES)}, not {name!r:.60}.")
    return list(dict.fromkeys(names))


def _fit_correlations(
    call: Call, correction: Correction, jobs: list[Job]
) -> tuple[Correction, list[Job], list[list[correlation.PairFit]]]:
    """Noise can bias a correlation near ±1 and no variance, so an automatic choice may change."""
    fitted = call.grouping.each(lambda job: correlation.fit_pairs(job, correction), jobs)
    first, better = jobs[0], deconvolution.CORRECTION
    if correction.name or "correction" not in first.chosen or not first.fits.linear:
        return correction, jobs, fitted
    ratio = max(pair.bias_in_std_errors for pairs in fitted for pair in pairs)
    if ratio <= NEGLIGIBLE:
        return correction, jobs, fitted
    reason = f"noise would bias a correlation by about {ratio:.1f} standard errors"
    reasons = [f"Chosen from the data: {better.title}, because {reason}.", *first.reasons[1:]]
    choices = {**first.chosen, "correction": better.name}
    return _fit_correlations(
        call, better, [replace(job, chosen=choices, reasons=reasons) for job in jobs]
    )


def _as_pairs(
    job: Job, pairs: Sequence[correlation.PairFit], errors: correlation_intervals.Errors
) -> Pairs:
    terms = job.fits.terms
    return Pairs(
        terms=[(terms[pair.places[0]], terms[pair.places[1]]) for pair in pairs],
        estimate=np.array([pair.estimate for pair in pairs]),
        bias=np.array([pair.bias for pair in pairs]),
        replicates=errors.replicates,
        std_errors=errors.std_errors,
        freedom={d: np.array([pair.freedom[d] for pair in pairs]) for d in job.designs},
    )
