"""Slow and obvious versions of the methods, on the package's own index arrays."""

import math
from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jaxhq as hq
from jaxhq.engine.precision import own_settings
from jaxhq.kernels import periods, random, signs
from jaxhq.kernels.fence import Fence


def regression(units=30, length=24, terms=3, seed=0):
    """y (N, T) and x (N, T, K), with an intercept first."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(units, length, terms))
    x[..., 0] = 1
    return (x * rng.normal(size=(units, 1, terms))).sum(-1) + rng.normal(size=x.shape[:2]), x


def panel(*sizes, **named):
    return hq.Panel.from_arrays(*regression(*sizes, **named))


@partial(jax.jit, static_argnums=3)
def _indices(stream, unit, length, width):
    return periods.period_indices(stream, unit, length, width, Fence())


def period_draws(seed, unit, length, draws, attempt=0, block=1):
    """The rows (B, T) that a unit draws."""
    with own_settings(None):
        stream = periods.Stream(
            random.seed_key(seed),
            jnp.arange(draws, dtype=jnp.uint32),
            np.int32(attempt),
            np.int32(block) if block > 1 else None,
        )
        width = 64 if length <= 64 else length
        return np.asarray(_indices(stream, unit, length, width))[:length].T


def unit_draws(seed, units, draws, size=None):
    """The units (B, N) that are drawn."""
    with own_settings(None):
        numbers = np.arange(draws, dtype=np.uint32)
        return np.asarray(random.unit_indices(random.seed_key(seed), numbers, units, size or units))


def sign_draws(seed, calendar, draws, block=1):
    """The signs (B, calendar) that all units share."""
    with own_settings(None):
        stream = periods.Stream.start(random.seed_key(seed), np.arange(draws), block)
        return np.asarray(signs.period_signs(stream, calendar)).T


def ols(y, x):
    """The coefficients, or None where they are not unique."""
    coefficients, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-9)
    return coefficients if rank == x.shape[1] else None


def own_rows(y, x):
    """Each unit's periods, outcomes and regressors, without the missing ones."""
    x = np.broadcast_to(x, (*y.shape, x.shape[-1]))
    kept = [np.flatnonzero(~np.isnan(row)) for row in y]
    return [(rows, y[i, rows], x[i, rows]) for i, rows in enumerate(kept)]


def refits(y, x, draws, seed=0, block=1, common=False, halves=False, fit=ols):
    """Replicates (B, N, K), or (B, N, 3, K) with halves, and the number of resamples redrawn."""
    units, redrawn = [], 0
    for unit, (calendar, outcome, regressors) in enumerate(own_rows(y, x)):
        whose, length = (0, y.shape[1]) if common else (unit, len(outcome))
        fits = [None] * draws
        for attempt in range(random.ATTEMPTS):
            for draw, drawn in enumerate(period_draws(seed, whose, length, draws, attempt, block)):
                if fits[draw] is not None:
                    continue
                redrawn += attempt > 0
                parts = [drawn, drawn[: length // 2], drawn[length // 2 :]][: 3 if halves else 1]
                if common:
                    parts = [np.searchsorted(calendar, p[np.isin(p, calendar)]) for p in parts]
                found = [fit(outcome[rows], regressors[rows]) for rows in parts]
                if all(each is not None for each in found):
                    fits[draw] = found if halves else found[0]
            if all(each is not None for each in fits):
                break
        units.append(fits)
    return np.array(units).swapaxes(0, 1), redrawn


def quantile(values, level, method="inverted_cdf"):
    """Along the first axis, with the ceiling taken in exact arithmetic."""
    if method != "inverted_cdf":
        return np.quantile(values, float(level), axis=0, method=method)
    rank = math.ceil(len(values) * Fraction(str(level)))
    return np.sort(values, axis=0)[min(max(rank, 1), len(values)) - 1]


def quantile_job(y, x, tau, draws, seed=0, method="inverted_cdf", **scheme):
    """Estimates (K, Q), and replicates (B, K, Q, 2) for SQB and CDQB."""
    own = np.array([ols(outcome, regressors) for _, outcome, regressors in own_rows(y, x)])
    star, _ = refits(y, x, draws, seed, **scheme)
    chosen = unit_draws(seed, len(own), draws)
    estimate = np.array([quantile(own, level, method) for level in tau]).T
    replicates = np.empty((draws, *estimate.shape, 2))
    for term, place in np.ndindex(estimate.shape):
        below = (star[..., term] <= estimate[term, place] + 1e-13).sum()
        share = Fraction(int(below), draws * len(own))
        for draw, values in enumerate(star[..., term]):
            replicates[draw, term, place] = (
                quantile(values[chosen[draw]], tau[place], method),
                quantile(values, share, method),
            )
    return estimate, replicates


def check_loss(residuals, tau, weights=1):
    return np.sum(weights * np.maximum(tau * residuals, (tau - 1) * residuals))


def linear_programme(y, x, tau, weights=None, group=None):
    """The exact quantile regression, with a dummy for each group: its loss and its slopes."""
    rows, terms = x.shape
    weights = np.ones(rows) if weights is None else weights
    dummies = [] if group is None else [sparse.csr_array((np.ones(rows), (np.arange(rows), group)))]
    design = sparse.hstack([sparse.csr_array(x), *dummies])
    found = optimize.linprog(
        np.concatenate([np.zeros(design.shape[1]), tau * weights, (1 - tau) * weights]),
        A_eq=sparse.hstack([design, sparse.eye(rows), -sparse.eye(rows)]),
        b_eq=y,
        bounds=[(None, None)] * design.shape[1] + [(0, None)] * (2 * rows),
    )
    assert found.success
    return found.fun, found.x[:terms]
