"""No correction: the statistic of the unit estimates as they are, as in Galvao, Hounyo and Lin."""

import numpy as np

from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.second_step import evaluate
from jaxhq.corrections import remedies
from jaxhq.corrections.correction import Corrected, Correction
from jaxhq.statistics.statistic import Statistic


class NoCorrection(Correction):
    name = None
    title = "no correction"

    def correct(self, job: Job, statistic: Statistic) -> Corrected:
        estimate = evaluate(job, statistic)
        from_noise = statistic.bias_from_noise(job)
        return Corrected(
            estimate=estimate,
            bias=remedies.bias_with(remedies.either(job), from_noise, "Bias from noise"),
            replicates=statistic.bootstrap(job, estimate) if job.draws else {},
            std_errors={} if job.draws else statistic.plug_in_errors(job),
        )

    def noise_removed(self, job: Job) -> np.ndarray:
        return np.zeros(len(job.fits.terms))


CORRECTION = NoCorrection()
