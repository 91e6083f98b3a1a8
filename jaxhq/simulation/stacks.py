"""A panel's units in stacks of like length, so that one long unit does not pad all the others."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxhq.data.contents import PanelData
from jaxhq.first_step.rows import StackedUnits


@dataclass(frozen=True)
class Stacks:
    """It serves where one `StackedUnits` does, with flat arrays of rows (R,) in place of (N, T)."""

    parts: Sequence[StackedUnits]

    @property
    def data(self) -> PanelData:
        return self.parts[0].data

    @cached_property
    def places(self) -> np.ndarray:
        """(N,) among the panel's units, rising."""
        return np.sort(np.concatenate([part.places for part in self.parts]))

    @cached_property
    def lengths(self) -> np.ndarray:
        return self.by_unit(part.lengths for part in self.parts)

    @cached_property
    def coefficients(self) -> np.ndarray:
        return self.by_unit(part.coefficients for part in self.parts)

    def weights(self, term: int) -> np.ndarray:
        return flat(part.weights(term) for part in self.parts)

    def estimates(self, y: np.ndarray) -> np.ndarray:
        return self.by_unit(part.estimates(own) for part, own in self.split(y))

    def predictions(self, coefficients: np.ndarray) -> np.ndarray:
        own = (coefficients[np.searchsorted(self.places, part.places)] for part in self.parts)
        return flat(map(StackedUnits.predictions, self.parts, own))

    def with_outcome(self, y: np.ndarray, rng: np.random.Generator) -> PanelData:
        (first, own), *others = self.split(y)
        data = first.with_outcome(own, rng)
        for part, own in others:
            data = replace(part, data=data).with_outcome(own)
        return data

    def by_unit(self, arrays: Iterable[np.ndarray]) -> np.ndarray:
        """(N, ...) in the order of the units, from an array (n, ...) for each stack."""
        places = np.concatenate([part.places for part in self.parts])
        return np.concatenate(list(arrays))[np.argsort(places)]

    def split(self, rows: np.ndarray) -> list[tuple[StackedUnits, np.ndarray]]:
        """Each stack, with its part (n, T) of the `rows` (R,)."""
        pieces = np.split(rows, np.cumsum([part.y.size for part in self.parts[:-1]], dtype=int))
        pairs = zip(self.parts, pieces, strict=True)
        return [(part, own.reshape(part.y.shape)) for part, own in pairs]


def flat(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """(R,) from an array (n, T) for each stack."""
    return np.concatenate([array.ravel() for array in arrays])
