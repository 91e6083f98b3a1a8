"""Errors like a panel's own: as large, as persistent, and as much shared among units."""

import numpy as np

from jaxhq.first_step.residual_tests import (
    measure_persistence,
    restored_innovations,
    shocks_are_common,
)
from jaxhq.first_step.stacked import StackedUnits
from jaxhq.planting.disturbances import WildDisturbances

LEAST_BLOCKS = 20  # with fewer multipliers a unit, samples would be too much alike
LONGEST_BLOCK = 12


def disturbances_like(units: StackedUnits, rng: np.random.Generator) -> WildDisturbances:
    """Keep each kind of dependence that the residuals show, and add none that they do not.

    Signs shared by independent units would fix the sample's chance correlations in every
    sample, and so fault a call that rightly ignores them.
    """
    persistence = measure_persistence(units, rng)
    block = 1
    if persistence:  # blocks keep some of what one lag does not describe
        block = int(np.clip(np.median(units.lengths) // LEAST_BLOCKS, 1, LONGEST_BLOCK))
    innovations = restored_innovations(units, persistence, rng)
    common = shocks_are_common(units, persistence, innovations, len(units.places))
    return WildDisturbances(units, innovations, common, block, persistence)
