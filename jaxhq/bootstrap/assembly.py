"""Put fitted units and a scheme together as a job."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxhq.bootstrap import refits
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import Scheme
from jaxhq.engine.run import Engine
from jaxhq.first_step.dependence import Dependence, measure_dependence
from jaxhq.first_step.fits import UnitFits, fit_units
from jaxhq.first_step.noise import measure_noise, spreading_factors
from jaxhq.first_step.unit_bias import UnitBias, measure_unit_bias
from jaxhq.first_step.unit_model import UnitModel


class Examined(NamedTuple):
    """Unit estimates, and what their raw data show. Without raw data, the last two are None."""

    fits: UnitFits
    dependence: Dependence | None = None
    unit_bias: UnitBias | None = None


def examine(
    model: UnitModel, *, halves: bool, lacking: np.ndarray | None, needs_t: bool
) -> Examined:
    fits = fit_units(model, halves=halves, lacking=lacking, needs_t=needs_t)
    assert fits.refitting is not None
    unit_bias = measure_unit_bias(model, fits.kept)
    groups, calendar = fits.refitting.groups, len(model.panel.periods)
    dependence = measure_dependence(model, groups, calendar, biased=unit_bias is not None)
    if fits.time_effects is not None:
        # The intervals carry that error already. It is often twice its expected size by chance.
        apparent = fits.time_effects.apparent_correlation(fits.std_errors)
        dependence = dependence.less_across(2 * apparent)
    return Examined(fits, dependence, unit_bias)


def assemble(
    engine: Engine, found: Examined, scheme: Scheme, designs: tuple[str, ...], draws: int
) -> Job:
    fits = found.fits
    if fits.refitting is not None:
        refitting = refits.under_scheme(fits.refitting, scheme, fits.sizes["periods"])
        fits = replace(fits, refitting=refitting)
        if refitting.kernel.function is not None:  # which has no formula for its standard errors
            fits = replace(fits, std_errors=refits.unit_std_errors(engine, refitting, fits.values))
    if scheme.common and fits.time_effects is not None and fits.rows is not None:
        weights = 1 / np.where(fits.std_errors > 0, fits.std_errors, np.inf)
        effects = fits.time_effects.under_common_shocks(weights, fits.rows.period_scores(weights))
        fits = replace(fits, time_effects=effects)
    factors = spreading_factors(fits, found.dependence, in_blocks=scheme.block_length > 1)
    return Job(
        engine=engine,
        fits=fits,
        noise=measure_noise(fits.values, fits.std_errors, factors),
        designs=designs,
        draws=draws,
        scheme=scheme,
        dependence=found.dependence,
        unit_bias=found.unit_bias,
    )
