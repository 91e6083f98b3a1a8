"""What a correction is asked, what it gives back, and which to turn to when one leaves a bias."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from typing import NamedTuple

import numpy as np

from jaxhq.advice import Check, Remedy, either, spell, with_draws
from jaxhq.bootstrap.job import Job, shared_shifts, with_shared_error
from jaxhq.bootstrap.resampling import Resampling, check_plug_in
from jaxhq.bootstrap.weighted import weighted_moves
from jaxhq.checks.bias import LEFT, Bias, only_longer_series
from jaxhq.checks.correlation import Alternative
from jaxhq.checks.shape import Resolution
from jaxhq.corrections import AUTO, NAMES
from jaxhq.deconvolution import Deconvolved
from jaxhq.errors import InputError, check_choice
from jaxhq.first_step.step import FirstStep
from jaxhq.statistics.statistic import Statistic


class Request(NamedTuple):
    """What a call asks of a correction, as known before any unit is fitted."""

    designs: tuple[str, ...]
    designs_stated: bool  # False where the user left the designs to the package
    draws: int
    raw_data: bool  # False for `hq.Estimates`
    first_step: FirstStep
    resampling: Resampling

    def stochastic_only(self, subject: str, cure: str) -> tuple[str, ...]:
        """The designs of a method, named by `subject`, that has no deterministic one."""
        if self.designs_stated and "deterministic" in self.designs:
            raise InputError(
                f"{subject} supports the stochastic design only. For the deterministic one use "
                f"{cure}."
            )
        return ("stochastic",)


@dataclass(frozen=True, kw_only=True)
class Corrected:
    """Q corrected statistics for each of M terms."""

    estimate: np.ndarray  # (M, Q)
    bias: Bias | None  # what is left of it; None where the standard errors allow for it
    replicates: Mapping[str, np.ndarray] = field(default_factory=dict)  # (B, M, Q) by design
    # (M, Q) by design. Without them, the standard errors are the replicates' spread.
    std_errors: Mapping[str, np.ndarray] = field(default_factory=dict)
    # (M, Q) by design, where the intervals are Student's
    freedom: Mapping[str, np.ndarray] = field(default_factory=dict)
    interval: str = "symmetric"  # the default kind
    notes: Sequence[str] = ()  # for the summary
    checks: Sequence[Check] = ()  # the correction's own
    facts: Mapping[str, np.ndarray] = field(default_factory=dict)  # (M,) each, for the diagnostics
    # The rest are for a correction that estimates the coefficients' whole distribution.
    density: np.ndarray | None = None  # (M, 3, P) points, the density, and its standard error
    answers: Sequence[Deconvolved] = ()  # (M,)
    resolution: Resolution | None = None
    with_dependence: Alternative | None = None


class Correction(ABC):
    name: str | None
    title: str  # in a sentence
    needs_halves = False  # whether each half of a unit's periods is fitted too
    draws_periods = True  # False where the scheme only says which dependence to allow for
    supports_blocks = True

    def designs(self, request: Request) -> tuple[str, ...]:
        """The designs to report. It refuses a request that the correction does not support."""
        check_plug_in(request.resampling, request.draws)
        if request.draws and not request.raw_data:
            return request.stochastic_only(
                f"A bootstrap of {either('hq.Estimates', '--estimates')}",
                f"{spell({'draws': 0})}, or raw data",
            )
        return request.designs

    def accepts(self, request: Request) -> bool:
        try:
            self.designs(request)
        except InputError:
            return False
        return True

    @abstractmethod
    def correct(self, job: Job, statistic: Statistic) -> Corrected:
        """The estimate, with replicates if the job has draws, and else standard errors."""

    def noise_from_halves(self, job: Job) -> bool:
        """Whether it measures the noise by the halves, which then cannot test it."""
        return False

    def noise_removed(self, job: Job) -> np.ndarray:
        """(M,) how many times the residuals' noise it takes off the estimates' variance."""
        return np.ones(len(job.fits.terms))

    def with_pooled_error(self, job: Job, statistic: Statistic, corrected: Corrected) -> Corrected:
        """Add the error in any pooled terms, as it moves the plain statistic."""
        if (effects := job.fits.pooled) is None:
            return corrected
        if job.weighted:
            moves = weighted_moves(job, statistic, corrected.estimate.shape[1])
        else:
            moves = np.stack(
                [
                    statistic.moves(term, values, job.signal, partial(effects.moves, term))
                    for term, values in enumerate(job.fits.values)
                ]
            )
        shifts = shared_shifts(job.engine, moves, job.draws)
        errors = corrected.std_errors.items()
        return replace(
            corrected,
            replicates={design: rows + shifts for design, rows in corrected.replicates.items()},
            std_errors={design: with_shared_error(own, moves) for design, own in errors},
        )

    def joined(self, jobs: list[Job], groups: list[Corrected], of_periods: bool) -> list[Corrected]:
        """The results of several groups, with joint replicates. The engine's draws are already."""
        return groups


def correction_named(name: str | None) -> Correction | None:
    """None where the choice is left to the data."""
    check_choice("correction", name, (None, AUTO, *NAMES))
    if name == AUTO:
        return None
    return import_module(f"jaxhq.corrections.{name or 'none'}").CORRECTION


# No chain of advice is a circle. Unbiased unit estimates lead to deconvolution, and stop there.
# Estimates that may be biased lead to the jackknife, and stop there.
DECONVOLUTION: Remedy = {"correction": "deconvolution"}
JACKKNIFE: Remedy = {"correction": "jackknife"}


def to_jackknife(job: Job) -> Remedy | None:
    """Where the units may be biased, and their halves can be fitted."""
    if not (job.dynamic and job.dependence.bias.halves_fit):
        return None
    return with_draws(JACKKNIFE, job.draws)


def to_deconvolution(job: Job) -> Remedy | None:
    return None if job.dynamic else DECONVOLUTION


def any_remedy(job: Job) -> Remedy | None:
    return to_deconvolution(job) or to_jackknife(job)


def bias_with(job: Job, remedy: Remedy | None, size: np.ndarray, subject: str = LEFT) -> Bias:
    advice = only_longer_series(job) if remedy is None else f"Use {spell(remedy)}."
    return Bias(size, advice, remedy, subject)
