"""What a statistic of the units offers to the corrections and the checks."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from jaxhq.bootstrap import second_step
from jaxhq.bootstrap.job import Job
from jaxhq.deconvolution import Deconvolved, FittedDistribution
from jaxhq.kernels.arrays import AnyArray


class Statistic(ABC):
    """Q numbers for each of M terms. It is a `SecondStep`, and so a registered dataclass."""

    @abstractmethod
    def __call__(self, values: AnyArray, variances: AnyArray | None = None) -> AnyArray:
        """The plain statistic (B, M, Q) of unit estimates (B, M, N), which it may reorder.

        With halves the estimates have 3 M rows, and so does the result.
        """

    @abstractmethod
    def influence(self, job: Job) -> Callable[[int], np.ndarray]:
        """For each of the Q points, summands (M, N) whose mean varies as the statistic does.

        With halves they have 3 M rows.
        """

    @abstractmethod
    def plug_in_errors(self, job: Job) -> dict[str, np.ndarray]:
        """The plain statistic's standard errors (M, Q), by design."""

    @abstractmethod
    def bias_from_noise(self, job: Job) -> np.ndarray:
        """The plain statistic's bias (M, Q).

        It is that of normal coefficients under normal noise: cheap, steady, and only used to warn.
        """

    @abstractmethod
    def of_law(self, law: FittedDistribution, term: int) -> Deconvolved:
        """The statistic (Q,) of the deconvolved law of the term at that place."""

    @abstractmethod
    def shift(self, job: Job) -> np.ndarray:
        """How far the statistic (M, Q) moves when every unit's estimate rises by one."""

    @abstractmethod
    def moves(self, job: Job, term: int) -> np.ndarray:
        """How far the statistic (Q, P) moves with each part of the time effects' error."""

    def bootstrap(self, job: Job, estimate: np.ndarray) -> dict[str, np.ndarray]:
        """The plain statistic's replicates (B, M, Q), by design."""
        return second_step.bootstrap(job, self, estimate)
