"""The result of a statistic of the unit estimates, which has a row for each design."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxhq.estimators import checks
from jaxhq.estimators.job import Job
from jaxhq.estimators.noise import Noise
from jaxhq.estimators.report import Check, report
from jaxhq.results.findings import Findings
from jaxhq.results.result import Result


@dataclass(frozen=True)
class Curves:
    """Q statistics for each of M terms."""

    method: str
    title: str
    axis: str
    points: np.ndarray  # (M, Q), or (Q,) for all terms alike
    estimate: np.ndarray  # (M, Q)
    replicates: dict[str, np.ndarray]  # (B, M, Q) by design; empty with no draws
    std_errors: dict[str, np.ndarray]  # (M, Q) by design; empty to take the replicates' spread
    bias: np.ndarray  # (M, Q), as `checks.Exposure` has them
    shift: np.ndarray
    own_checks: list[Check] = field(default_factory=list)
    interval: str = "symmetric"
    resolution: float = 0.0  # the checks take no standard error as smaller than this
    shown: np.ndarray | bool = True  # (M,) the terms that were asked for


def result(job: Job, noise: Noise, curves: Curves) -> Result:
    fits, designs = job.fits, job.designs
    points = np.broadcast_to(curves.points, curves.estimate.shape)
    # Terms with fewer points than others repeat their last, and those cells are dropped here.
    used = np.append(np.ones((len(points), 1), bool), points[:, 1:] != points[:, :-1], axis=1)
    used &= np.reshape(curves.shown, (-1, 1))

    def by_row(by_design: dict[str, np.ndarray]) -> np.ndarray:
        cells = np.stack([by_design[design] for design in designs], axis=-1)
        cells = cells if used.all() else cells[..., used, :]
        return cells.reshape(*by_design[designs[0]].shape[:-2], len(keys))

    terms = np.array(fits.terms, object)[np.nonzero(used)[0]]
    keys = pd.DataFrame(
        {
            "term": terms.repeat(len(designs)),
            curves.axis: points[used].repeat(len(designs)),
            "design": np.tile(np.array(designs, object), len(terms)),
        }
    )
    found = Findings(
        curves.method,
        f"{curves.title}: {fits.subject}",
        keys,
        curves.estimate[used].repeat(len(designs)),
        by_row(curves.replicates) if job.draws else np.empty((0, len(keys))),
        fits.tables(),
        fits.sizes | facts(job, noise),
        notes(job),
        by_row(curves.std_errors) if curves.std_errors else None,
        curves.interval,
    )
    # The first few hundred draws tell the spread well enough for a check.
    errors = curves.std_errors or {d: r[:250].std(0, ddof=1) for d, r in curves.replicates.items()}
    errors = {design: e.clip(curves.resolution) for design, e in errors.items()}
    exposure = checks.Exposure(errors, curves.bias, curves.shift)
    found_checks = [
        checks.signal(job, noise),
        checks.bias(job, exposure),
        *checks.across_units(job, noise, exposure),
        *checks.over_time(job, noise),
        *curves.own_checks,
        *checks.resamples(job, noise),
    ]
    if curves.method == "moments":  # which is the test of whether there is any signal
        found_checks[0] = found_checks[0]._replace(serious=False)
    return Result(report(found, job.engine, found_checks))


def facts(job: Job, noise: Noise) -> dict[str, Any]:
    by_term = {"signal_share": noise.share[:, 0]}
    if noise.bandwidth.any():
        by_term["bandwidth"] = noise.bandwidth[:, 0]
    if job.dependence is not None:
        by_term["correlation_across_units"] = job.dependence.across
        by_term["correlation_over_time"] = job.dependence.serial
    named = {
        name: dict(zip(job.fits.terms, a.tolist(), strict=True)) for name, a in by_term.items()
    }
    return {"correction": job.correction, "block": job.block, "common": job.common} | named


def notes(job: Job) -> tuple[str, ...]:
    lines = []
    if job.correction == "analytic":
        lines.append("Corrected analytically, which takes each unit's estimate as unbiased.")
    if job.correction == "jackknife":
        unproved = " Its deterministic intervals rest on simulation." * (
            "deterministic" in job.designs
        )
        lines.append(f"Corrected by the half-panel jackknife.{unproved}")
    ways = [f"in blocks of {job.block}"] * (job.block > 1) + ["alike for all units"] * job.common
    if ways:
        lines.append(f"Periods are drawn {' and '.join(ways)}; these intervals rest on simulation.")
    return tuple(lines)
