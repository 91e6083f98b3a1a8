"""Errors like a panel's own: as large, as persistent, and as much shared among units."""

from collections.abc import Sequence

import numpy as np

from jaxhq.first_step.residual_tests import (
    common_shocks,
    measure_persistence,
    whitened_fit,
)
from jaxhq.first_step.stacked import StackedUnits
from jaxhq.kernels.normal_scale import TWO_SIDED
from jaxhq.kernels.serial_errors import SerialNoise, largest_root
from jaxhq.simulation.disturbances import Disturbances, Drifting, WildDisturbances, walk_variances

LEAST_BLOCKS = 20  # with fewer multipliers a unit, samples would be too much alike
LONGEST_BLOCK = 12


def disturbances_like(units: StackedUnits, rng: np.random.Generator) -> WildDisturbances:
    """Keep each kind of dependence that the residuals show, and add none that they do not.

    Signs shared by independent units would fix the sample's chance correlations in every
    sample, and so fault a call that rightly ignores them.
    """
    # Errors that last longer than this are left to `with_drift`.
    longest = largest_root(float(np.median(units.lengths)))
    persistence = min(measure_persistence(units, rng), longest)
    block = 1
    if persistence:  # blocks keep some of what one lag does not describe
        block = int(np.clip(np.median(units.lengths) // LEAST_BLOCKS, 1, LONGEST_BLOCK))
    innovations = restored_innovations(units, persistence, rng)
    common, _ = common_shocks(units, persistence, len(units.places))
    return WildDisturbances(units, innovations, common, block, persistence)


def restored_innovations(
    units: StackedUnits, persistence: float, rng: np.random.Generator
) -> np.ndarray:
    """The residuals (N, T) of the whitened regressions, plus a draw of what the fit absorbed.

    Residuals are too small where leverage is high, and negatively correlated. Normal noise in
    the span of the regressors mends both, where a rescaling would mend the first only.
    """
    fit = whitened_fit(units, persistence)
    sd = np.sqrt((fit.residuals**2).sum(1) / (units.lengths - len(units.data.terms)))
    absorbed = np.einsum("nk,nkt->nt", rng.standard_normal(fit.coefficients.shape), fit.basis)
    innovations: np.ndarray = fit.residuals + sd[:, None] * absorbed
    return innovations


def with_drift(units: StackedUnits, errors: Disturbances, shown: Sequence[SerialNoise]) -> Drifting:
    """The `errors`, and random walks that raise each term's noise to that which the halves show.

    Shocks that never fade come first, as far as all terms have room for them. Each slope then
    drifts by what it still lacks. None is added where the halves' own error explains the gap.
    """
    observed, lengths = units.observed, units.lengths[:, None]
    sizes = np.sqrt((units.fit.residuals**2).sum(1, keepdims=True) / lengths)
    drifting = Drifting(units, errors, ())

    def room(term: int, carrier: np.ndarray) -> float:
        """The variance of the steps at which this walk gives the term all of its noise."""
        noise, pulls = shown[term], units.pulls(term)
        planted, each = (
            noise.weights @ variances[noise.places]
            for variances in (
                drifting.noise_variances(pulls),
                walk_variances(pulls * carrier, units.lengths),
            )
        )
        return float(max(noise.variance - planted, 0) / each) if each > 0 else 0.0

    def lacks(term: int) -> bool:
        noise = shown[term]
        planted = noise.weights @ errors.noise_variances(units.pulls(term))[noise.places]
        return bool(noise.variance > planted * np.exp(TWO_SIDED * noise.log_error))

    terms = range(len(shown))
    if not any(map(lacks, terms)):
        return drifting
    candidates = [(sizes * observed, list(terms))]
    for term in terms:
        centred = (
            units.x[..., term] - units.x[..., term].sum(1, keepdims=True) / lengths
        ) * observed
        spread = np.sqrt((centred**2).sum(1, keepdims=True) / lengths)
        if (spread > 1e-9 * np.abs(units.x[..., term]).max()).any():
            candidates.append((sizes * centred / np.where(spread > 0, spread, np.inf), [term]))
    for carrier, limits in candidates:
        if step := min(room(term, carrier) for term in limits):
            drifting = Drifting(units, errors, (*drifting.carriers, np.sqrt(step) * carrier))
    return drifting
