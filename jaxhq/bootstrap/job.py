"""Fitted units, with the scheme that resamples them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxhq.bootstrap.resampling import Scheme
from jaxhq.engine.run import Engine
from jaxhq.first_step.dependence import Dependence
from jaxhq.first_step.fits import Tables, UnitFits
from jaxhq.first_step.noise import Noise
from jaxhq.first_step.replication import Replication
from jaxhq.first_step.split_sample import SplitSample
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
    unit_bias: UnitBias | None  # likewise
    split: SplitSample | None  # likewise
    replication: Sequence[Replication]  # (M,); empty where there are no raw data
    shown: Scheme  # which allows for all the dependence that the data show
    grouped: bool = False  # whether it is one of several groups, which are to be compared

    def select_terms(self, places: np.ndarray) -> "Job":
        return replace(
            self,
            fits=self.fits.select_terms(places),
            noise=self.noise.select_terms(places),
            dependence=self.dependence and self.dependence.select_terms(places),
            unit_bias=self.unit_bias and self.unit_bias.select_terms(places),
            split=self.split and self.split.select_terms(places),
            replication=[own for term, own in enumerate(self.replication) if term in places],
        )

    def tables(self) -> Tables:
        """For a result: the units' estimates, and those of their halves."""
        return self.fits.tables() | (self.split.tables(self.fits) if self.split else {})

    @property
    def dynamic(self) -> bool:
        """Whether each unit's estimate may have a bias that differs with its coefficient."""
        return self.unit_bias is not None and self.unit_bias.dynamic
