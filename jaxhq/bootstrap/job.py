"""Fitted units, with the scheme that resamples them."""

from dataclasses import dataclass, replace

import numpy as np

from jaxhq.bootstrap.resampling import Scheme
from jaxhq.engine.run import Engine
from jaxhq.first_step.dependence import Dependence
from jaxhq.first_step.fits import UnitFits
from jaxhq.first_step.noise import Noise
from jaxhq.first_step.unit_bias import UnitBias


@dataclass(frozen=True, kw_only=True)
class Job:
    engine: Engine
    fits: UnitFits
    noise: Noise
    designs: tuple[str, ...]
    draws: int  # 0 asks for plug-in standard errors
    scheme: Scheme
    dependence: Dependence | None  # None where there are no raw data
    unit_bias: UnitBias | None  # None where the unit estimates are taken as unbiased
    grouped: bool = False  # whether it is one of several groups, which are to be compared

    def select_terms(self, places: np.ndarray) -> "Job":
        return replace(
            self,
            fits=self.fits.select_terms(places),
            noise=self.noise.select_terms(places),
            dependence=self.dependence and self.dependence.select_terms(places),
            unit_bias=self.unit_bias and self.unit_bias.select_terms(places),
        )
