"""A statistic that is read off the distribution function, and so can never fall."""

from abc import abstractmethod

import numpy as np

from jaxhq.deconvolution.forecast import TabledCDF
from jaxhq.statistics.statistic import Statistic


class Curve(Statistic):
    @abstractmethod
    def of_spread(self, spread: TabledCDF, term: int) -> np.ndarray:
        """The statistic (Q,) of a known distribution, for the term at that place."""
