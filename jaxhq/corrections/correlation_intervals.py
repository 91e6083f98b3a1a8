"""The draws of fitted correlations, joint across groups, and the checks on their intervals."""

import zlib
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxhq.advice import BIAS, Check, spell
from jaxhq.bootstrap.job import Job, shared_shifts
from jaxhq.bootstrap.second_step import bootstrap, evaluate
from jaxhq.checks.yardstick import longer_series, named
from jaxhq.corrections.correction import Correction, any_remedy
from jaxhq.corrections.correlation import PairFit, is_bootstrapped
from jaxhq.corrections.jackknife import jackknifed
from jaxhq.errors import counted
from jaxhq.kernels.normal import TWO_SIDED, symmetric_root
from jaxhq.statistics.correlation import (
    CorrelationChanges,
)


class Errors(NamedTuple):
    """Of one group's P correlations, by design."""

    replicates: dict[str, np.ndarray]  # (B, P)
    std_errors: dict[str, np.ndarray]  # (P,) at which the normal 95% interval holds


def errors(
    correction: Correction, jobs: list[Job], groups: list[list[PairFit]], *, of_periods: bool
) -> list[Errors]:
    """For each group, with replicates that are joint across them."""
    job = jobs[0]
    found = [_own_errors(own, correction, pairs) for own, pairs in zip(jobs, groups, strict=True)]
    if not job.draws or is_bootstrapped(job, correction):
        return found
    # Groups of periods share no period, and groups of units at most their clusters.
    same = {"units": of_periods or job.fits.clusters is not None, "periods": not of_periods}
    drawn = _normal_draws(job, groups, **same)
    return [own._replace(replicates=rows) for own, rows in zip(found, drawn, strict=True)]


def _own_errors(job: Job, correction: Correction, pairs: Sequence[PairFit]) -> Errors:
    """From the bootstrap; where there is none, from the influence, and with no replicates yet."""
    std_errors = {d: np.array([pair.reach(d) for pair in pairs]) for d in job.designs}
    if not is_bootstrapped(job, correction):
        return Errors({}, std_errors)

    combine = np.asarray if job.fits.halves is None else partial(jackknifed, job.fits)
    places, slopes = (np.array([getattr(p, name) for p in pairs]) for name in ("places", "slope"))
    step, noise = CorrelationChanges(places, slopes, job.signal.scale), None
    if correction.name and not correction.needs_halves:
        noise = np.array([pair.noise for pair in pairs])
    centre = combine(evaluate(job, step, noise))
    shift = np.array([pair.estimate for pair in pairs]) - centre
    if width := max(len(pair.moves) for pair in pairs):
        moves = np.array([np.resize(pair.moves, width) for pair in pairs])
        shift = shift + shared_shifts(job.engine, moves, job.draws)
    drawn = bootstrap(job, step, centre, variances=noise, combine=combine)
    replicates = {design: rows[:, 0] + shift for design, rows in drawn.items()}
    return Errors(replicates, {design: rows.std(0, ddof=1) for design, rows in replicates.items()})


def _normal_draws(
    job: Job, groups: list[list[PairFit]], *, units: bool, periods: bool
) -> list[dict[str, np.ndarray]]:
    """Each group's (B, P) by design. They err together if they share `units` or `periods`."""
    drawn = [{d: np.empty((job.draws, len(groups[0]))) for d in job.designs} for _ in groups]
    for place, pairs in enumerate(zip(*groups, strict=True)):
        names = " ".join(job.fits.terms[term] for term in pairs[0].places)
        for design in job.designs:
            shared = np.zeros((len(pairs), len(pairs)))
            if units and design == "stochastic":
                shared += _cross_products([pair.by_cluster for pair in pairs])
            if periods:
                shared += _cross_products([pair.by_period for pair in pairs])
            sizes = np.nan_to_num([pair.std_errors[design] for pair in pairs]).clip(1e-150)
            shared /= np.outer(sizes, sizes)
            np.fill_diagonal(shared, 1)
            rng = np.random.default_rng([job.engine.seed, zlib.crc32(f"{design} {names}".encode())])
            normals = rng.standard_normal((job.draws, len(pairs))) @ symmetric_root(shared)
            for rows, pair, own in zip(drawn, pairs, normals.T, strict=True):
                rows[design][:, place] = pair.estimate + pair.reach(design) * own
    return drawn


def _cross_products(parts: list[np.ndarray]) -> np.ndarray:
    """(G, G) of vectors that may end early."""
    padded = np.array([np.pad(own, (0, max(map(len, parts)) - len(own))) for own in parts])
    return padded @ padded.T


def checks(job: Job, correction: Correction, pairs: Sequence[PairFit], own: Errors) -> list[Check]:
    terms, found = job.fits.terms, []

    def of(flagged: np.ndarray) -> str:
        first, second = pairs[int(flagged.argmax())].places
        others = f" and {counted(flagged.sum() - 1, 'more pair')}" if flagged.sum() > 1 else ""
        return f"{terms[first]!r} with {terms[second]!r}{others}"

    remedy = any_remedy(job) if job.fits.raw_data else None
    if correction.name and remedy and remedy["correction"] == correction.name:
        remedy = None
    longer = longer_series(job.fits.lengths)
    advice = f"Use {spell(remedy) if remedy else longer}."
    if not job.fits.raw_data:
        advice = "To take the noise out, give the raw data with a formula."

    alike = np.zeros(len(terms), bool)
    for pair in pairs:
        alike[list(pair.places)] |= ~pair.differ
    if alike.any():
        blank = np.isnan([pair.estimate for pair in pairs])
        message = (
            f"The correlation of {of(blank)} is left blank. It divides by its own estimate of each "
            f"variance, and that of {named(terms, alike)} is not clearly above zero."
        )
        cure = remedy if correction.needs_halves else None  # the jackknife may overcorrect
        if correction.name:
            message += f" {advice}" if cure else f" Only {longer} or more units can tell it."
        found.append(Check("no_correlation", True, message, cure))

    least = np.min(list(own.std_errors.values()), axis=0)
    excess = np.abs([pair.estimate for pair in pairs]) - 1 - 1e-9
    if (beyond := excess > 0).any():
        message = f"Net of noise, the correlation of {of(beyond)} lies beyond ±1, and is cut off."
        if failed := bool((excess > TWO_SIDED * least).any()):
            message += f" That is more than chance, so the correction has failed. {advice}"
        cure = remedy if failed else None
        found.append(Check("correlation_beyond_one", failed, message, cure, note=True))

    if not correction.name:
        ratios = np.abs([pair.bias for pair in pairs]) / np.where(least > 1e-12, least, np.inf)
        biases = "biases" if job.fits.linear else "may bias"
        size = f"by up to about {ratios.max():.1f} standard errors"
        check = Check("bias_of_correlation", False, f"Noise {biases} the correlations {size}.")
        if (flagged := ratios > BIAS).any():
            message = f"Noise {biases} the correlation of {of(flagged)} {size}. {advice}"
            check = Check(check.name, True, message, remedy)
        found.append(check)
    return found
