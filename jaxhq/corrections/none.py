"""No correction: the statistic of the unit estimates as they are, as in Galvao, Hounyo and Lin."""

from dataclasses import replace

import numpy as np

from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.second_step import bootstrap, evaluate
from jaxhq.bootstrap.sqb_cdqb import bootstrap_quantiles
from jaxhq.bootstrap.weighted import weighted_errors
from jaxhq.corrections.correction import (
    Corrected,
    Correction,
    any_remedy,
    bias_with,
)
from jaxhq.statistics.quantile_curve import QuantileCurve
from jaxhq.statistics.statistic import Statistic


class NoCorrection(Correction):
    name = None
    title = "no correction"

    def correct(self, job: Job, statistic: Statistic) -> Corrected:
        estimate = evaluate(job, statistic)
        from_noise = statistic.bias_from_noise(estimate, job.signal)
        bias = bias_with(job, any_remedy(job), from_noise, "Bias from noise")
        if job.weighting is not None:
            drawn, errors, freedom = weighted_errors(job, statistic, estimate)
            return Corrected(
                estimate=estimate, bias=bias, replicates=drawn, std_errors=errors, freedom=freedom
            )
        if job.draws:
            replicates = _replicates(job, statistic, estimate)
            return Corrected(estimate=estimate, bias=bias, replicates=replicates)
        arrays = job.fits.values, job.fits.std_errors, job.signal
        std_errors = {design: statistic.plug_in_errors(design, *arrays) for design in job.designs}
        return Corrected(estimate=estimate, bias=bias, std_errors=std_errors)

    def noise_removed(self, job: Job) -> np.ndarray:
        return np.zeros(len(job.fits.terms))


def _replicates(job: Job, statistic: Statistic, estimate: np.ndarray) -> dict[str, np.ndarray]:
    """(B, M, Q) by design. Quantiles of raw data take SQB and CDQB."""
    if not isinstance(statistic, QuantileCurve) or not job.fits.raw_data:
        return bootstrap(job, statistic, estimate)
    if not job.grouped or "stochastic" not in job.designs:
        return bootstrap_quantiles(job, statistic.at, estimate, statistic.method)
    # SQB counts each unit's noise twice, which would blunt a comparison of groups. So their
    # stochastic draws are those of any other statistic.
    replicates = bootstrap(replace(job, designs=("stochastic",)), statistic, estimate)
    if "deterministic" in job.designs:
        fixed = replace(job, designs=("deterministic",))
        replicates |= bootstrap_quantiles(fixed, statistic.at, estimate, statistic.method)
    return replicates


CORRECTION = NoCorrection()
