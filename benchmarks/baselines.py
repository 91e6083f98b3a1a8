"""The whole job as a capable user would write it in NumPy, in Numba and in plain JAX.

Each takes y (N, T), x (N, T, K), the levels and the number of draws, and returns the estimates
(K, Q) with the SQB and the CDQB replicates (B, K, Q). All use NumPy's sort, the fastest on a CPU.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np

from benchmarks.common import second_step

Job = tuple[np.ndarray, np.ndarray, np.ndarray]


def _second_step(y: Any, x: Any, star: Any, tau: Any, rng: np.random.Generator) -> Job:
    own = np.linalg.solve(x.mT @ x, x.mT @ y[..., None])[..., 0]
    return second_step(own, star, tau, rng)


def numpy_job(y: Any, x: Any, tau: Any, draws: int) -> Job:
    """A loop over draws, batched over units: one gather, one product and one solve."""
    rng = np.random.default_rng(0)
    units, periods, terms = x.shape
    rows = np.concatenate([x, y[..., None]], axis=2).reshape(-1, terms + 1)
    first = periods * np.arange(units)[:, None]
    star = np.empty((draws, terms, units))
    for draw in range(draws):
        drawn = rows.take(first + rng.integers(periods, size=y.shape), axis=0)
        moments = drawn[..., :terms].mT @ drawn
        star[draw] = np.linalg.solve(moments[..., :terms], moments[..., terms:])[..., 0].T
    return _second_step(y, x, star, tau, rng)


@numba.njit(parallel=True, fastmath=True)
def _numba_refits(y: Any, x: Any, draws: int) -> Any:
    units, periods, terms = x.shape
    star = np.empty((draws, terms, units))
    for unit in numba.prange(units):
        np.random.seed(unit)  # noqa: NPY002  Numba's own generator, one a thread
        system, solution = np.empty((terms, terms + 1)), np.empty(terms)
        for draw in range(draws):
            system[:] = 0
            for _ in range(periods):
                t = int(np.random.random() * periods)  # noqa: NPY002  quicker than randint
                for i in range(terms):
                    for j in range(i, terms):
                        system[i, j] += x[unit, t, i] * x[unit, t, j]
                    system[i, terms] += x[unit, t, i] * y[unit, t]
            for pivot in range(terms):  # symmetric elimination, with no call to LAPACK
                for i in range(pivot + 1, terms):
                    ratio = system[pivot, i] / system[pivot, pivot]
                    for j in range(i, terms + 1):
                        system[i, j] -= ratio * system[pivot, j]
            for i in range(terms - 1, -1, -1):
                rest = system[i, terms]
                for j in range(i + 1, terms):
                    rest -= system[i, j] * solution[j]
                star[draw, i, unit] = solution[i] = rest / system[i, i]
    return star


def numba_job(y: Any, x: Any, tau: Any, draws: int) -> Job:
    """Compiled loops, parallel over units, which allocate nothing in a fit."""
    return _second_step(y, x, _numba_refits(y, x, draws), tau, np.random.default_rng(0))


@partial(jax.jit, static_argnums=2)
def _vmap_refits(y: Any, x: Any, draws: int) -> Any:
    def fit(outcome: Any, regressors: Any, rows: Any) -> Any:
        drawn = regressors[rows]
        return jnp.linalg.solve(drawn.T @ drawn, drawn.T @ outcome[rows])

    def draw(key: Any) -> Any:
        rows = jax.random.randint(key, y.shape, 0, y.shape[1], jnp.int32)
        return jax.vmap(fit)(y, x, rows).T

    return jax.lax.map(draw, jax.random.split(jax.random.key(0), draws))


def vmap_job(y: Any, x: Any, tau: Any, draws: int) -> Job:
    """`vmap` over units of a fit on gathered rows, with the loop over draws inside `jit`."""
    jax.config.update("jax_enable_x64", True)
    star = np.array(_vmap_refits(y, x, draws))
    return _second_step(y, x, star, tau, np.random.default_rng(0))


BASELINES = {"NumPy": numpy_job, "Numba": numba_job, "vmap": vmap_job}
