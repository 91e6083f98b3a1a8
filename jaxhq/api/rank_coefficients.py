"""Coefficients as functions of a unit's time-invariant rank (Liu)."""

from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq import threads
from jaxhq.advice import argument, spell
from jaxhq.api.arguments import (
    DECILES,
    Numbers,
    Terms,
    check_draws,
    check_tau,
    check_terms,
    panel_groups,
)
from jaxhq.api.preparation import group_engines, group_settings, workload_of
from jaxhq.api.report import report, together
from jaxhq.bootstrap.by_rank import RankBootstrap
from jaxhq.bootstrap.job import assemble, shared_shifts, with_shared_error
from jaxhq.bootstrap.resampling import Scheme
from jaxhq.checks import first_step, neighbours, replication, shape
from jaxhq.data.columns import Columns, TableLike
from jaxhq.data.contents import PanelData
from jaxhq.data.grouping import By
from jaxhq.data.panel import Panel
from jaxhq.dependence.measure import measure_dependence
from jaxhq.engine.compute import Compute
from jaxhq.engine.run import Engine
from jaxhq.errors import InputError, check_choice, check_count, nearest
from jaxhq.first_step.fits import UnitFits, announce, fit_units
from jaxhq.first_step.linear import LeastSquares
from jaxhq.kernels import order
from jaxhq.kernels.least_squares import Influence, hc1_errors
from jaxhq.results.findings import Findings, key_table
from jaxhq.results.ranks import RankResult

NORMAL_IQR = 1.3489795003921634


class _Asked(NamedTuple):
    """The call's own arguments, which are the same for every group."""

    places: np.ndarray  # (M,) of the terms that are reported
    levels: np.ndarray  # (Q,)
    x_star: Mapping[str, float] | None
    bootstrap: str
    m: int | None
    draws: int


@threads.owning_cores
def rank_coefficients(
    model: str | Panel,
    data: TableLike | None = None,
    *,
    unit: Columns | None = None,
    time: str | None = None,
    weights: str | None = None,
    min_periods: int | None = None,
    pooled: str | None = None,
    by: By | None = None,
    terms: Terms = None,
    tau: Numbers = DECILES,
    x_star: Mapping[str, float] | None = None,
    bootstrap: str = "units",
    m: int | None = None,
    draws: int = 999,
    seed: int = 0,
    compute: Compute | None = None,
) -> RankResult:
    """The whole coefficient vector of the unit whose fitted outcome at `x_star` has rank τ.

    A coefficient need not rise with τ. The method assumes that noise does not reorder the units,
    which needs T very large beside N, or exact fits with T = K.

    Parameters
    ----------
    x_star : dict by term, optional
        Where the units are compared. A term that is left out takes its mean.
    bootstrap : {"units", "exponential"}
        Draw whole units, or weight them by Exp(1). Nothing is refitted.
    m : int, optional
        Units a draw, for the m-out-of-n bootstrap. By default all.
    draws : int
        With 0, standard errors are those of endless draws, and intervals are normal.
    model, data, unit, time, weights, min_periods, by, pooled
        As for `quantiles`.
    terms, tau, seed, compute
        As for `quantiles`.

    Examples
    --------
    >>> import numpy as np, jaxhq as hq
    >>> rank = np.arange(1, 51)[:, None] / 50
    >>> x = np.array([[1.0, 0], [1, 1]])
    >>> panel = hq.Panel.from_arrays(10 * rank - rank * x[:, 1], x, names=["one", "slope"])
    >>> hq.rank_coefficients(panel, tau=[0.2, 0.8]).params["slope"].round(2).tolist()
    [-0.2, -0.8]
    """
    levels, draws = check_tau(tau), check_draws(draws)
    check_choice("bootstrap", bootstrap, ("units", "exponential"))
    if m is not None and bootstrap != "units":
        raise InputError(
            f"m is the number of units a draw, so it needs {spell({'bootstrap': 'units'})}."
        )
    grouping = panel_groups(model, data, unit, time, weights, min_periods, by, pooled=pooled)
    settings = {"estimator": "rank_coefficients", "tau": levels, "draws": draws}
    settings |= {"bootstrap": bootstrap, **group_settings(grouping)}
    size = workload_of(grouping)
    work = size.first_step() + size.second_step(draws)
    engine = Engine(compute, seed, grouping.digest, settings, work=work)
    asked = _Asked(
        check_terms(terms, grouping.contents[0].terms), levels, x_star, bootstrap, m, draws
    )

    def fit(panel: PanelData) -> UnitFits:
        return fit_units(LeastSquares(exact=True).read(panel, engine), engine.passes)

    fits = grouping.on_shared_units(fit, lambda own: own.kept)
    groups = grouping.each(
        partial(_rank, asked), group_engines(engine, grouping, common=False), fits
    )
    return RankResult(together(grouping, groups))


def _rank(asked: _Asked, engine: Engine, fits: UnitFits) -> Findings:
    places, levels, x_star, bootstrap, m, draws = asked
    panel = fits.record.panel.as_given or fits.record.panel
    units = len(fits.units)
    announce(fits.dropped, units)
    size = units if m is None else check_count("m", m, 2, units)

    point = _check_point(x_star, panel, fits)
    fitted = point @ fits.values
    ranking = np.argsort(fitted, kind="stable")
    engine.confirm("m", np.array(size))
    engine.confirm("x_star", ranking)
    reported = fits.select_terms(places)  # all terms rank the units, whichever are reported
    ordered = reported.values[:, ranking]  # (M, N)
    estimate = np.asarray(order.pick(ordered, order.ranks(levels, units, "inverted_cdf")))

    by_rank = RankBootstrap(ranking, levels, size, exponential=bootstrap == "exponential")
    shrinkage = np.sqrt(size / units)  # a draw of m units varies more than a sample of N
    if draws:
        drawn = ordered[:, by_rank.draw(engine, draws)].swapaxes(0, 1)  # (B, M, Q)
        replicates = estimate + (drawn - estimate) * shrinkage
        std_errors = np.diff(np.quantile(replicates, [0.25, 0.75], axis=0), axis=0)[0]
    else:
        replicates = np.empty((0, *estimate.shape))
        std_errors = by_rank.exact_quartile_range(ordered) * shrinkage
    std_errors /= NORMAL_IQR
    if (effects := reported.pooled) is not None:  # whose error moves every unit's estimates
        means = [effects.total_move(term, np.full(units, 1 / units)) for term in range(len(places))]
        moves = np.array(means)[:, None]
        replicates += shared_shifts(engine, moves, draws)
        std_errors = with_shared_error(std_errors, moves)

    dependence = measure_dependence(fits, thorough=False)
    job = assemble(engine, fits, dependence, Scheme(), ("stochastic",), draws).select_terms(places)
    uncorrected = np.zeros(len(places))

    star = dict(zip(fits.terms, point.tolist(), strict=True))
    found = Findings(
        method="rank_coefficients",
        title=f"Coefficients by rank: {fits.subject}",
        keys=key_table(term=reported.terms, tau=levels),
        estimate=estimate.ravel(),
        replicates=replicates.reshape(-1, estimate.size),
        tables=job.tables() | {"ranking": pd.DataFrame({"place": ranking})},
        diagnostics={**fits.sizes, "x_star": star, "bootstrap": bootstrap, "m": size}
        | replication.facts(job, uncorrected),
        std_error=std_errors.ravel(),
    )
    errors = fits.rows.by_unit("checks", _fitted_errors, point)
    checks = [
        neighbours.reordering(fitted[ranking], errors[ranking], fits.lengths),
        *first_step.checks(job),
        shape.units_beyond_tau(units, levels),
        replication.check(job, uncorrected),
    ]
    return report(found, engine, checks, _remarks(fits, star))


def _remarks(fits: UnitFits, star: dict[str, float]) -> tuple[str, ...]:
    where = ", ".join(f"{term} = {value:.4g}" for term, value in star.items())
    notes = [
        f"tau is a unit's rank by its fitted outcome at {where}. "
        "A coefficient need not rise with it."
    ]
    if exact := int((fits.lengths == fits.regressors).sum()):
        notes.append(f"{exact:,} units have as many periods as terms, and so no standard errors.")
    return tuple(notes)


def _fitted_errors(rows: Influence, point: np.ndarray) -> np.ndarray:
    """HC1 standard errors (n,) of the units' fitted outcomes at `point` (K,); NaN where T = K."""
    return hc1_errors(rows._replace(inverse=point[None] @ rows.inverse))[0][:, 0]


def _check_point(
    x_star: Mapping[str, float] | None, panel: PanelData, fits: UnitFits
) -> np.ndarray:
    """The point (K,) at which units are compared: `x_star`, and otherwise the means."""
    sums, name = np.zeros(len(fits.terms)), argument("x_star")
    for bucket in panel.buckets:
        by_unit = panel.regressors(bucket).sum(1)
        sums += fits.kept[bucket.units] @ np.broadcast_to(by_unit, (len(bucket.units), len(sums)))
    point: np.ndarray = sums / fits.lengths.sum()
    if not isinstance(x_star, Mapping | pd.Series | None):
        raise InputError(f"{name} must be a dict by term, such as {{{fits.terms[-1]!r}: 1}}.")
    for term, value in () if x_star is None else x_star.items():
        if term not in fits.terms:
            raise InputError(f"{name} names no term with {term!r}. {nearest(term, fits.terms)}")
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{name}[{term!r}] must be a finite number, not {value!r}.")
        point[fits.terms.index(term)] = value
    if not np.ptp(point @ fits.values):
        raise InputError(f"All units have the same fitted outcome at {name}. Choose another point.")
    return point
