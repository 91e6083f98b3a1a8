"""Skill or luck: the units' t statistics beside where luck alone puts them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxhq import threads
from jaxhq.advice import argument
from jaxhq.api.arguments import (
    Numbers,
    Terms,
    check_null,
    check_tau,
    or_auto,
    panel_groups,
)
from jaxhq.api.preparation import Call, prepare
from jaxhq.api.report import facts, report
from jaxhq.bootstrap import wild
from jaxhq.bootstrap.imputed_errors import measure_leverage
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import ResamplingLike
from jaxhq.checks import correlation, each_unit, first_step, sign_flips
from jaxhq.data.columns import Columns, TableLike
from jaxhq.data.panel import Panel
from jaxhq.engine.compute import Compute
from jaxhq.errors import InputError, check_count
from jaxhq.kernels import order
from jaxhq.limits import MAX_DRAWS
from jaxhq.results.against_luck import LuckResult
from jaxhq.results.findings import Findings, key_table

LEAST_DRAWS = 19  # for a joint p-value of 0.05
FEWEST_BEYOND = 2  # units beyond the outermost default level


@threads.owning_cores
def luck(
    model: str | Panel,
    data: TableLike | None = None,
    *,
    unit: Columns | None = None,
    time: str | None = None,
    weights: str | None = None,
    min_periods: int | None = None,
    pooled: str | None = None,
    terms: Terms = None,
    tau: Numbers | None = None,
    null: float | str = 0,
    draws: int = 999,
    seed: int = 0,
    resampling: ResamplingLike = None,
    auto: bool = False,
    compute: Compute | None = None,
) -> LuckResult:
    """Are the best units better, or the worst worse, than luck alone would make them?

    It compares the quantiles of the units' robust t statistics with those of a wild bootstrap in
    which every unit's coefficient is at the null. Where the fit of the other terms distorts the
    residuals, it flips imputed errors in their place.

    Parameters
    ----------
    tau : float or list of float, optional
        The quantile levels. By default they reach as far into the tails as the units allow.
    null : float or "mean"
        The coefficient of a unit with no skill. ``"mean"`` tests that all units share one
        coefficient, whatever it is.
    resampling : "auto", Resampling or a dict of its fields, optional
        Blocks, for errors that are correlated over time. All units always share their signs, so
        common shocks are allowed for whatever `common` says.
    auto : bool
        Take ``"auto"`` for `resampling`, unless it is given.
    model, data, unit, time, weights, min_periods, pooled
        As for `quantiles`.
    terms, draws, seed, compute
        As for `quantiles`.

    Examples
    --------
    >>> import numpy as np, jaxhq as hq
    >>> rng = np.random.default_rng(0)
    >>> skill = 0.6 * (np.arange(200) < 20)
    >>> fit = hq.luck(hq.Panel.from_arrays(skill[:, None] + rng.normal(size=(200, 60))))
    >>> fit.joint_p_value.to_dict()
    {'Intercept': 0.001}
    """
    stated = None if tau is None else check_tau(tau)
    all_alike = isinstance(null, str) and null == "mean"
    null = null if all_alike else check_null(null, ', or "mean"')
    call = Call(
        settings={"estimator": "luck", "tau": stated, "null": null},
        grouping=panel_groups(model, data, unit, time, weights, min_periods, pooled=pooled),
        terms=terms,
        design=None,
        draws=check_count("draws", draws, LEAST_DRAWS, MAX_DRAWS),
        seed=seed,
        correction=None,
        first_step="ols",
        resampling=or_auto(resampling, auto),
        compute=compute,
        needs_t=True,
        always_common=True,
    )
    correction, (job,) = prepare(call)
    # The draws find standard errors from residuals alone, so the sample's must be found alike.
    assert job.fits.seen_errors is not None
    tables, fits = job.tables(), replace(job.fits, std_errors=job.fits.seen_errors)
    job = replace(job, fits=fits)
    levels = _into_the_tails(len(fits.units)) if stated is None else stated
    at = order.ranks(levels, len(fits.units), "inverted_cdf")

    if all_alike:
        hypothesis = wild.one_shared_coefficient(job)
    else:
        hypothesis = wild.Hypothesis(np.full(len(fits.terms), null))
    t = (fits.values - hypothesis.value[:, None]) / fits.std_errors
    if not np.isfinite(t).all():
        raise InputError(
            f"{argument('null', given=null)} is so far from the estimates that the test overflows."
        )
    estimate = np.asarray(order.pick(np.sort(t), at))
    leverage = measure_leverage(job)
    persistence, factors = wild.measure_widening(job, leverage)
    widening = factors if job.scheme.serial else np.ones_like(factors)
    replicates = wild.luck_quantiles(job, hypothesis, at, widening, leverage)

    t_table = pd.DataFrame(t.T, fits.units, pd.Index(fits.terms, name="term"))
    by_term = {"null_value": hypothesis.value, "shortfall": leverage.shortfall}
    found = Findings(
        method="luck",
        title=f"Units' t statistics against luck: {fits.subject}",
        keys=key_table(term=fits.terms, tau=levels),
        estimate=estimate.ravel(),
        replicates=replicates.reshape(job.draws, -1),
        tables=tables | {"unit_t_statistics": t_table},
        diagnostics=facts(correction, job, by_term) | {"null": null},
        notes=(*job.reasons, _scheme_note(job)),
    )
    by_luck = sign_flips.Luck(replicates.mean(0), replicates.std(0))
    checks = [
        sign_flips.over_time(job, by_luck, persistence, factors),
        sign_flips.skewed_errors(job, by_luck),
        *sign_flips.high_leverage(job, by_luck, leverage, estimate, replicates),
        *sign_flips.few_blocks(job, persistence),
        sign_flips.shocks_that_last(job, estimate, replicates, persistence),
        *each_unit.biased_units(job, removed=False),
        *first_step.checks(job),
        *correlation.with_regressors(job),
    ]
    return LuckResult(report(found, job.engine, checks))


def _into_the_tails(units: int) -> np.ndarray:
    """Round levels, out to the last that leaves a few units beyond it."""
    ladder = [round(step * 0.1**power, 12) for power in range(1, 10) for step in (2.5, 1, 0.5, 0.2)]
    allowed = [level for level in ladder if units * level >= FEWEST_BEYOND]
    usual = [0.25, 0.1, 0.05, *(round(0.1**power, 12) for power in range(2, 10))]
    lower = np.array([level for level in allowed if level in usual or level == min(allowed)])
    return np.unique(np.concatenate([lower, [0.5], (1 - lower).round(12)]))


def _scheme_note(job: Job) -> str:
    length = job.scheme.block_length
    each = "period" if length == 1 else f"block of {length} periods"
    return (
        f"To draw luck, the residuals of each {each} get one random sign, the same for all units."
    )
