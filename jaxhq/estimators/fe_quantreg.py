"""Quantile regression with unit fixed effects (Kato, Galvao and Montes-Rojas)."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxhq.data.digest import digest
from jaxhq.engine.compute import Compute
from jaxhq.engine.run import Engine
from jaxhq.engine.task import Draw, DrawStep, Task
from jaxhq.errors import InputError, check_choice
from jaxhq.estimators import arguments, quantile_regression
from jaxhq.estimators.arguments import DECILES, Columns, Numbers
from jaxhq.estimators.pooled_rows import pooled_parts, rows_to_keep
from jaxhq.estimators.report import Check, report
from jaxhq.estimators.resampling import Resampling
from jaxhq.estimators.within import Within, within_units
from jaxhq.kernels import interior_point, weights
from jaxhq.kernels.interior_point import Part, Solution
from jaxhq.kernels.periods import Stream
from jaxhq.results.findings import Findings, key_table
from jaxhq.results.fixed_effects import FixedEffectsResult

_SCHEMES = {
    "units": "whole units",
    "time": "periods within each unit",
    "both": "units, and then periods within each copy",
}


def fe_quantreg(
    model: Any,
    data: Any = None,
    *,
    unit: Columns = None,
    time: str | None = None,
    tau: Numbers = DECILES,
    bootstrap: str = "units",
    draws: int = 999,
    seed: int = 0,
    resampling: Resampling | None = None,
    compute: Compute | None = None,
) -> FixedEffectsResult:
    """Quantile regression with an effect for each unit and slopes that all units share.

    Here τ is a quantile of the outcome, not of the coefficients. The effects take the place of
    the intercept. The default interval is the percentile one.

    Parameters
    ----------
    bootstrap : {"units", "time", "both"}
        What is resampled. With ``"both"``, each copy of a unit draws its own periods.
    resampling : Resampling, optional
        Blocks of a stated length, or common draws, where periods are resampled.
    model, data, unit, time, tau, draws, seed, compute
        As for `quantiles`.

    Examples
    --------
    >>> import numpy as np, jaxhq as hq
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(20, 50, 1))
    >>> y = rng.normal(size=(20, 1)) + 2 * x[..., 0] + rng.normal(0, 0.1, (20, 50))
    >>> fit = hq.fe_quantreg(hq.Panel.from_arrays(y, x), tau=0.5, draws=0)
    >>> print(fit.params.round(1).iloc[0, 0], fit.effects.shape)
    2.0 (20, 1)
    """
    levels, draws = arguments.check_tau(tau), arguments.check_draws(draws)
    check_choice("bootstrap", bootstrap, _SCHEMES)
    scheme = arguments.check_resampling(resampling, draws)
    if scheme.block == "auto" or (bootstrap == "units" and scheme != Resampling()):
        raise InputError(
            'Here resampling needs bootstrap="time" or "both", and a number for block. '
            'bootstrap="units" allows for any dependence over time without it.'
        )
    panel = arguments.as_panel(model, data, unit, time)
    plan = {"bootstrap": bootstrap, "block": int(scheme.block), "common": bool(scheme.common)}
    settings = {"estimator": "fe_quantreg", "tau": levels, "draws": draws} | plan
    engine = Engine(compute, seed, partial(digest, panel), settings)
    rows = within_units(panel)
    arguments.check_block(int(scheme.block), rows.sizes["rows"] / len(rows.units))
    fit: Solution = engine.call(_estimate, rows.parts, levels)
    quantile_regression.require_convergence(fit.converged, levels)
    slopes = rows.slopes(fit.slopes)  # (K, Q)
    effects = rows.effects(fit)

    objective, std_errors = np.empty(len(levels)), np.empty(slopes.shape)
    for q, level in enumerate(levels):
        residuals = rows.residuals(fit, q)
        objective[q] = rows.scale * np.maximum(level * residuals, (level - 1) * residuals).sum()
        if not draws:
            x, group = rows.long()
            std_errors[:, q] = quantile_regression.sandwich_errors(
                x, residuals, level, rows.back, group
            )
    replicates, checks = np.empty((0, slopes.size)), [_incidental_bias(rows)]
    if draws:
        solutions, unsolved = _bootstrap(engine, rows, fit, levels, bootstrap, scheme, draws)
        replicates, checks = rows.slopes(solutions).reshape(-1, slopes.size), checks + unsolved

    by_tau, nothing = pd.Index(levels, name="tau"), pd.DataFrame(index=rows.units)
    tables = {
        "effects": pd.DataFrame(effects, rows.units, by_tau),
        "objective": pd.DataFrame({"objective": objective}, by_tau),
        "dropped": rows.dropped,
    }
    found = Findings(
        "fe_quantreg",
        f"Fixed-effects quantile regression: {rows.subject}",
        key_table(term=rows.terms, tau=levels),
        slopes.ravel(),
        replicates,
        tables | {"unit_estimates": nothing, "unit_std_errors": nothing},
        rows.sizes | plan,
        ("tau is a quantile of the outcome, given the regressors and the unit's effect.",)
        + (f"The bootstrap draws {_SCHEMES[bootstrap]}.",) * (draws > 0),
        None if draws else std_errors.ravel(),
        "percentile",
    )
    return FixedEffectsResult(report(found, engine, checks))


def _estimate(parts: list[Part], levels: Array) -> Solution:
    tolerance = quantile_regression.ESTIMATE_TOLERANCE
    return lax.map(lambda level: interior_point.solve(parts, level, True, tolerance), levels)


def _bootstrap(
    engine: Engine,
    rows: Within,
    fit: Solution,
    levels: np.ndarray,
    kind: str,
    scheme: Resampling,
    draws: int,
) -> tuple[np.ndarray, list[Check]]:
    block = np.int32(scheme.block) if scheme.block != 1 else None
    static = (kind, len(rows.units), rows.sizes["periods"] if scheme.common else 0)
    scratch = quantile_regression.solver_bytes([part.x.shape for part in rows.parts])

    def task(attempt: int) -> Task:
        inputs = (rows.parts, rows.members, fit, levels, np.int32(attempt), block)
        return Task([DrawStep(_one_draw, inputs, static)], scratch, fit.slopes.nbytes + 2)

    shortcut = None
    if kind == "units" and (kept := engine.keep("rows", rows_to_keep(rows, fit, levels))):
        pooled = pooled_parts(rows, fit, levels, kept)
        step = DrawStep(_pooled_draw, (rows.parts, pooled, rows.members, fit, levels), static[1:2])
        solving = quantile_regression.solver_bytes([part.x.shape[1:] for part in pooled])
        shortcut = Task([step], solving + scratch // 8, fit.slopes.nbytes + 2)
    return quantile_regression.bootstrap(engine, task, draws, shortcut)


def _pooled_draw(draw: Draw, inputs: Any, units: int) -> dict[str, Array]:
    parts, pooled, members, fit, levels = inputs
    copies = weights.unit_counts(Stream(draw.key, draw.number[None], jnp.int32(0), None), units)
    tolerance = quantile_regression.REPLICATE_TOLERANCE

    def drawn(given: list[Part]) -> list[Part]:
        pairs = zip(given, members, strict=True)
        return [part._replace(weights=part.weights * copies[own]) for part, (own, _, _) in pairs]

    def solve(given: tuple[Array, Solution, list[Part]]) -> tuple[Array, Array, Array]:
        level, start, few = given[0], given[1], drawn(given[2])
        found = interior_point.solve(few, level, True, tolerance)
        left = _from(few, found)
        least, capped = (interior_point.loss(left, level, cap) for cap in (jnp.inf, 1))
        whole = interior_point.loss(_from(_from(drawn(parts), start), found), level, jnp.inf)
        exact = found.converged & (whole - least <= tolerance * capped)
        return start.slopes + found.slopes, exact, interior_point.identified(few, True)

    solutions, exact, identified = lax.map(solve, (levels, fit, pooled))
    return {"solutions": solutions, "converged": exact.all(), "identified": identified.all()}


def _from(parts: list[Part], fit: Solution) -> list[Part]:
    """`parts` with the residuals from `fit` for outcomes."""
    return [
        part._replace(y=part.y - effects - sum(map(jnp.multiply, part.x, fit.slopes)))
        for part, effects in zip(parts, fit.effects, strict=True)
    ]


def _one_draw(draw: Draw, inputs: Any, kind: str, units: int, calendar: int) -> dict[str, Array]:
    parts, members, fit, levels, attempt, block = inputs
    stream = Stream(draw.key, draw.number[None], attempt, block)
    copies = jnp.ones(units, jnp.int32) if kind == "time" else weights.unit_counts(stream, units)
    drawn = []
    for part, (own, lengths, periods) in zip(parts, members, strict=True):
        if kind == "units":
            counts = copies[own]
        elif calendar:
            shared = weights.row_counts(stream, jnp.zeros(1, int), jnp.full(1, calendar), calendar)
            counts = copies[own] * (shared if periods is None else shared[periods, 0])
        else:
            counts = weights.counts_of_copies(stream, copies, own, lengths, len(part.y))
        drawn.append(part._replace(weights=part.weights * counts))

    def solve(given: tuple[Array, Solution]) -> tuple[Array, Array]:
        level, start = given  # the sample's own solution is a good place to start
        moved = _from(drawn, start)
        found = interior_point.solve(moved, level, True, quantile_regression.REPLICATE_TOLERANCE)
        return start.slopes + found.slopes, found.converged

    solutions, converged = lax.map(solve, (levels, fit))
    identified = interior_point.identified(drawn, True)
    return {"solutions": solutions, "converged": converged.all(), "identified": identified}


def _incidental_bias(rows: Within) -> Check:
    """The bias is of order 1 / T and a standard error of order 1 / sqrt(N T)."""
    units = len(rows.units)
    periods = rows.sizes["rows"] / units
    if units <= 4 * periods:
        return Check("bias", False, f"Units for each period: {units / periods:.2g}.")
    return Check(
        "bias",
        True,
        f"N = {units:,} is large beside T = {periods:.3g}, so the estimator's bias, of order 1/T, "
        "can exceed its standard error, most of all in the tails. Use longer series (min_periods).",
    )
