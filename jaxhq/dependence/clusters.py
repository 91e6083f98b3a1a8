"""Each period's part in each unit's error, arranged to be summed within clusters."""

import numpy as np
import scipy

from jaxhq.first_step.rows import UnitRows
from jaxhq.kernels.least_squares import Influence, hc2_scores, unit_length


def directions(rows: Influence, term: np.ndarray) -> np.ndarray:
    """(n, T) the HC2 scores of the `term` (1,), scaled to a length of one."""
    return unit_length(hc2_scores(rows, rows.inverse[:, term] @ rows.basis)[:, 0])


def listed_directions(rows: UnitRows, term: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `directions` that are not zero, each with its unit and its place in the calendar."""
    values, units, periods = [], [], []
    parts = rows.by_part("noise", directions, np.array([term]))
    for own, found in zip(rows.layouts, parts, strict=True):
        unit, row = np.nonzero((own.places >= 0)[:, None] & (found != 0))
        values.append(found[unit, row])
        units.append(own.places[unit])
        periods.append(row if own.periods is None else own.periods[unit, row])
    return np.concatenate(values), np.concatenate(units), np.concatenate(periods)


def cluster_cells(rows: UnitRows, term: int, clusters: np.ndarray) -> "scipy.sparse.csr_array":
    """(cells, N) the `directions`, with a row for each cluster and period that has any."""
    values, units, periods = listed_directions(rows, term)
    used, cells = np.unique(clusters[units] * rows.calendar + periods, return_inverse=True)
    return scipy.sparse.csr_array((values, (cells, units)), (len(used), rows.units))
