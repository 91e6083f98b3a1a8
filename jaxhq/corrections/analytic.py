"""The analytic correction of Jochmans and Weidner (2024).

To first order, noise of variance v adds the derivative of v f / 2 to the CDF, where f is the
density. With a normal kernel φ of bandwidth h, and u_i = (θ_i - x) / h, that is estimated by

    b(x) = Σ_i v_i u_i φ(u_i) / (2 h² N).

The corrected CDF is F̂(x) - b(x), the corrected quantile is the plain one at the level τ + b(q̂),
and the corrected variance is the plain one less the mean of v.
"""

from dataclasses import dataclass, replace

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.advice import argument, spell
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import check_plug_in
from jaxhq.bootstrap.second_step import SecondStep, bootstrap, evaluate
from jaxhq.checks.bias import Bias
from jaxhq.corrections.correction import (
    DECONVOLUTION,
    JACKKNIFE,
    Corrected,
    Correction,
    Request,
    any_remedy,
    bias_with,
)
from jaxhq.corrections.deconvolution import forecasts
from jaxhq.errors import InputError
from jaxhq.kernels import order, smoothing
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.backend import Backend
from jaxhq.statistics.cdf import Cdf
from jaxhq.statistics.mean_and_variance import MEAN, MeanAndVariance
from jaxhq.statistics.quantile_curve import QuantileCurve
from jaxhq.statistics.statistic import Statistic, errors_of_means


class Analytic(Correction):
    name = "analytic"
    title = "the analytic correction"
    supports_blocks = False

    def designs(self, request: Request) -> tuple[str, ...]:
        better = spell(JACKKNIFE)
        if request.first_step.linear:
            better = f"{spell(DECONVOLUTION)}, or with raw data the jackknife"
        if request.first_step.biased or request.resampling.block != 1:
            raise InputError(
                "The analytic correction needs unbiased unit estimates with valid standard errors, "
                f'which rules out "sd", "autocorrelation" and blocks. Use {better}.'
            )
        check_plug_in(request.resampling, request.draws)
        return request.stochastic_only("The analytic correction", better)

    def correct(self, job: Job, statistic: Statistic) -> Corrected:
        if job.weighting is not None:
            raise InputError(
                f"The analytic correction takes neither {argument('cluster')} nor "
                f"{argument('unit_weights')}. Use {spell(DECONVOLUTION)}."
            )
        variances = _variances(job)
        if isinstance(statistic, QuantileCurve):
            corrected = _quantiles(job, statistic, variances)
        elif isinstance(statistic, Cdf):
            corrected = _cdf(job, statistic, variances)
        else:
            assert isinstance(statistic, MeanAndVariance)
            corrected = _moments(job, statistic, variances)
        note = "Corrected analytically, which takes each unit's estimate as unbiased."
        return replace(corrected, notes=[note])


def _variances(job: Job) -> np.ndarray:
    """(M, N) of the noise that spreads the units. A shock that moves all together does not."""
    variances = job.fits.std_errors**2
    if not job.scheme.common or not job.dependence.scores.shared.any():
        return variances
    shared = job.dependence.scores.shared[:, None]
    if not job.fits.linear:
        return variances * (1 - shared)
    return np.where(shared > 0, job.fits.rows.unshared_variances(), variances)


def _quantiles(job: Job, curve: QuantileCurve, variances: np.ndarray) -> Corrected:
    bandwidth, plain = _bandwidths(job, variances), curve.of_sorted(job.fits.ordered)
    corrected = _run(job, _AtShiftedLevel(curve, bandwidth[:, 0], job.engine.backend), variances)
    if not job.draws:
        influence, sparsity = curve.influence(job.fits.values), curve.sparsity(job.fits.ordered)

        def summands(q: int) -> np.ndarray:
            added = smoothing.bias_terms(job.fits.values, variances, plain[:, [q]], bandwidth)
            return influence(q) - added * sparsity[:, [q]]

        errors = errors_of_means(summands, len(curve.levels))
        corrected = replace(corrected, std_errors={"stochastic": errors})

    left = np.empty_like(plain)
    for term, forecast in enumerate(forecasts(job)):
        true, noisy = forecast.distribution(0), forecast.distribution(1)
        at = noisy.quantiles(curve.levels)
        shifted = curve.levels + forecast.kernel_term(variances[term], bandwidth[term, 0], at)
        left[term] = noisy.quantiles(shifted) - true.quantiles(curve.levels)
    facts = {"bandwidth": bandwidth[:, 0]}
    return replace(corrected, bias=_bias(job, left), interval="percentile", facts=facts)


def _cdf(job: Job, cdf: Cdf, variances: np.ndarray) -> Corrected:
    bandwidth = _bandwidths(job, variances)
    corrected = _run(job, _LessKernelBias(cdf, bandwidth[:, 0], job.engine.backend), variances)
    if not job.scheme.dependent:
        influence = cdf.influence(job.fits.values)

        def summands(q: int) -> np.ndarray:
            added = smoothing.bias_terms(job.fits.values, variances, cdf.points[:, [q]], bandwidth)
            return influence(q) - added

        errors = errors_of_means(summands, cdf.points.shape[1])
        corrected = replace(corrected, std_errors={"stochastic": errors})

    left = np.empty_like(cdf.points)
    for term, (forecast, at) in enumerate(zip(forecasts(job), cdf.points, strict=True)):
        taken = forecast.kernel_term(variances[term], bandwidth[term, 0], at)
        left[term] = forecast.distribution(1).cdf(at) - taken - forecast.distribution(0).cdf(at)
    return replace(corrected, bias=_bias(job, left), facts={"bandwidth": bandwidth[:, 0]})


def _moments(job: Job, moments: MeanAndVariance, variances: np.ndarray) -> Corrected:
    corrected = _run(job, _LessMeanVariance(), variances)
    if job.draws:
        return corrected
    influence = moments.influence(job.fits.values)
    errors = errors_of_means(lambda q: influence(q) if q == MEAN else influence(q) - variances, 2)
    return replace(corrected, std_errors={"stochastic": errors})


def _run(job: Job, step: SecondStep, variances: np.ndarray) -> Corrected:
    """The estimate and its replicates, with no bias counted yet."""
    estimate = evaluate(job, step, variances)
    return Corrected(
        estimate=estimate,
        bias=_bias(job, np.zeros_like(estimate)),
        replicates=bootstrap(job, step, estimate, variances=variances) if job.draws else {},
    )


def _bandwidths(job: Job, variances: np.ndarray) -> np.ndarray:
    """(M, 1)"""
    terms = zip(job.fits.values, variances, job.signal.sd[:, 0], strict=True)
    return np.array([[smoothing.cross_validated_bandwidth(*term)] for term in terms])


def _bias(job: Job, left: np.ndarray) -> Bias:
    return bias_with(job, any_remedy(job), left)


@register_dataclass
@dataclass(frozen=True)
class _AtShiftedLevel:
    curve: QuantileCurve
    bandwidth: AnyArray  # (M,)
    backend: Backend

    def __call__(self, values: AnyArray, variances: AnyArray | None) -> AnyArray:
        assert variances is not None
        ordered = order.sort(values.copy())
        plain = order.pick(ordered, self.curve.at)
        bias = self.backend.cdf_bias(values, variances, plain, self.bandwidth)
        shifted = self.curve.levels + bias
        return order.pick(ordered, order.ranks(shifted, values.shape[-1], self.curve.method))


@register_dataclass
@dataclass(frozen=True)
class _LessKernelBias:
    cdf: Cdf
    bandwidth: AnyArray  # (M,)
    backend: Backend

    def __call__(self, values: AnyArray, variances: AnyArray | None) -> AnyArray:
        assert variances is not None
        xp = namespace(values)
        points = xp.broadcast_to(self.cdf.points, (len(values), *self.cdf.points.shape))
        # The bias comes first, since the CDF sorts the values away from their variances.
        bias = self.backend.cdf_bias(values, variances, points, self.bandwidth)
        return self.cdf(values) - bias


@register_dataclass
@dataclass(frozen=True)
class _LessMeanVariance:
    def __call__(self, values: AnyArray, variances: AnyArray | None) -> AnyArray:
        assert variances is not None
        variance = values.var(-1, ddof=1) - variances.mean(-1)
        return namespace(values).stack([values.mean(-1), variance], axis=-1)


CORRECTION = Analytic()
