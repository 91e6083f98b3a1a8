"""Coefficients as functions of a unit's time-invariant rank (Liu)."""

from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq.api.arguments import (
    DECILES,
    Numbers,
    Source,
    Terms,
    check_draws,
    check_tau,
    check_terms,
)
from jaxhq.api.preparation import group_engines, group_settings
from jaxhq.api.report import report, together
from jaxhq.bootstrap import shared_error
from jaxhq.bootstrap.assembly import Examined, assemble, examine
from jaxhq.bootstrap.by_rank import RankBootstrap
from jaxhq.bootstrap.resampling import Scheme
from jaxhq.checks import halves_agree, neighbours, shape
from jaxhq.data.columns import Columns, TableLike
from jaxhq.data.contents import PanelData
from jaxhq.data.grouping import By
from jaxhq.data.panel import Panel
from jaxhq.engine.compute import Compute
from jaxhq.engine.run import Engine
from jaxhq.errors import InputError, check_choice, check_count, nearest
from jaxhq.first_step.fits import UnitFits, fit_units
from jaxhq.first_step.left_out import announce
from jaxhq.first_step.ols import LeastSquares
from jaxhq.kernels import order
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


def rank_coefficients(
    model: str | Panel,
    data: TableLike | None = None,
    *,
    unit: Columns | None = None,
    time: str | None = None,
    weights: str | None = None,
    min_periods: int | None = None,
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
        With 0, standard errors come from the bootstrap's exact law, and intervals are normal.
    model, data, unit, time, weights, min_periods, by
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
        raise InputError('m is the number of units a draw, so it needs bootstrap="units".')
    grouping = Source(model, data, unit, time, weights, min_periods, by).raw_groups()
    settings = {"estimator": "rank_coefficients", "tau": levels, "draws": draws}
    settings |= {"bootstrap": bootstrap, **group_settings(grouping)}
    engine = Engine(compute, seed, grouping.digest, settings)
    asked = _Asked(
        check_terms(terms, grouping.contents[0].terms), levels, x_star, bootstrap, m, draws
    )

    def fit(panel: PanelData) -> tuple[LeastSquares, UnitFits]:
        first_step = LeastSquares(panel, engine.dtype, exact=True)
        return first_step, fit_units(first_step)

    fitted = grouping.on_shared_units(fit, lambda group: group[1].kept)
    engines = group_engines(engine, grouping, common=False)
    groups = grouping.each(partial(_rank, asked), engines, *zip(*fitted, strict=True))
    return RankResult(together(grouping, groups))


def _rank(asked: _Asked, engine: Engine, first_step: LeastSquares, fits: UnitFits) -> Findings:
    places, levels, x_star, bootstrap, m, draws = asked
    panel = first_step.panel.as_given or first_step.panel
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
        spread = np.diff(np.quantile(replicates, [0.25, 0.75], axis=0), axis=0)[0]
    else:
        replicates = np.empty((0, *estimate.shape))
        spread = by_rank.exact_spread(ordered) * shrinkage
    spread /= NORMAL_IQR
    if (effects := reported.time_effects) is not None:  # whose error moves every unit's estimates
        means = [effects.total_move(term, np.full(units, 1 / units)) for term in range(len(places))]
        moves = np.array(means)[:, None]
        replicates += shared_error.shifts(engine, moves, draws)
        spread = shared_error.widened(spread, moves)

    # Where T = K a unit has no residuals, and no halves.
    raw = (
        examine(first_step, fits, thorough=False)
        if fits.lengths.min() > fits.regressors
        else Examined(fits)
    )
    job = assemble(engine, raw, Scheme(), ("stochastic",), draws).select_terms(places)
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
        | halves_agree.facts(job, uncorrected),
        notes=_notes(fits, star),
        std_error=spread.ravel(),
    )
    errors = _fitted_errors(first_step, fits, point)
    checks = [
        neighbours.reordering(fitted[ranking], errors[ranking]),
        shape.units_beyond_tau(units, levels),
        halves_agree.replication(job, uncorrected),
    ]
    return report(found, engine, checks)


def _notes(fits: UnitFits, star: dict[str, float]) -> tuple[str, ...]:
    where = ", ".join(f"{term} = {value:.4g}" for term, value in star.items())
    notes = [
        f"tau is a unit's rank by its fitted outcome at {where}. "
        "A coefficient need not rise with it."
    ]
    if exact := int((fits.lengths == fits.regressors).sum()):
        notes.append(f"{exact:,} units have as many periods as terms, and so no standard errors.")
    return tuple(notes)


def _fitted_errors(model: LeastSquares, fits: UnitFits, point: np.ndarray) -> np.ndarray:
    """The standard errors (N,) of the units' fitted outcomes at `point`."""
    assert fits.refitting is not None
    errors = np.empty(len(fits.units))
    for group in fits.refitting.groups:
        errors[group.units.place] = model.fitted_errors(group, point)
    return errors


def _check_point(
    x_star: Mapping[str, float] | None, panel: PanelData, fits: UnitFits
) -> np.ndarray:
    """The point (K,) at which units are compared: `x_star`, and otherwise the means."""
    sums = np.zeros(len(fits.terms))
    for group in panel.groups:
        by_unit = panel.regressors(group).sum(1)
        sums += fits.kept[group.units] @ np.broadcast_to(by_unit, (len(group.units), len(sums)))
    point: np.ndarray = sums / fits.lengths.sum()
    if not isinstance(x_star, Mapping | pd.Series | None):
        raise InputError(f"x_star must be a dict by term, such as {{{fits.terms[-1]!r}: 1}}.")
    for term, value in () if x_star is None else x_star.items():
        if term not in fits.terms:
            raise InputError(f"x_star names no term with {term!r}. {nearest(term, fits.terms)}")
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"x_star[{term!r}] must be a finite number, not {value!r}.")
        point[fits.terms.index(term)] = value
    if not np.ptp(point @ fits.values):
        raise InputError("All units have the same fitted outcome at x_star. Choose another point.")
    return point
