"""The automatic choice of a correction.

It looks at every term and both designs, and not at the quantile levels or points, so that asking
for fewer of them changes no number.
"""

from typing import TypeAlias

import numpy as np

from jaxhq.bootstrap.job import Job
from jaxhq.corrections import deconvolution, jackknife, none
from jaxhq.corrections.correction import Correction, Request
from jaxhq.errors import some
from jaxhq.kernels import normal

# A bias of this many standard errors takes a 95% interval to 94%.
NEGLIGIBLE = 0.3
DECILE = 1.2815515655446004  # of the standard normal distribution

_PLAIN, _JACKKNIFE = none.CORRECTION, jackknife.CORRECTION
_DECONVOLUTION = deconvolution.CORRECTION


Choice: TypeAlias = tuple[Correction, str]  # with its reason, a clause that follows "because"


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
    return max(choices, key=lambda choice: order.index(choice[0]))


def resumed(request: Request, *, halves: bool) -> Correction:
    """That with which a checkpoint's run began. Deconvolution, which draws nothing, comes last."""
    return _JACKKNIFE if halves else _PLAIN if _PLAIN.accepts(request) else _DECONVOLUTION


def _choose(job: Job, request: Request, of_variance: bool) -> Choice:
    bias = job.dependence.bias
    can_halve = bias.halves_fit and _JACKKNIFE.accepts(request)
    size = bias.size if job.dynamic and can_halve else bias.removable
    if (np.abs(size[:, None]) / job.signal.scale / _error_at(0.0, job)).max() > NEGLIGIBLE:
        cause = f", as {some(bias.lagged)} repeats past outcomes" if bias.lagged else ""
        reason = f"each unit's own estimate is biased{cause}"
        return _JACKKNIFE if job.dynamic else _DECONVOLUTION, reason

    target = "the variance" if of_variance else "the outer deciles"
    ratio = float((_variance_bias(job) if of_variance else _decile_bias(job)).max())
    # Deconvolution is trusted where the noise can be measured from residuals, or is given.
    best: Correction = _DECONVOLUTION if request.first_step.linear else _JACKKNIFE
    if best is _JACKKNIFE and not can_halve:
        best = _PLAIN if _PLAIN.accepts(request) else _DECONVOLUTION
        return best, "the jackknife cannot be used here"
    if ratio > NEGLIGIBLE:
        return best, f"noise would bias {target} by about {ratio:.1f} standard errors"
    if not _PLAIN.accepts(request):
        return best, "the plain method does not support the call's other arguments"
    return _PLAIN, f"noise biases {target} by only {ratio:.2f} standard errors"


def _decile_bias(job: Job) -> np.ndarray:
    """(M, 1) in standard errors, for normal coefficients under normal noise."""
    return DECILE * (1 - job.signal.sd_ratio) / _error_at(DECILE, job)


def _variance_bias(job: Job) -> np.ndarray:
    """(M, 1) in standard errors of the deterministic design, which are the smaller."""
    noise = 1 - job.signal.share
    return np.sqrt(job.effective_units * noise / (4 - 2 * noise))


def _error_at(z: float, job: Job) -> np.ndarray:
    """(M, 1) the deterministic standard error of a quantile, where the estimates' SD is one.

    It is the smaller of the two designs'. See `QuantileCurve.plug_in_errors`.
    """
    noise = np.sqrt(1 - job.signal.share).clip(1e-12)
    density = normal.density(np.array(z))
    return np.sqrt(noise / (density * np.sqrt(np.pi) * job.effective_units))
