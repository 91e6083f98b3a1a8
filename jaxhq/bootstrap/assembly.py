"""Put fitted units and a scheme together as a job."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.bootstrap import refits
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import Scheme
from jaxhq.bootstrap.scheme_choice import dependence_shown
from jaxhq.engine.run import Engine
from jaxhq.first_step.dependence import Dependence, measure_dependence
from jaxhq.first_step.fits import UnitFits
from jaxhq.first_step.noise import measure_noise, spreading_factors
from jaxhq.first_step.replication import Replication, measure_replication
from jaxhq.first_step.split_sample import SplitSample, split_sample
from jaxhq.first_step.unit_bias import UnitBias, lagged_terms, measure_unit_bias
from jaxhq.first_step.unit_model import UnitModel


class Examined(NamedTuple):
    """Unit estimates, and what their raw data show, if there are any."""

    fits: UnitFits
    dependence: Dependence | None = None
    unit_bias: UnitBias | None = None
    split: SplitSample | None = None
    # If errors are independent over time. A function has none until it has standard errors.
    replication: Sequence[Replication] = ()
    shown: Scheme = Scheme()  # which allows for each kind of dependence that is significant


def examine(model: UnitModel, fits: UnitFits, *, thorough: bool) -> Examined:
    """The residuals' own tests cost as much as a small bootstrap. Unless the call is `thorough`,
    they are left out where neither the scores nor the halves hint at any dependence.
    """
    split, lagged = split_sample(model, fits), lagged_terms(model)
    biased = fits.rows is None or bool(lagged)
    dependence = _dependence(model, fits, biased)
    unit_bias = measure_unit_bias(split, fits, dependence.across, lagged)
    if unit_bias.size.any() and not biased:
        dependence = _dependence(model, fits, biased=True)
    # Feedback on a slow regressor can itself correlate the units' scores, by up to about 1 / T.
    common = (dependence.shared * unit_bias.periods > 1).any()
    unit_bias = unit_bias._replace(doubtful=unit_bias.doubtful | common)
    found = Examined(fits, dependence, unit_bias, split, shown=dependence_shown(fits, dependence))
    if fits.rows is None:
        return found
    if not thorough and not found.shown.serial:
        quick = replication_of(found, serial=False, tested=False)
        if not any(own.hints_at_dependence for own in quick):
            return found._replace(replication=quick)
    found = found._replace(replication=replication_of(found, serial=False))
    if unit_bias.dynamic:  # whose residuals are not those that the tests expect
        return found
    pattern = fits.rows.pattern
    serial = pattern.serial or any(abs(own.z(1)) > tuning.SIGNIFICANT for own in found.replication)
    return found._replace(shown=dependence_shown(fits, dependence, pattern.common, serial))


def _dependence(model: UnitModel, fits: UnitFits, biased: bool) -> Dependence:
    assert fits.refitting is not None
    groups, calendar = fits.refitting.groups, len(model.panel.periods)
    dependence = measure_dependence(model, groups, calendar, biased=biased)
    if fits.time_effects is None:
        return dependence
    # The intervals carry that error already.
    return dependence.less_across(fits.time_effects.apparent_correlation(fits.std_errors))


def replication_of(found: Examined, *, serial: bool, tested: bool = True) -> list[Replication]:
    """Unless common shocks are `tested` for, all that could be one is counted as one."""
    fits, dependence, unit_bias, split = found[:4]
    assert dependence is not None and unit_bias is not None and split is not None
    correlation = float(dependence.shared.max()) ** 2
    if fits.rows is not None and not unit_bias.dynamic:
        correlation = fits.rows.pattern.correlation if tested else 1.0
    biased = unit_bias.dynamic & (unit_bias.size != 0)
    return measure_replication(split, fits, serial=serial, biased=biased, correlation=correlation)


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
    replication = found.replication
    if found.split is not None and (scheme.serial or not replication or found.shown.serial):
        replication = replication_of(found._replace(fits=fits), serial=True)
    in_blocks = scheme.block_length > 1
    factors = spreading_factors(fits, found.dependence, replication, in_blocks=in_blocks)
    return Job(
        engine=engine,
        fits=fits,
        noise=measure_noise(fits.values, fits.std_errors, factors),
        designs=designs,
        draws=draws,
        scheme=scheme,
        shown=found.shown,
        dependence=found.dependence,
        unit_bias=found.unit_bias,
        split=found.split,
        replication=replication,
    )
