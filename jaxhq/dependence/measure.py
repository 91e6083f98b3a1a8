"""Take each measure of dependence, in order, and say which kinds the data show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxhq import tuning
from jaxhq.dependence.bias import UnitBias, lagged_outcomes, measure_unit_bias
from jaxhq.dependence.halves import Replication, SplitNoise
from jaxhq.dependence.residuals import ResidualTests
from jaxhq.dependence.scores import ScoreCorrelation, score_correlation
from jaxhq.first_step.fits import Tables, UnitFits
from jaxhq.first_step.step import SplitSample

FEWEST_PERIODS = 4  # to allow for correlation over time: two blocks of two


@dataclass(frozen=True, kw_only=True)
class Dependence:
    """All that a call knows of its errors, for M terms."""

    measured: bool  # False where there are no residuals to see. All is then as if there were none.
    scores: ScoreCorrelation
    bias: UnitBias
    split: SplitSample
    replication: Sequence[Replication] = ()  # (M,) once it is known
    common: bool = False  # whether the data show common shocks
    serial: bool = False  # and correlation over time
    tests: ResidualTests
    _noise: SplitNoise  # of all the model's terms

    def select_terms(self, terms: np.ndarray) -> "Dependence":
        return replace(
            self,
            scores=self.scores.select_terms(terms),
            bias=self.bias.select_terms(terms),
            split=self.split.select_terms(terms),
            replication=[own for term, own in enumerate(self.replication) if term in terms],
        )

    def completed(self, fits: UnitFits, *, serial: bool) -> "Dependence":
        """With the `replication` that a call needs, once it knows if errors are to be `serial`.

        A function's `fits` must have their standard errors by now.
        """
        if not self.measured or (fits.linear and not serial and not self.serial):
            return self
        biased, correlation = self._biased_halves, self._squared_correlation(fits)
        if fits.linear:
            return replace(self, replication=self._noise.if_serial(biased, correlation))
        return replace(
            self, replication=self._noise.of_function(fits.std_errors, biased, correlation)
        )

    def noise_factors(self, fits: UnitFits, *, in_blocks: bool) -> np.ndarray:
        """(M,) the variance of the noise that spreads the units, over their squared errors.

        It serves the signal share alone. Deconvolution takes a shared shock off by itself.
        """
        factors = self.scores.long_run_factor
        if in_blocks and not fits.linear:  # a bootstrap of blocks put it in the standard errors
            factors = np.ones(len(factors))
        for term, found in enumerate(self.replication):
            if found.serial is not None or found.z(1) > tuning.SIGNIFICANT:
                factors[term] = found.factor
        return (1 - self.scores.shared) * factors

    def tables(self, fits: UnitFits) -> Tables:
        """For a result: the estimates of the halves."""
        if not self.measured:
            return {}
        units, terms = fits.units[self.split.places], pd.Index(fits.terms, name="term")
        halves = zip(("first_half", "second_half"), self.split.values[1:], strict=True)
        return {name: pd.DataFrame(own.T, units, terms, copy=True) for name, own in halves}

    @property
    def _biased_halves(self) -> np.ndarray:
        return self.bias.dynamic & (self.bias.size != 0)

    def _squared_correlation(self, fits: UnitFits) -> float:
        """Its mean over pairs of units. The residuals' tests do not hold under a dynamic bias."""
        if fits.linear and not self.bias.dynamic:
            return self.tests.squared_correlation
        return float(self.scores.shared.max()) ** 2


def measure_dependence(fits: UnitFits, *, thorough: bool) -> Dependence:
    """First the scores, then the halves, and last the residuals' own tests.

    Those tests cost as much as a small bootstrap, so they run only where they can matter:

        the case                                   tests    `replication`
        a first step that is not linear            no       from `completed`
        the scores show correlation over time      yes      from `completed`, under a model
        not `thorough`, and no hint in the halves  no       here
        any other                                  yes      here; again if errors prove serial

    A dynamic bias rules the tests out.
    """
    if not fits.raw_data or (fits.linear and fits.lengths.min() <= fits.regressors):
        return _unmeasured(fits)
    fits.passes.on_cpu.note("dependence")
    split, scores = fits.record.split(fits.values, fits.lengths), score_correlation(fits)
    bias = measure_unit_bias(split, fits, scores.across, lagged_outcomes(fits.record.panel))
    if not fits.linear or bias.lagged or bias.size.any():
        scores = scores.if_biased()
    # Feedback on a slow regressor can itself correlate the units' scores, by up to about 1 / T.
    if fits.strength is None:
        bias = bias._replace(doubtful=bias.doubtful | (scores.shared * bias.periods > 1).any())

    long_enough = fits.typical_length >= FEWEST_PERIODS
    needs_blocks = scores.block_length(fits.typical_length) > 1 and scores.long_run_factor.max() > 1
    found = Dependence(
        measured=True,
        scores=scores,
        bias=bias,
        split=split,
        common=bool(scores.shared.any()),
        serial=bool(needs_blocks and long_enough),
        tests=ResidualTests(fits),
        _noise=SplitNoise(fits, split.linearised()),
    )
    return _with_residuals(found, fits, thorough) if fits.linear else found


def _with_residuals(found: Dependence, fits: UnitFits, thorough: bool) -> Dependence:
    noise, tests, bias = found._noise, found.tests, found.bias
    if not thorough and not found.serial:
        # Until common shocks are tested for, all that could be one is counted as one.
        at_most = found._squared_correlation(fits) if bias.dynamic else 1.0
        quick = noise.if_independent(found._biased_halves, at_most)
        if not any(own.hints_at_dependence for own in quick):
            return replace(found, replication=quick)
    if not found.serial:  # or else `completed` measures the halves under a model
        correlation = found._squared_correlation(fits)
        found = replace(found, replication=noise.if_independent(found._biased_halves, correlation))
    if bias.dynamic:  # whose residuals are not those that the tests expect
        return found
    in_halves = any(abs(own.z(1)) > tuning.SIGNIFICANT for own in found.replication)
    serial = fits.typical_length >= FEWEST_PERIODS and (found.serial or in_halves or tests.serial)
    return replace(found, common=found.common or tests.common, serial=serial)


def _unmeasured(fits: UnitFits) -> Dependence:
    zeros, none = np.zeros(len(fits.terms)), np.empty((3, len(fits.terms), 0))
    split = SplitSample(np.empty(0, int), none, none)
    return Dependence(
        measured=False,
        scores=ScoreCorrelation(zeros, zeros, zeros, zeros, zeros),
        bias=UnitBias(zeros, zeros, zeros, zeros, zeros, zeros > 0, (), False, False),
        split=split,
        tests=ResidualTests(fits),
        _noise=SplitNoise(fits, split),
    )
