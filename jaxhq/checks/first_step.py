"""Checks on the first step's design: its instruments, its ratios and its fixed effects."""

import numpy as np

from jaxhq import tuning
from jaxhq.advice import BIAS, Check, command, either, spell
from jaxhq.bootstrap.job import Job
from jaxhq.checks.yardstick import StdErrors, in_std_errors, longer_series, named
from jaxhq.dependence.bias import lagged_controls
from jaxhq.errors import counted, some
from jaxhq.kernels.normal import median_and_sd, tamed
from jaxhq.statistics.statistic import Curve, Statistic

WEAK = 10  # Staiger and Stock's (1997) rule of thumb for a first-stage F
MOST_WEAK = 0.25  # of the units; so the rule is applied to the lower quartile of their F


def checks(job: Job, statistic: Statistic | None = None) -> list[Check]:
    """Those of a `statistic`, or else of the units themselves."""
    of_moments = statistic is not None and not isinstance(statistic, Curve)
    return [
        *weak_instruments(job),
        *weak_beside_pooled(job),
        *(wild_units(job) if of_moments else ()),
        *of_pooled(job),
        *pooled_lag(job),
    ]


def weak_instruments(job: Job) -> list[Check]:
    if (strength := job.fits.strength) is None:
        return []
    terms = job.fits.record.panel.endogenous_terms
    weak = np.mean(~(strength.conditional >= WEAK), axis=0)
    given = ", given the other endogenous terms" if len(terms) > 1 else ""
    if not (flagged := weak > MOST_WEAK).any():
        message = f"Units whose first-stage F is under {WEAK}{given}: {weak.max():.0%}."
        return [Check("weak_instruments", False, message)]
    where = either("The result's `first_stage` has", "--units FILE writes")
    message = (
        f"The instruments for {named(terms, flagged)} are weak: the first-stage F is under {WEAK} "
        f"in {weak.max():.0%} of the units{given}. Those estimates lean towards least squares and "
        f"have heavy tails, so the intervals may miss. Use stronger instruments, or "
        f"{longer_series(job.fits.lengths)}. {where} each unit's F; choosing units by it would "
        "add a bias."
    )
    return [Check("weak_instruments", True, message)]


def weak_beside_pooled(job: Job) -> list[Check]:
    """A unit's F takes the pooled terms as known, and they may absorb what its instruments share.

    The level of all the coefficients then rests on what is left, summed over units. Its F is
    var(e) / var(x - x̂) over the variance that the pooled terms give to the mean coefficient.
    """
    fits, strength = job.fits, job.fits.strength
    if strength is None or fits.pooled is None:
        return []
    panel, statistics = fits.record.panel, {}
    for name, f in zip(panel.endogenous_terms, strength.conditional.T, strict=True):
        if name in fits.terms and np.isfinite(np.median(f)):
            term = fits.terms.index(name)
            variances = fits.std_errors[term] ** 2
            weights = 1 / (variances + np.median(variances)).clip(1e-300)
            move = fits.pooled.total_move(term, weights / weights.sum())
            spare = panel.instruments - panel.endogenous + 1
            statistics[name] = spare * np.median(f * variances) / max(move @ move, 1e-300)
    if not statistics:
        return []
    name = min(statistics, key=statistics.__getitem__)
    message = (
        f"A unit's F takes the fixed effects and pooled terms as known. Net of them, the F for the "
        f"mean coefficient of {name!r} is {statistics[name]:,.1f}."
    )
    if serious := bool(statistics[name] < WEAK):
        message += (
            " So they absorb most of the instruments, which are weak, and the intervals may miss. "
            "Use instruments that differ more between units."
        )
    return [Check("weak_beside_pooled", serious, message)]


def wild_units(job: Job) -> list[Check]:
    """A ratio need have no mean or variance, and then a few units decide those of its estimates."""
    fits = job.fits
    if not fits.linear:
        return []
    derived = fits.linear_record.step.derived.names
    weak: np.ndarray = np.zeros(len(fits.units), bool)
    if fits.strength is not None:
        least = WEAK if fits.halves is None else 2 * WEAK  # a half has half of the F
        weak = ~(fits.strength.conditional.min(1) >= least)
    flagged, most = np.zeros(len(fits.terms), bool), 0
    for term, name in enumerate(fits.terms):
        if not (ratios := weak | (name in derived)).any():
            continue
        for values in fits.with_halves()[term :: len(fits.terms)]:
            median, sd = median_and_sd(values)
            squares = (values - median) ** 2
            wild = ratios & (squares > (tuning.WILD * sd) ** 2)
            if squares[wild].sum() > squares[~wild].sum():
                flagged[term], most = True, max(most, int(wild.sum()))
    if not flagged.any():
        return []
    message = (
        f"Most of the spread in the estimates of {named(fits.terms, flagged)} comes from "
        f"{counted(most, 'unit')} far from the rest, as when a ratio's denominator is near zero. "
        f"A mean or a variance is then not reliable, and may not exist. Use {command('quantiles')}."
    )
    return [Check("wild_units", True, message)]


def curved_terms(job: Job, shift: np.ndarray, std_errors: StdErrors) -> list[Check]:
    """For deconvolution, which takes a unit's standard error not to follow its error.

    That of a curved function does, and shifts the estimates by about ½ f″ times the coefficients'
    variance. The halves measure that: it is how far their values lie from the first-order ones.
    `shift` (M, Q) is how far the results move when every unit's estimate rises by one.
    """
    split = job.dependence.split
    if split.first_order is None:
        return []
    gaps = np.abs(split.values - split.first_order)[1:].mean(0)
    sizes = [tamed(own[np.isfinite(own)]).mean() if np.isfinite(own).any() else 0 for own in gaps]
    moved = np.array(sizes)[:, None] * shift
    ratios = np.max([in_std_errors(moved, errors) for errors in std_errors.values()], axis=0)
    if not (flagged := ratios > BIAS).any():
        return []
    message = (
        f"The derived term {named(job.fits.terms, flagged)} is curved within a unit's noise, so "
        "its standard error follows its own error. That can move deconvolution's results by about "
        f"{ratios.max():.1f} standard errors. For a monotone function of one coefficient, apply "
        f"it to that coefficient's quantiles instead. "
        f"Otherwise only {longer_series(job.fits.lengths)} help."
    )
    return [Check("curved_term", True, message)]


def of_pooled(job: Job) -> list[Check]:
    """What the fixed effects leave unidentified, and what they add to each unit's noise."""
    fits, found = job.fits, []
    if fits.pooled is None:
        return []
    if others := fits.only_informing:
        message = f"Units that inform only the fixed effects and pooled terms: {others:,}."
        found.append(Check("informing_units", False, message, note=True))
    if biased := fits.pooled.biased:
        message = (
            f"Two-stage least squares in short series biases the pooled coefficient of "
            f"{some(biased)}. Its standard error counts that bias."
        )
        found.append(Check("pooled_bias", False, message, note=True))
    if fits.linear_record.thin:
        message = "Few units share each pooled term, so its error counts in each unit's noise."
        found.append(Check("thin_effects", False, message, note=True))
    if (sets := fits.pooled.unlinked_sets) > 1 and "Intercept" in fits.terms:
        message = (
            f"No fixed effect links {sets:,} sets of units, so the effects are taken to average "
            f"zero in each, and 'Intercept' includes its set's level."
        )
        if serious := len(fits.terms) == 1:
            message += " To compare units within their set, centre the outcome in each set first."
        found.append(Check("unlinked_units", serious, message, note=True))
    return found


def pooled_lag(job: Job) -> list[Check]:
    """A lagged outcome's pooled coefficient ρ is off by about -(1 + ρ) / T (Nickell, 1981)."""
    fits = job.fits
    if fits.pooled is None or not (lagged := lagged_controls(fits.record.panel)):
        return []
    table = fits.pooled.tables["pooled"].loc[list(lagged)]
    size = float(((1 + table["estimate"]) / fits.lengths.mean() / table["std_error"]).max())
    message = (
        f"The pooled coefficient of a lagged outcome ({some(lagged)}) is biased by about "
        f"{size:.1f} of its standard errors"
    )
    if size <= BIAS:
        return [Check("pooled_lag", False, f"{message}.")]
    message += (
        ". That passes into the units' estimates, and no correction takes it out. Put the lag in "
        f"the formula, and use {spell({'correction': 'jackknife'})}."
    )
    return [Check("pooled_lag", True, message)]
