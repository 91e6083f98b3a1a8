"""Fitted units, with all that is known of their errors, and the scheme that resamples them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq import tuning
from jaxhq.bootstrap.resampling import Scheme, shown_scheme
from jaxhq.dependence.measure import Dependence
from jaxhq.engine.run import Engine
from jaxhq.engine.task import Batch, BatchStep, Output, Refitting, Task
from jaxhq.first_step.fits import Tables, UnitFits
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.units import UnitBucket
from jaxhq.kernels.weighting import Weighting, weighted_quantiles
from jaxhq.statistics.statistic import SignalShare, signal_share

ERROR_DRAWS = 256  # for the standard errors of a first step that has no formula for them
_SHARED_STREAM = 1  # of NumPy's generator, beside the seed


@dataclass(frozen=True, kw_only=True)
class Job:
    """What a correction, a bootstrap and the checks work from. Each group of `by` has one."""

    engine: Engine
    fits: UnitFits
    dependence: Dependence
    signal: SignalShare
    scheme: Scheme
    designs: tuple[str, ...]
    draws: int  # 0 asks for plug-in standard errors
    grouped: bool = False  # whether it is one of several groups, which are to be compared
    chosen: Mapping[str, object] = field(default_factory=dict)  # arguments left to the data
    sorts: bool = False  # whether a corrected curve that falls is put in rising order
    reasons: Sequence[str] = ()  # for those choices, as the summary gives them

    def select_terms(self, terms: np.ndarray) -> "Job":
        return replace(
            self,
            fits=self.fits.select_terms(terms),
            dependence=self.dependence.select_terms(terms),
            signal=self.signal.select_terms(terms),
        )

    def tables(self) -> Tables:
        """For a result: the units' estimates, and those of their halves."""
        return self.fits.tables() | self.dependence.tables(self.fits)

    @property
    def shown(self) -> Scheme:
        """The scheme that allows for all the dependence that the data show."""
        return shown_scheme(self.fits, self.dependence)

    @property
    def dynamic(self) -> bool:
        """Whether each unit's estimate may have a bias that differs with its coefficient."""
        return self.dependence.bias.dynamic

    @cached_property
    def refitting(self) -> Refitting | None:
        """How to redo the first step in each draw, if there are raw data."""
        scheme = self.scheme
        if self.fits.clusters is not None:  # whose units must share their drawn periods
            scheme = scheme._replace(common=True)
        return _refitting(self.fits, scheme) if self.fits.raw_data else None

    @cached_property
    def weighting(self) -> Weighting | None:
        """The units' weights and clusters, if they have either."""
        return Weighting.of(self.fits.unit_weights, self.fits.clusters)

    @property
    def weighted(self) -> bool:
        """Whether some units count for more than others."""
        return self.weighting is not None and self.weighting.weighted

    @property
    def effective_units(self) -> float:
        """N, or with weights Kish's count."""
        if self.weighting is None or not self.weighted:
            return len(self.fits.units)
        return self.weighting.effective_units


def assemble(
    engine: Engine,
    fits: UnitFits,
    dependence: Dependence,
    scheme: Scheme,
    designs: tuple[str, ...],
    draws: int,
) -> Job:
    """Add what depends on the `scheme`: a function's standard errors, and the errors' model."""
    if fits.raw_data and not fits.linear:
        fits = replace(fits, std_errors=_bootstrap_errors(engine, fits, scheme))
    if scheme.common and fits.pooled is not None:
        weights = 1 / np.where(fits.std_errors > 0, fits.std_errors, np.inf)
        fits = replace(fits, pooled=fits.pooled.under_common_shocks(weights))
    dependence = dependence.completed(fits, serial=scheme.serial)
    signal = measure_signal(fits, dependence, scheme)
    return Job(
        engine=engine,
        fits=fits,
        dependence=dependence,
        signal=signal,
        scheme=scheme,
        designs=designs,
        draws=draws,
    )


def measure_signal(fits: UnitFits, dependence: Dependence, scheme: Scheme) -> SignalShare:
    factors = dependence.noise_factors(fits, in_blocks=scheme.block_length > 1)
    terms = zip(fits.values, fits.std_errors, factors, strict=True)
    found = [fits.passes.call("checks", signal_share, *term) for term in terms]
    signal = SignalShare(*np.array(found).T[..., None])
    if fits.unit_weights is None or not np.ptp(fits.unit_weights):
        return signal
    return _weighted_signal(signal, fits, fits.unit_weights)


def _weighted_signal(signal: SignalShare, fits: UnitFits, weights: np.ndarray) -> SignalShare:
    """With the weighted units' median and noise, since heavy units are often the precise ones.

    The coefficients' own variance stays that of all units, which a few heavy ones cannot tell.
    """
    median = weighted_quantiles(fits.values[None], weights[None], np.array([0.5]))[0]
    limit = tuning.WILD * np.maximum(signal.sd, np.median(fits.std_errors, 1, keepdims=True))
    tame = weights * (fits.std_errors <= limit)
    squares = np.average(np.minimum(fits.std_errors, limit) ** 2, 1, tame, keepdims=True)
    noise = signal.noise * squares / signal.mean_squared_error.clip(1e-300)
    true = signal.share * signal.sd**2
    share = 1 - noise / np.where(noise > 0, true + noise, 1)
    return SignalShare(np.asarray(median), np.sqrt(true + noise), squares, noise, share)


def _refitting(fits: UnitFits, scheme: Scheme) -> Refitting:
    own = fits.record.refitting(fits.values)
    calendar = fits.sizes["periods"] if scheme.common else 0
    kernel, buckets = (
        replace(own.kernel, halves=fits.halves is not None, calendar=calendar),
        own.buckets,
    )
    if not scheme.common:  # only common draws need a row's place in the calendar
        buckets = [UnitBucket(b.units._replace(periods=None), b.shared) for b in buckets]
    return replace(own, kernel=kernel, buckets=buckets, block_length=scheme.block_length)


def _bootstrap_errors(engine: Engine, fits: UnitFits, scheme: Scheme) -> np.ndarray:
    """The standard deviation (M, N) of each unit's refits."""
    task = Task(
        steps=[_SumDeviations(fits.values)],
        scratch=56 * fits.values.size,
        kept=0,
        refitting=_refitting(replace(fits, halves=None), scheme),
        totals={"sums": np.zeros((2, *fits.values.shape))},
    )
    mean, square = engine.run(task, ERROR_DRAWS).totals["sums"] / ERROR_DRAWS
    return np.sqrt((square - mean**2).clip(0) * ERROR_DRAWS / (ERROR_DRAWS - 1))


@register_dataclass
@dataclass(frozen=True)
class _SumDeviations(BatchStep):
    values: AnyArray  # (M, N)

    def __call__(self, batch: Batch) -> Output:
        deviations = (batch.refitted - self.values) * batch.live[:, None, None]
        sums = namespace(deviations).stack([deviations.sum(0), (deviations**2).sum(0)])
        return Output({}, {"sums": sums})


def shared_shifts(engine: Engine, moves: np.ndarray, draws: int) -> np.ndarray:
    """(B, ...) what the pooled terms' error adds to replicates that have these `moves` (..., P).

    The effects come from the units' residuals, and each unit's own noise from the rest of its
    errors, so the two are drawn independently. The effects' error is a sum over units, and so
    near normal. Under common shocks, `TimeEffects.under_common_shocks` adds what that leaves out.
    """
    rng = np.random.default_rng([engine.seed, _SHARED_STREAM, engine.group])
    return np.tensordot(rng.standard_normal((draws, moves.shape[-1])), moves, (1, -1))


def with_shared_error(std_errors: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The same for standard errors."""
    return np.hypot(std_errors, np.linalg.norm(moves, axis=-1))
