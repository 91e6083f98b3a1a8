"""Settle the scheme that `resampling` states, or choose one from the residuals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxhq.bootstrap.resampling import Resampling, Scheme, check_block
from jaxhq.first_step.dependence import Dependence, best_block_length
from jaxhq.first_step.fits import UnitFits

LEAST_PERIODS = 4  # for blocks of two


class SchemeChoice(NamedTuple):
    resampling: Resampling
    reason: str  # a clause that follows "because"


def stated_scheme(resampling: Resampling, fits: UnitFits, dependence: Dependence) -> Scheme:
    periods = float(np.median(fits.lengths))
    if resampling.block == "auto":
        block_length = best_block_length(dependence, periods)
    else:
        block_length = int(resampling.block)
    check_block(block_length, periods, ', or block="auto"')
    return Scheme(block_length, bool(resampling.common), serial=resampling.block != 1)


def dependence_shown(
    fits: UnitFits, dependence: Dependence, common: bool = False, serial: bool = False
) -> Scheme:
    """The scheme for the dependence in any term's scores, and for that which other tests show."""
    periods = float(np.median(fits.lengths))
    best = best_block_length(dependence, periods)
    common |= bool(dependence.shared.any())
    serial |= bool(best > 1 and dependence.understated.max() > 1)
    if not serial or periods < LEAST_PERIODS:
        return Scheme(1, common)
    return Scheme(max(best, 2), common, serial=True)


def widest(schemes: list[Scheme], groups: list[UnitFits]) -> Scheme:
    """One scheme for all `groups`, which allows for what any of their own does.

    Its blocks are no longer than the shortest group can take.
    """
    if len(schemes) == 1:
        return schemes[0]
    most = max(min(float(np.median(fits.lengths)) for fits in groups) / 2, 1)
    length = int(min(max(scheme.block_length for scheme in schemes), most))
    return Scheme(length, any(s.common for s in schemes), any(s.serial for s in schemes))


def choose_resampling(shown: Scheme, accepts: Callable[[Resampling], bool]) -> SchemeChoice:
    """As much of the dependence `shown` as the call's other arguments accept."""
    kinds = []
    if shown.common:
        kinds.append("across units")
    if shown.serial:
        kinds.append("over time")
    if not kinds:
        return SchemeChoice(Resampling(), "the residuals show no dependence")
    reason = f"the residuals are correlated {' and '.join(kinds)}"
    whole = Resampling(block=shown.block_length, common=shown.common)
    if accepts(whole):
        return SchemeChoice(whole, reason)
    part = Resampling(common=shown.common)
    reason = f"the call's other arguments support no more, although {reason}"
    return SchemeChoice(part if accepts(part) else Resampling(), reason)
