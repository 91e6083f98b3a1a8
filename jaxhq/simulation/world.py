"""A real panel's regressors, gaps and errors, with coefficients whose law is known."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxhq.data.panel import Panel, panel_holding
from jaxhq.errors import InputError
from jaxhq.first_step.stacked import StackedUnits
from jaxhq.simulation import sizing
from jaxhq.simulation.disturbances import Disturbances
from jaxhq.simulation.shapes import PlantedLaw, Shape

SIMULATED_ESTIMATES = 20_000  # from which the panel's own spread is found


class Sample(NamedTuple):
    panel: Panel
    coefficients: pd.DataFrame  # the true ones, units by planted terms


class Population(Protocol):
    """A source of panels whose true coefficients are known."""

    @property
    def laws(self) -> Mapping[str, PlantedLaw]:
        """By planted term."""

    def sample(self, rng: np.random.Generator) -> Sample: ...


@dataclass(frozen=True)
class World:
    """Each sample draws new coefficients and errors. A term with no law keeps its estimates."""

    units: StackedUnits
    disturbances: Disturbances
    laws: Mapping[str, PlantedLaw]

    def sample(self, rng: np.random.Generator) -> Sample:
        data = self.units.data
        planted = {term: law.draw(rng) for term, law in self.laws.items()}
        coefficients = self.units.fit.coefficients.copy()
        for term, values in planted.items():
            coefficients[:, data.terms.index(term)] = values
        y = (self.units.x @ coefficients[..., None])[..., 0] + self.disturbances.draw(rng)
        panel = panel_holding(self.units.with_outcome(y))
        return Sample(panel, pd.DataFrame(planted, data.units[self.units.places]))

    def signal_share(self, term: str) -> float:
        """The planted coefficients' share of the variance of their estimates."""
        pulls = self.units.pulls(self.units.data.terms.index(term))
        noise = sizing.typical_variance(self.disturbances.noise_variances(pulls))
        signal = self.laws[term].sd ** 2
        return signal / (signal + noise)


def plant(
    units: StackedUnits,
    disturbances: Disturbances,
    shape: Shape,
    share: float | None,
    rng: np.random.Generator,
) -> World:
    """Plant every term around its median estimate, with that signal `share` or the panel's own."""
    count = len(units.places)
    samples = int(np.clip(SIMULATED_ESTIMATES // count, 4, 100))
    noise = np.empty((samples, count, len(units.data.terms)))
    if share is None:
        for sample in noise:
            errors = disturbances.draw(rng)[..., None]
            sample[:] = (units.fit.inverse @ (units.fit.basis @ errors))[..., 0]

    laws = {}
    for place, term in enumerate(units.data.terms):
        estimates = units.fit.coefficients[:, place]
        if share is None:
            scales = np.full(count, sizing.own_spread(estimates, noise[..., place], shape, rng))
        else:
            variances = disturbances.noise_variances(units.pulls(place))
            scales = sizing.scales_for_share(variances, share)
        if not scales.all():
            raise InputError(
                f"Most units fit perfectly, so nothing sets the spread of {term!r}. Leave out the "
                "units whose outcome never varies, and check that no regressor repeats the outcome."
            )
        laws[term] = PlantedLaw(shape, float(np.median(estimates)), scales)
    return World(units, disturbances, laws)
