"""The law's parameters, by penalised maximum likelihood."""

from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.deconvolution.bumps import CENTRES, Likelihood, bump_weights, likelihood, spline_basis
from jaxhq.deconvolution.standard_sample import Sample

# The least precision of any parameter, which keeps the equations solvable. A law whose smoothing
# falls to it counts as too sharp for the spline.
RIDGE = 0.02
# A fit ends when the next step is this small, in squared standard errors.
SETTLED = 1e-3


class LawFit(NamedTuple):
    shape: np.ndarray  # (P,) the spline's coefficients
    tie: np.ndarray  # (2,)
    smoothing: float
    converged: bool
    offset: np.ndarray | float = 0.0  # (K,) in the log weights; only a rival law has one

    @property
    def weights(self) -> np.ndarray:
        """(K,) of the bumps."""
        return bump_weights(self.shape, self.offset)


def bell() -> np.ndarray:
    """(P,) the shape that the penalty pulls towards."""
    shape = np.zeros(spline_basis().shape[1])
    shape[1] = -1
    return shape


def penalty(smoothing: float) -> np.ndarray:
    """(P + 2,) the precision of each coefficient of the shape, then of the tie."""
    tie = np.full(2, tuning.LINK_SD**-2)
    return np.concatenate([[RIDGE, RIDGE], np.full(len(bell()) - 2, smoothing), tie])


def objective(under: Likelihood, counts: np.ndarray, fit: LawFit) -> float:
    """The penalised log likelihood."""
    departure = np.concatenate([fit.shape - bell(), fit.tie])
    each = under.densities @ fit.weights + under.stray
    return float(counts @ np.log(each) - penalty(fit.smoothing) @ departure**2 / 2)


def unit_scores(sample: Sample, under: Likelihood, fit: LawFit) -> np.ndarray:
    """(B, P + 2) the slope of each unit's log likelihood in the shape, then in the tie."""
    weights = fit.weights
    each = under.densities @ weights + under.stray
    basis = spline_basis() - weights @ spline_basis()
    # The slope of a bump's density in its centre, and twice that in its log variance.
    tug = (
        under.densities
        * (1 + under.tails)
        * under.gaps
        / (under.totals + under.tails * under.gaps**2)
    )
    swell = (tug * under.gaps - under.densities) * under.widths / under.totals
    stretch = np.exp(fit.tie[1] * sample.noisiness)
    slopes = [
        under.densities @ (weights[:, None] * basis),
        sample.noisiness * (tug @ weights),
        sample.noisiness * (stretch * (tug @ (weights * CENTRES)) + swell @ weights),
    ]
    return np.asarray(np.column_stack(slopes) / each[:, None])


def fit_shape(under: Likelihood, counts: np.ndarray, fit: LawFit) -> tuple[LawFit, np.ndarray]:
    """Newton's method on the shape alone, which reuses the likelihood. Also its information."""
    precision = penalty(fit.smoothing)[:-2]
    level = objective(under, counts, fit)
    for _ in range(60):
        weights = fit.weights
        basis = spline_basis() - weights @ spline_basis()
        inverse = 1 / (under.densities @ weights + under.stray)
        scaled = under.densities @ (weights[:, None] * basis) * (np.sqrt(counts) * inverse)[:, None]
        information = scaled.T @ scaled
        # What the law expects in each bump, less what the posteriors put there.
        claimed = weights * ((counts * inverse) @ under.densities)
        excess = claimed.sum() * weights - claimed
        slope = -excess @ basis - precision * (fit.shape - bell())
        curvature = information + np.diag(precision) + basis.T * excess @ basis
        if np.linalg.eigvalsh(curvature)[0] < precision.min() / 4:
            curvature = information + np.diag(precision) + basis.T * excess.clip(0) @ basis
        step = np.linalg.solve(curvature, slope)
        if step @ slope < SETTLED:
            return fit._replace(shape=fit.shape + step, converged=True), information
        for size in 0.5 ** np.arange(20):
            trial = fit._replace(shape=fit.shape + size * step)
            reached = objective(under, counts, trial)
            if reached > level:
                fit, level = trial, reached
                break
        else:
            break
    return fit._replace(converged=False), information


def choose_smoothing(under: Likelihood, counts: np.ndarray, fit: LawFit) -> LawFit:
    """Schall's (1991) iteration: the rough coefficients' variance is their mean square."""
    for _ in range(20):
        fit, information = fit_shape(under, counts, fit)
        precision = penalty(fit.smoothing)[:-2]
        used = (1 - precision * np.diag(np.linalg.inv(information + np.diag(precision))))[2:].sum()
        # One imagined coefficient keeps a sample with little information near the bell.
        proposed = (used + 1) / (fit.shape[2:] @ fit.shape[2:] + 1 / tuning.MOST_SMOOTHING)
        before, after = (
            fit.smoothing,
            float(np.clip(proposed, RIDGE, tuning.MOST_SMOOTHING)),
        )
        fit = fit._replace(smoothing=after)
        if abs(np.log(after / before)) < 0.1:
            break
    return fit


def fit_tie(
    sample: Sample, under: Likelihood, fit: LawFit, settled: float
) -> tuple[LawFit, Likelihood]:
    """Scoring on the tie, with the shape refitted after each step."""
    fit, _ = fit_shape(under, sample.counts, fit)
    precision = penalty(fit.smoothing)
    for _ in range(30):
        scores = unit_scores(sample, under, fit)
        slope = sample.counts @ scores - precision * np.concatenate([fit.shape - bell(), fit.tie])
        step = np.linalg.solve(scores.T * sample.counts @ scores + np.diag(precision), slope)
        if step @ slope < settled:
            return fit, under
        level = objective(under, sample.counts, fit)
        for size in 0.5 ** np.arange(5) / max(1, 2 * np.abs(step[-2:]).max()):
            trial = fit._replace(shape=fit.shape + size * step[:-2], tie=fit.tie + size * step[-2:])
            moved = likelihood(sample, trial.tie)
            trial, _ = fit_shape(moved, sample.counts, trial)
            if objective(moved, sample.counts, trial) > level:
                fit, under = trial, moved
                break
        else:
            # The scores leave out the change in the degrees of freedom, so they can stall nearby.
            return fit._replace(converged=fit.converged and bool(step @ slope < 1)), under
    return fit._replace(converged=False), under


def fit_parameters(sample: Sample) -> tuple[LawFit, Likelihood]:
    """The fit at the chosen smoothing, and the likelihood at its tie."""
    fit = LawFit(bell(), np.zeros(2), tuning.MOST_SMOOTHING, converged=False)
    fit, under = fit_tie(sample, likelihood(sample, fit.tie), fit, settled=1.0)
    return fit_tie(sample, under, choose_smoothing(under, sample.counts, fit), settled=0.02)
