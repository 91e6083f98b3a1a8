"""About how long a job would take on the CPU. That decides whether it is worth a card.

The costs are nanoseconds of one core on the native kernels, rounded from `benchmarks.speed` and
`benchmarks.fixed_effects`. They need only be right to a factor of about three, since near the
threshold either choice takes some seconds.
"""

from typing import NamedTuple

from jaxhq import threads

# Compiling one job's programs for a T4 takes about so long.
COMPILING_SECONDS = 5.0
# From here on the native kernels would save seconds: JAX takes about twice as long, and compiles.
NOTICEABLE_SECONDS = 1.0


class Workload(NamedTuple):
    units: int
    rows: int  # over all units
    terms: int

    def first_step(self) -> float:
        return 50.0 * self.rows * self.terms

    def deconvolution(self) -> float:
        """Its passes over the rows, of which each term has its own."""
        return self.terms * self.first_step()

    def refits(self, draws: int, *, linear: bool) -> float:
        """A user's function is taken to cost ten times what least squares does."""
        return (0.5 + self.terms / 100) * self.rows * self.terms * draws * (1 if linear else 10)

    def second_step(self, draws: int) -> float:
        return 10.0 * self.units * self.terms * draws


def quantile_regressions(count: float, rows: int, terms: int) -> float:
    return 50.0 * count * rows * (terms + 9)


def seconds(nanoseconds: float) -> float:
    """On all the cores."""
    return nanoseconds / 1e9 / threads.cores()
