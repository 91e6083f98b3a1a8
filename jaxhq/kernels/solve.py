"""Solve many small symmetric systems at once, with the batch on the last axis.

LAPACK is slow at this size, and its Cholesky fails with a silent NaN.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhq.kernels.fence import Fence

# Unrolling is five times as fast as the loop, but compiles slowly past this many terms.
UNROLLED_TERMS = 14


def packed_pairs(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Row and column (P,) of each entry of a packed system: the upper triangle of [G b]."""
    rows, columns = np.triu_indices(terms + 1)
    return rows[:-1], columns[:-1]


def solve(packed: Array, terms: int, fence: Fence) -> tuple[Array, Array]:
    """Solutions (K, B) of packed systems (P, B) near the identity, and which are regular (B,)."""
    unrolled = _by_entry if fence.always is None else _unrolled
    eliminate = unrolled if terms <= UNROLLED_TERMS else _looped
    solution, pivots = eliminate(packed, terms, fence)
    # A small pivot magnifies the rounding in later ones, so each is judged with the least before.
    tolerance = 1e-12 if packed.dtype == jnp.float64 else 1e-5
    least, regular = jnp.ones_like(pivots[0]), jnp.ones(packed.shape[1:], bool)
    for pivot in pivots:
        regular &= pivot * least > tolerance
        least = jnp.minimum(least, pivot)
    return solution, regular


def _unrolled(packed: Array, terms: int, fence: Fence) -> tuple[Array, list[Array]]:
    rows: list[Array] = []  # row j of the triangular factor, from its diagonal on
    inverses: list[Array] = []
    start = 0
    for j in range(terms):

        def reduced(j: int = j, start: int = start) -> Array:
            row = packed[start : start + terms + 1 - j]
            for p in range(j):
                row = row - (rows[p][j - p] * inverses[p]) * rows[p][j - p :]
            return row

        rows.append(fence(reduced) if j else reduced())
        inverses.append(1 / rows[j][0])
        start += terms + 1 - j
    solution: dict[int, Array] = {}
    for j in reversed(range(terms)):
        known = sum(rows[j][i - j] * solution[i] for i in range(j + 1, terms))
        solution[j] = (rows[j][-1] - known) / rows[j][0]
    return jnp.stack([solution[j] for j in range(terms)]), [row[0] for row in rows]


def _by_entry(packed: Array, terms: int, fence: Fence) -> tuple[Array, list[Array]]:
    """The same steps on single entries (B,), which a GPU's thread can keep in its registers."""
    pairs = zip(*packed_pairs(terms), strict=True)
    entry = {(int(i), int(j)): packed[place] for place, (i, j) in enumerate(pairs)}
    inverses = []
    for p in range(terms):
        inverses.append(1 / entry[p, p])
        for i in range(p + 1, terms):
            factor = entry[p, i] * inverses[p]
            for j in range(i, terms + 1):
                entry[i, j] = entry[i, j] - factor * entry[p, j]
    solution: dict[int, Array] = {}
    for j in reversed(range(terms)):
        known = sum(entry[j, i] * solution[i] for i in range(j + 1, terms))
        solution[j] = (entry[j, terms] - known) * inverses[j]
    return jnp.stack([solution[j] for j in range(terms)]), [entry[j, j] for j in range(terms)]


def _looped(packed: Array, terms: int, fence: Fence) -> tuple[Array, list[Array]]:
    rows, columns = packed_pairs(terms)
    place = np.zeros((terms + 1, terms + 1), np.int32)
    place[rows, columns] = place[columns, rows] = np.arange(rows.size)
    term = jnp.arange(terms)[:, None, None]

    def sweep(system: Array, j: Array) -> tuple[Array, Array]:
        pivot = system[j, j]
        row, column = fence(lambda: (system[j] / pivot, system[:, j]))
        return jnp.where(term == j, row, system - column[:, None] * row), pivot

    system, pivots = lax.scan(sweep, packed[place[:-1]], jnp.arange(terms))
    return system[:, -1], list(pivots)
