"""The automatic choice of a correction.

It looks at every term and both designs, and not at the quantile levels or points, so that asking
for fewer of them changes no number.
"""

from typing import NamedTuple

import numpy as np

from jaxhq.bootstrap.job import Job
from jaxhq.corrections import deconvolution, jackknife, none
from jaxhq.corrections.correction import Correction, Request
from jaxhq.errors import some
from jaxhq.statistics import normal

# A bias of this many standard errors takes a 95% interval to 94%.
NEGLIGIBLE = 0.3
DECILE = 1.2815515655446004  # of the standard normal law

_PLAIN, _JACKKNIFE = none.CORRECTION, jackknife.CORRECTION
_DECONVOLUTION = deconvolution.CORRECTION


class Choice(NamedTuple):
    correction: Correction
    reason: str  # a clause that follows "because"


def accepts(request: Request) -> bool:
    """Whether there is any correction to choose."""
    return any(each.accepts(request) for each in (_PLAIN, _JACKKNIFE, _DECONVOLUTION))


def designs(request: Request) -> tuple[str, ...]:
    """Those that are asked for. If no correction supports the request, the plain one says why."""
    return request.designs if accepts(request) else _PLAIN.designs(request)


def choose(jobs: list[Job], request: Request, *, of_variance: bool) -> Choice:
    """One for all the groups' `jobs`: the furthest from the plain method that any of them needs.

    `of_variance` says that the variance is asked, on which noise tells more than on a decile.
    """
    choices = [_choose(job, request, of_variance) for job in jobs]
    order = [_PLAIN, _DECONVOLUTION, _JACKKNIFE]
    return max(choices, key=lambda choice: order.index(choice.correction))


def resumed(request: Request, *, halves: bool) -> Correction:
    """That with which a checkpoint's run began. Deconvolution, which draws nothing, comes last."""
    return _JACKKNIFE if halves else _PLAIN if _PLAIN.accepts(request) else _DECONVOLUTION


def _choose(job: Job, request: Request, of_variance: bool) -> Choice:
    unit_bias = job.unit_bias
    can_halve = unit_bias is not None and unit_bias.halves_fit and _JACKKNIFE.accepts(request)
    if unit_bias is not None:
        size = unit_bias.size if job.dynamic and can_halve else unit_bias.removable
        if (np.abs(size[:, None]) / job.noise.scale / _error_at(0.0, job)).max() > NEGLIGIBLE:
            lagged = unit_bias.lagged
            cause = f", as {some(lagged)} repeats past outcomes" if lagged else ""
            reason = f"each unit's own estimate is biased{cause}"
            return Choice(_JACKKNIFE if job.dynamic else _DECONVOLUTION, reason)

    target = "the variance" if of_variance else "the outer deciles"
    ratio = float((_variance_bias(job) if of_variance else _decile_bias(job)).max())
    # Deconvolution is trusted where the noise can be measured from residuals, or is given.
    best: Correction = _DECONVOLUTION if request.first_step == "ols" else _JACKKNIFE
    if best is _JACKKNIFE and not can_halve:
        best = _PLAIN if _PLAIN.accepts(request) else _DECONVOLUTION
        return Choice(best, "the jackknife cannot be used here")
    if ratio > NEGLIGIBLE:
        return Choice(best, f"noise would bias {target} by about {ratio:.1f} standard errors")
    if not _PLAIN.accepts(request):
        return Choice(best, "the plain method does not support the call's other arguments")
    return Choice(_PLAIN, f"noise biases {target} by only {ratio:.2f} standard errors")


def _decile_bias(job: Job) -> np.ndarray:
    """(M, 1) in standard errors, for normal coefficients under normal noise."""
    return np.asarray(DECILE * (1 - job.noise.true_spread) / _error_at(DECILE, job))


def _variance_bias(job: Job) -> np.ndarray:
    """(M, 1) in standard errors of the deterministic design, which are the smaller."""
    noise = 1 - job.noise.share
    return np.asarray(np.sqrt(len(job.fits.units) * noise / (4 - 2 * noise)))


def _error_at(z: float, job: Job) -> np.ndarray:
    """(M, 1) the deterministic standard error of a quantile, where the estimates' spread is one.

    It is the smaller of the two designs'. See `QuantileCurve.plug_in_errors`.
    """
    noise = np.sqrt(1 - job.noise.share).clip(1e-12)
    density = normal.density(np.array(z))
    return np.asarray(np.sqrt(noise / (density * np.sqrt(np.pi) * len(job.fits.units))))
