"""What every estimator does last: run the checks, warn of the serious ones, and fill the table."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

import jaxhq
from jaxhq.advice import Check
from jaxhq.bootstrap.job import Job
from jaxhq.checks import bias, correlation, first_step, replication, shape, weighting
from jaxhq.checks.yardstick import Places, StdErrors
from jaxhq.corrections.correction import (
    Corrected,
    Correction,
    any_remedy,
    to_jackknife,
)
from jaxhq.data.contents import EstimatesData, PanelData
from jaxhq.data.grouping import Grouping
from jaxhq.engine.run import Engine
from jaxhq.errors import InferenceWarning, warn
from jaxhq.kernels.normal import student_factor
from jaxhq.results.findings import Findings, stack
from jaxhq.results.result import Result
from jaxhq.statistics.statistic import Curve, Statistic

CENTRAL = 0.4  # a default grid is checked where the CDF is this near to a half


@dataclass(frozen=True, kw_only=True)
class Curves:
    """How an estimator presents Q statistics for each of M terms."""

    method: str
    title: str
    axis: str  # the name of the key column that holds the points
    points: np.ndarray  # (M, Q), or (Q,) for all terms alike
    statistic: Statistic
    checks: Sequence[Check]  # the estimator's own
    needs_signal: bool = True  # whether the results mean little where the units hardly differ
    resolution: float = 0.0  # the checks take no standard error as smaller than this
    shown: np.ndarray | bool = True  # (M,) the terms that were asked for, or (M, Q) the results
    default_grid: bool = False  # whose tails, in a CDF, are then left out of the checks

    def asked(self, shape: tuple[int, ...]) -> np.ndarray:
        """`shown`, in the `shape` (M, Q) of the results."""
        return np.broadcast_to(np.atleast_2d(np.transpose(self.shown)).T, shape)

    def central(self, estimate: np.ndarray) -> np.ndarray:
        """(M, Q) False for tails that only a default grid reaches."""
        return (np.abs(estimate - 0.5) <= CENTRAL) | (not self.default_grid)


def by_design(
    grouping: Grouping[PanelData | EstimatesData],
    correction: Correction,
    jobs: list[Job],
    describe: Callable[[Job], Curves],
) -> Result:
    """The result of a statistic of the units, which has a row for each term, point and design."""

    def correct(job: Job, curves: Curves) -> Corrected:
        corrected = correction.correct(job, curves.statistic)
        return correction.with_pooled_error(job, curves.statistic, corrected)

    curves = grouping.each(describe, jobs)
    corrected = grouping.each(correct, jobs, curves)
    if len(jobs) > 1:
        corrected = correction.joined(jobs, corrected, grouping.of_periods)
    return Result(
        together(grouping, grouping.each(partial(_findings, correction), jobs, corrected, curves))
    )


def together(grouping: Grouping[PanelData | EstimatesData], groups: list[Findings]) -> Findings:
    if grouping.labels is None:
        return groups[0]
    name, lost = str(grouping.name), grouping.rows_left_out
    return stack(groups, grouping.labels, name, of_periods=grouping.of_periods, rows_left_out=lost)


def _findings(correction: Correction, job: Job, corrected: Corrected, curves: Curves) -> Findings:
    fits, designs, unsorted = job.fits, job.designs, corrected
    points = np.broadcast_to(curves.points, corrected.estimate.shape)
    # Terms with fewer points than others repeat their last, and those cells are dropped here.
    used = np.append(np.ones((len(points), 1), bool), points[:, 1:] != points[:, :-1], axis=1)
    used &= curves.asked(used.shape)
    if _sorts(job, curves):
        corrected = _in_rising_order(corrected, used)
    terms = np.array(fits.terms, object)[np.nonzero(used)[0]]
    keys = pd.DataFrame(
        {
            "term": terms.repeat(len(designs)),
            curves.axis: points[used].repeat(len(designs)),
            "design": np.tile(np.array(designs, object), len(terms)),
        }
    )

    def by_row(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        """(..., R) from (..., M, Q) by design."""
        cells = _side_by_side([arrays[design] for design in designs])
        cells = cells if used.all() else cells[..., used, :]
        return cells.reshape(*arrays[designs[0]].shape[:-2], len(keys))

    scheme = job.scheme.notes() if correction.draws_periods else job.scheme.allowances()
    scheme += weighting.notes(job, draws_periods=correction.draws_periods)
    found = Findings(
        method=curves.method,
        title=f"{curves.title}: {fits.subject}",
        keys=keys,
        estimate=corrected.estimate[used].repeat(len(designs)),
        replicates=by_row(corrected.replicates) if job.draws else np.empty((0, len(keys))),
        tables=job.tables() | _density_table(fits.terms, corrected.density),
        diagnostics=facts(correction, job, corrected.facts),
        notes=(*job.reasons, *corrected.notes, *scheme),
        std_error=by_row(corrected.std_errors) if corrected.std_errors else None,
        interval=corrected.interval,
        freedom=by_row(corrected.freedom) if corrected.freedom else None,
    )
    if job.weighting is not None and found.std_error is not None and found.freedom is not None:
        # These standard errors are compared with other packages', so they leave Student's factor
        # to the intervals.
        found = replace(found, std_error=found.std_error / student_factor(found.freedom))
        found.diagnostics["student"] = True
    # The papers' own intervals for a variance stay as they define them, unless the data chose them.
    if curves.axis == "moment" and (corrected.freedom or "correction" in job.chosen):
        found.diagnostics["variance_at_least_zero"] = True
    if correction.name is None and corrected.bias is not None:
        found = replace(found, noise_bias=corrected.bias.size[used].repeat(len(designs)))
    return report(found, job.engine, _checks(correction, job, unsorted, curves))


def _side_by_side(arrays: list[np.ndarray]) -> np.ndarray:
    """Stacked on a last axis. Views of such a stack give it back, which spares a large copy."""
    whole = arrays[0].base
    if isinstance(whole, np.ndarray) and whole.shape == (*arrays[0].shape, len(arrays)):
        layouts = [whole[..., place].__array_interface__ for place in range(len(arrays))]
        if layouts == [own.__array_interface__ for own in arrays]:
            return whole
    return np.stack(arrays, axis=-1)


def _sorts(job: Job, curves: Curves) -> bool:
    """Whether a falling curve is sorted: only where the data chose the correction."""
    return job.sorts and isinstance(curves.statistic, Curve)


def _in_rising_order(corrected: Corrected, used: np.ndarray) -> Corrected:
    """Chernozhukov, Fernández-Val and Galichon's (2009) rearrangement, of the `used` (M, Q) cells.

    Each point keeps its own standard error, and its replicates' deviations.
    """
    ordered = corrected.estimate.copy()
    for curve, cells in zip(ordered, used, strict=True):
        curve[cells] = np.sort(curve[cells])
    if not (moved := ordered - corrected.estimate).any():
        return corrected
    replicates = {design: rows + moved for design, rows in corrected.replicates.items()}
    return replace(corrected, estimate=ordered, replicates=replicates)


def _density_table(terms: Sequence[str], density: np.ndarray | None) -> dict[str, pd.DataFrame]:
    if density is None:
        return {}
    columns = {
        "term": np.array(terms, object).repeat(density.shape[2]),
        "at": density[:, 0].ravel(),
        "density": density[:, 1].ravel(),
        "std_error": density[:, 2].ravel(),
    }
    return {"density": pd.DataFrame(columns)}


def _checks(correction: Correction, job: Job, corrected: Corrected, curves: Curves) -> list[Check]:
    # The first few hundred draws tell the standard errors well enough for a check.
    sds = corrected.std_errors or {
        design: corrected.replicates[design][:250].std(0, ddof=1) for design in job.designs
    }
    errors = {design: sd.clip(curves.resolution) for design, sd in sds.items()}
    shown = curves.asked(corrected.estimate.shape)
    # Deconvolution has its own check of whether the signal is enough.
    needs_signal = curves.needs_signal and corrected.resolution is None
    centre = _centre_checks(correction, job, corrected, curves.statistic, errors, shown)
    halves = replication.check(
        job,
        correction.noise_removed(job),
        corrected=corrected.bias is None,
        remedy={"correction": "deconvolution", **job.scheme.remedy(block="auto")},
        matters=correction.name is not None or any(check.serious for check in centre),
    )
    return [
        bias.signal_share(job, needed=needs_signal),
        halves,
        *first_step.checks(job, curves.statistic),
        *centre,
        *_dependence_checks(correction, job, corrected, curves, errors, shown),
        *curves.checks,
        *weighting.too_few(job),
        *_shape_checks(job, corrected, curves, errors, shown),
        *correlation.singular(job),
        *(correlation.short_for_blocks(job) if correction.draws_periods else ()),
        *corrected.checks,
    ]


def _centre_checks(
    correction: Correction,
    job: Job,
    corrected: Corrected,
    statistic: Statistic,
    errors: StdErrors,
    shown: np.ndarray,
) -> list[Check]:
    checks, left = [], np.zeros(shown.shape)
    if corrected.bias is not None:
        left = np.where(shown, corrected.bias.size, 0)
        checks += bias.off_centre(job, corrected.bias._replace(size=left), errors)
    if not correction.needs_halves:  # the halves take each unit's own bias away
        shift = np.where(shown, statistic.shift(job.signal), 0)
        remedy, removed = any_remedy(job), corrected.resolution is not None
        checks += bias.biased_units(job, shift, left, errors, remedy, removed=removed)
    return checks


def _dependence_checks(
    correction: Correction,
    job: Job,
    corrected: Corrected,
    curves: Curves,
    errors: StdErrors,
    shown: np.ndarray,
) -> list[Check]:
    allowed_for = job.scheme.block_length > 1 if correction.draws_periods else job.scheme.serial
    before_blocks = {} if correction.supports_blocks else any_remedy(job)
    shift = np.where(shown, curves.statistic.shift(job.signal), 0)
    # Deconvolution of a function's estimates takes their errors as independent.
    before_common = {} if correction.draws_periods or job.fits.linear else to_jackknife(job)
    checks = [
        *correlation.across_units(job, shift, errors, before_common or {}),
        *correlation.over_time(job, before_blocks, allowed_for=allowed_for),
    ]
    if corrected.with_dependence and not any(check.serious for check in checks):
        other, judged = corrected.with_dependence, shown & curves.central(corrected.estimate)
        checks.append(correlation.left_out(job, corrected.estimate, errors, other, judged))
    return [*checks, *correlation.with_regressors(job)]


def _shape_checks(
    job: Job, corrected: Corrected, curves: Curves, errors: StdErrors, shown: np.ndarray
) -> list[Check]:
    """Whether the results could be those of a distribution, and of no very different one."""
    places = Places(job.fits.terms, curves.axis, np.broadcast_to(curves.points, shown.shape))
    if corrected.resolution is not None:
        judged = shown & curves.central(corrected.estimate)
        return [shape.unresolved(job, corrected.resolution, judged, places)]
    remedy = corrected.bias.remedy if corrected.bias else None
    if isinstance(curves.statistic, Curve):
        return shape.falling_curve(
            job, corrected.estimate, errors, places, remedy, is_sorted=_sorts(job, curves)
        )
    return shape.negative_variance(job, corrected.estimate, places, remedy)


def facts(correction: Correction, job: Job, own: Mapping[str, np.ndarray]) -> dict[str, object]:
    """The diagnostics of a job, with a correction's `own` facts (M,)."""
    by_term = {"signal_share": job.signal.share[:, 0], **own}
    if job.dependence.measured:
        by_term["correlation_across_units"] = job.dependence.scores.across
        by_term["correlation_over_time"] = job.dependence.scores.serial
    return {
        **job.fits.sizes,
        **({"chosen": dict(job.chosen)} if job.chosen else {}),
        "correction": correction.name,
        "block": job.scheme.block_length,
        "common": job.scheme.common,
        "serial": job.scheme.serial,
        **({"noise_from_halves": True} if correction.noise_from_halves(job) else {}),
        **replication.facts(job, correction.noise_removed(job)),
        **{name: dict(zip(job.fits.terms, a.tolist(), strict=True)) for name, a in by_term.items()},
    }


def report(
    found: Findings, engine: Engine, checks: Sequence[Check], remarks: Sequence[str] = ()
) -> Findings:
    """Add the checks and the run's facts to what was `found`, and warn of the serious checks.

    `remarks` are notes that even the short summary shows, as the engine's are.
    """
    remarks = [*remarks, *engine.notes]
    versions = {name: sys.modules[name].__version__ for name in ("jax", "numpy", "pandas")}
    diagnostics = {
        **found.diagnostics,
        "draws": len(found.replicates),
        **engine.describe(),
        "checks": {
            c.name: {
                "serious": bool(c.serious),
                "passed": not (c.serious or c.note),
                "message": c.message,
                "remedy": c.remedy,
            }
            for c in checks
        },
        "remarks": remarks,
        "versions": {"jaxhq": jaxhq.__version__} | versions,
    }
    serious = [check.message for check in checks if check.serious]
    for message in serious:
        warn(message, InferenceWarning)
    lines = [c.message for c in checks if not c.serious] + [f"Warning: {m}" for m in serious]
    return replace(found, diagnostics=diagnostics, notes=(*found.notes, *remarks, *lines))
