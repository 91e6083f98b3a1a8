"""The two halves of each unit's periods, for the jackknife of fixed-effects quantile regression."""

from dataclasses import replace

import numpy as np

from jaxhq.data.contents import PanelData
from jaxhq.errors import InputError
from jaxhq.kernels.backend import Backend
from jaxhq.quantreg.within import Within, within_units


def half_panels(panel: PanelData, whole: Within, backend: Backend) -> list[Within]:
    """Each unit's first T // 2 rows, and its others, for the units of the `whole`."""
    rows = panel.rows()
    place = np.arange(len(rows.unit)) - (np.cumsum(panel.lengths) - panel.lengths)[rows.unit]
    first = place < panel.lengths[rows.unit] // 2
    halves = []
    for name, wanted in (("first", first), ("second", ~first)):
        half = replace(PanelData.from_rows(rows.select(wanted), 1), barred=~whole.kept)
        try:
            halves.append(within_units(half, backend, whole.terms))
        except InputError as error:
            raise InputError(
                f"The jackknife fits each half of a unit's periods apart, and the {name} half "
                f"fails. {error} Or leave out the correction."
            ) from None
    return halves
