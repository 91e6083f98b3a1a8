"""Coefficients as functions of a unit's time-invariant rank (Liu)."""

from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxhq.data.digest import digest
from jaxhq.data.panel import Panel
from jaxhq.engine.compute import Compute
from jaxhq.engine.run import Engine
from jaxhq.engine.task import Block, Output, Step, Task
from jaxhq.errors import InputError, check_choice, check_count, nearest
from jaxhq.estimators import arguments, checks
from jaxhq.estimators.arguments import DECILES, Columns, Numbers
from jaxhq.estimators.first_step import UnitFits, fit_units
from jaxhq.estimators.report import Check, report
from jaxhq.estimators.unit_ols import LeastSquares
from jaxhq.kernels import order, random
from jaxhq.kernels.order import AnyArray
from jaxhq.results.findings import Findings, key_table
from jaxhq.results.ranks import RankResult

NORMAL_IQR = 1.3489795003921634


def rank_coefficients(
    model: Any,
    data: Any = None,
    *,
    unit: Columns = None,
    time: str | None = None,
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
    model, data, unit, time, tau, seed, compute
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
    levels, draws = arguments.check_tau(tau), arguments.check_draws(draws)
    check_choice("bootstrap", bootstrap, ("units", "exponential"))
    if m is not None and bootstrap != "units":
        raise InputError('m is the number of units a draw, so it needs bootstrap="units".')
    panel = arguments.as_panel(model, data, unit, time)
    settings = {"estimator": "rank_coefficients", "tau": levels, "draws": draws}
    engine = Engine(compute, seed, partial(digest, panel), settings | {"bootstrap": bootstrap})
    first_step = LeastSquares(panel, engine.dtype, exact=True)
    fits = fit_units(first_step)
    units = len(fits.units)
    size = units if m is None else check_count("m", m, 2, units)
    point = _check_point(x_star, panel, fits)
    ranking = np.argsort(point @ fits.values, kind="stable")
    engine.confirm("m", np.array(size))
    engine.confirm("x_star", ranking)
    ordered = fits.values[:, ranking]  # (K, N)
    estimate = order.pick(ordered, order.ranks(levels, units, "inverted_cdf"))

    at = order.ranks(levels, size, "inverted_cdf")
    replicates = np.empty((0, *estimate.shape))
    if draws:
        step = Step(_draw_units, (np.argsort(ranking)[None].astype(float), at), (size,))
        if bootstrap == "exponential":
            step = Step(_weight_units, (ranking, levels))
        picked = engine.run(Task([step], 32 * units, 8 * estimate.size), draws).each["rank"]
        deviations = ordered[:, picked[:, 0].astype(int)].swapaxes(0, 1) - estimate
        replicates = estimate + deviations * np.sqrt(size / units)
        spread = np.diff(np.quantile(replicates, [0.25, 0.75], axis=0), axis=0)[0]
    else:
        spread = _exact_spread(ordered, levels, at.lower + 1, size, bootstrap) * np.sqrt(
            size / units
        )

    star = dict(zip(fits.terms, point.tolist(), strict=True))
    notes = [
        "tau is a unit's rank by its fitted outcome at "
        + ", ".join(f"{term} = {value:.4g}" for term, value in star.items())
        + ". A coefficient need not rise with it."
    ]
    if exact := int((fits.lengths == fits.regressors).sum()):
        notes.append(f"{exact:,} units have as many periods as terms, and so no standard errors.")
    found = Findings(
        "rank_coefficients",
        f"Coefficients by rank: {fits.subject}",
        key_table(term=fits.terms, tau=levels),
        estimate.ravel(),
        replicates.reshape(-1, estimate.size),
        fits.tables() | {"ranking": pd.DataFrame({"place": ranking})},
        fits.sizes | {"x_star": star, "bootstrap": bootstrap, "m": size},
        tuple(notes),
        spread.ravel() / NORMAL_IQR,
    )
    tails = checks.tails(units * min(levels[0], 1 - levels[-1]), "tau")
    return RankResult(report(found, engine, [_reordering(first_step, fits, point, ranking), tails]))


def _check_point(x_star: Any, panel: Panel, fits: UnitFits) -> np.ndarray:
    sums = np.zeros(len(fits.terms))
    for group in panel._groups:
        by_unit = panel._regressors(group).sum(1)
        sums += fits.kept[group.units] @ np.broadcast_to(by_unit, (len(group.units), len(sums)))
    point = sums / fits.lengths.sum()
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


def _draw_units(block: Block, inputs: Any, size: int) -> Output:
    ranks, at = inputs
    drawn = order.take_units(
        ranks, random.unit_indices(block.key, block.draws, ranks.shape[1], size)
    )
    return Output({"rank": order.pick(order.sort(drawn), at)})


def _weight_units(block: Block, inputs: tuple[AnyArray, AnyArray]) -> Output:
    ranking, levels = inputs
    running = (
        order.namespace(ranking)
        .asarray(random.exponentials(block.key, block.draws, ranking))
        .cumsum(1)
    )
    return Output({"rank": order.count_each((running / running[:, -1:])[:, None], levels[None])})


def _exact_spread(
    ordered: np.ndarray, levels: np.ndarray, ranks: np.ndarray, size: int, bootstrap: str
) -> np.ndarray:
    """The interquartile range (K, Q) that endless draws would give."""
    from scipy.special import betainc

    units = ordered.shape[1]
    first, by_value = np.arange(1, units), np.argsort(ordered)
    spread = np.empty((len(ordered), len(levels)))
    for q, (level, rank) in enumerate(zip(levels, ranks, strict=True)):
        # The chance that a draw picks one of the first so many units.
        if bootstrap == "units":
            within = betainc(rank, size + 1 - rank, first / units)
        else:
            within = betainc(units - first, first, 1 - level)
        chances = np.diff(within, prepend=0, append=1)[by_value].cumsum(1)
        for term, (values, chance) in enumerate(zip(ordered, chances, strict=True)):
            spread[term, q] = np.ptp(values[by_value[term, chance.searchsorted([0.25, 0.75])]])
    return spread


def _reordering(
    model: LeastSquares, fits: UnitFits, point: np.ndarray, ranking: np.ndarray
) -> Check:
    from scipy.special import ndtr

    assert fits.refitting is not None
    noise = np.empty(len(ranking))
    for group in fits.refitting.groups:
        noise[group.each["unit"]] = model.combination_errors(group.each | group.shared, point)
    gaps, noise = np.diff((point @ fits.values)[ranking]), noise[ranking]
    known = np.isfinite(noise[1:] + noise[:-1])
    if not known.any():
        return Check(
            "reordering", False, "With exact fits, noise that reorders the units cannot be seen."
        )
    apart = np.hypot(noise[1:], noise[:-1])[known]
    swapped = np.mean(ndtr(-gaps[known] / np.where(apart > 0, apart, 1)) * (apart > 0))
    message = f"Noise may have swapped about {swapped:.0%} of the pairs of neighbouring units."
    if swapped > 0.1:
        message += (
            " The method assumes that it reorders none, so its intervals and confidence sets "
            "cover less than they say. Use longer series (min_periods), or hq.quantiles."
        )
    return Check("reordering", swapped > 0.1, message)
