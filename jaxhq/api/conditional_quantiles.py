"""Quantiles of unit coefficients given unit characteristics (Galvao, Hounyo and Lin, eq. 2.4)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxhq import threads
from jaxhq.advice import Check, argument
from jaxhq.api.arguments import (
    DECILES,
    Numbers,
    Terms,
    check_tau,
    model_groups,
    or_auto,
)
from jaxhq.api.preparation import Call, prepare
from jaxhq.api.report import facts, report, together
from jaxhq.bootstrap.job import Job, measure_signal, shared_shifts, with_shared_error
from jaxhq.bootstrap.resampling import ResamplingLike
from jaxhq.checks import bias, correlation, replication, shape
from jaxhq.checks.first_step import checks as step_checks
from jaxhq.checks.yardstick import longer_series
from jaxhq.corrections.correction import Correction
from jaxhq.data.columns import Columns, TableLike
from jaxhq.data.digest import digest
from jaxhq.data.grouping import By
from jaxhq.data.long_table import unit_characteristics
from jaxhq.data.panel import Estimates, Panel
from jaxhq.engine.compute import Compute
from jaxhq.errors import InputError, some
from jaxhq.first_step.fits import FirstStepLike
from jaxhq.quantreg.across_units import AcrossUnits
from jaxhq.quantreg.solver import NO_DRAWS, whiten
from jaxhq.results.findings import Findings, key_table
from jaxhq.results.result import Result, with_facts
from jaxhq.statistics.quantile_curve import QuantileCurve


@threads.owning_cores
def conditional_quantiles(
    model: str | Panel | Estimates,
    data: TableLike | None = None,
    *,
    given: str,
    characteristics: TableLike | None = None,
    unit: Columns | None = None,
    time: str | None = None,
    weights: str | None = None,
    min_periods: int | None = None,
    pooled: str | None = None,
    derived: Mapping[str, str] | None = None,
    by: By | None = None,
    terms: Terms = None,
    tau: Numbers = DECILES,
    draws: int = 999,
    seed: int = 0,
    first_step: FirstStepLike = "ols",
    resampling: ResamplingLike = None,
    auto: bool = False,
    compute: Compute | None = None,
) -> Result:
    """Which kind of unit has the large coefficients?

    A linear quantile regression of each term's unit estimates on characteristics that are
    constant within a unit, with a bootstrap of both units and periods.

    Parameters
    ----------
    given : str
        The right-hand side of a formula, such as ``"size + C(region)"``. It has an intercept.
    characteristics : DataFrame, optional
        A table by unit, where the characteristics are not in `data`. Units are named by its
        index, or by the same columns as in the panel. A unit that lacks one is left out and listed.
    model, data, unit, time, weights, min_periods, by, pooled, derived
        As for `quantiles`.
    terms, tau, draws, seed, first_step, resampling, auto, compute
        As for `quantiles`.

    Examples
    --------
    >>> import numpy as np, pandas as pd, jaxhq as hq
    >>> rng = np.random.default_rng(0)
    >>> firms = pd.DataFrame({"size": rng.normal(size=200)})
    >>> means = 2 * firms.to_numpy() + rng.normal(0, 0.2, (200, 1))
    >>> y = means + rng.normal(0, 0.2, (200, 50))
    >>> fit = hq.conditional_quantiles(
    ...     hq.Panel.from_arrays(y), given="size", characteristics=firms, tau=0.5, draws=0
    ... )
    >>> print(fit.params.loc[("size", 0.5), "Intercept"].round(1))
    2.0
    """
    levels = check_tau(tau)
    grouping = model_groups(model, data, unit, time, weights, min_periods, by, pooled=pooled)
    table = data if characteristics is None else characteristics
    design = _design(given, table, grouping.units)
    call = Call(
        regressions=len(levels),
        settings={
            "estimator": "conditional_quantiles",
            "tau": levels,
            "given": digest(design.to_numpy()),
        },
        grouping=grouping,
        terms=terms,
        derived=derived,
        design="stochastic",
        draws=draws,
        seed=seed,
        correction=None,
        first_step=first_step,
        resampling=or_auto(resampling, auto),
        compute=compute,
        lacking=design.index[design.isna().any(axis=1)],
        float32=False,
    )
    correction, jobs = prepare(call)
    regress = partial(_regress, given, design, levels, correction)
    fit = Result(together(grouping, grouping.each(regress, jobs)))
    known = {"kept": int(design.notna().all(axis=1).sum()), "of": len(design)}
    return with_facts(fit, characteristics=known)


def _regress(
    given: str, design: pd.DataFrame, levels: np.ndarray, correction: Correction, job: Job
) -> Findings:
    fits = job.fits
    whitened = whiten(design.reindex(fits.units).to_numpy())
    if whitened.fault >= 0:
        raise InputError(
            f"Among the {len(fits.units):,} units that can be fitted, "
            f"{design.columns[whitened.fault]!r} is constant or collinear with the characteristics "
            f"before it. Take it out of {argument('given', '`{}`')}."
        )

    regression = AcrossUnits(job.engine, fits.values, whitened, levels)
    estimate = regression.coefficients(regression.solutions).ravel()
    replicates, std_errors = np.empty((0, estimate.size)), None
    drawn = NO_DRAWS
    if job.draws:
        drawn = regression.bootstrap(job.refitting, job.draws)
        replicates = regression.coefficients(drawn.solutions).reshape(-1, estimate.size)
    else:
        std_errors = regression.sandwich_errors().ravel()
    if fits.pooled is not None:
        moves = regression.moves(fits.pooled).reshape(estimate.size, -1)
        replicates += shared_shifts(job.engine, moves, len(replicates))
        std_errors = None if std_errors is None else with_shared_error(std_errors, moves)

    # Noise spreads the units around their conditional centre, so the checks look at residuals.
    centred = replace(fits, values=regression.residuals)
    residuals = replace(
        job, fits=centred, signal=measure_signal(centred, job.dependence, job.scheme)
    )
    found = Findings(
        method="conditional_quantiles",
        title=f"Quantiles of unit coefficients given {given}: {fits.subject}",
        keys=key_table(term=fits.terms, characteristic=list(design.columns), tau=levels),
        estimate=estimate,
        replicates=replicates,
        tables=job.tables(),
        diagnostics=facts(correction, residuals, {}) | drawn.facts(),
        notes=(
            *job.reasons,
            "The units are taken as a sample. These intervals rest on simulation.",
            *job.scheme.notes(),
        ),
        std_error=std_errors,
    )
    return report(
        found, job.engine, [*step_checks(job), *_checks(residuals, levels), *drawn.checks]
    )


def _checks(job: Job, levels: np.ndarray) -> list[Check]:
    """Those of plain quantiles, on a job whose estimates are the regression's residuals."""
    units = len(job.fits.units)
    curve = QuantileCurve.among(units, levels, "linear")
    errors = curve.normal_errors(units, job.signal)
    if job.scheme.common:  # a common shock moves every quantile
        errors = np.sqrt(
            errors**2 + job.dependence.scores.shared[:, None] * job.signal.mean_squared_error
        )
    std_errors = {"stochastic": errors}
    advice = f"No correction supports this model; {longer_series(job.fits.lengths)} help."
    size = curve.bias_from_noise(curve.of_sorted(job.fits.ordered), job.signal)
    from_noise = bias.Bias(size, advice, subject="Bias from noise")
    return [
        bias.signal_share(job),
        replication.check(job, np.zeros(len(job.fits.terms))),
        *bias.off_centre(job, from_noise, std_errors),
        *bias.biased_units(job, curve.shift(job.signal), from_noise.size, std_errors, remedy=None),
        *correlation.across_units(job, curve.shift(job.signal), std_errors, before_common={}),
        *correlation.over_time(job, before_blocks={}, allowed_for=job.scheme.block_length > 1),
        *correlation.with_regressors(job),
        shape.units_beyond_tau(units, levels),
        *correlation.singular(job),
        *correlation.short_for_blocks(job),
    ]


def _design(given: str, table: TableLike | None, units: pd.Index) -> pd.DataFrame:
    """The characteristics of `units`, in their order, with NaN for those that have none."""
    if table is None:
        raise InputError(
            f"With a Panel or Estimates, pass {argument('characteristics', '{}=')}, a table by "
            "unit."
        )
    names = list(units.names)
    known = {*getattr(table, "column_names", getattr(table, "columns", ()))}
    known |= {*getattr(getattr(table, "index", None), "names", ())}
    named = None not in names and (known.issuperset(names) or not hasattr(table, "index"))
    design = unit_characteristics(given, table, names if named else None)
    if not units.isin(design.index).any():
        raise InputError(
            f"characteristics names none of the units: it has {some(design.index, 3)}, and "
            f"they are {some(units, 3)}. Index it by the units' labels."
        )
    return design.reindex(units)
