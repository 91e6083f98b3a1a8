"""Quantiles of unit coefficients (Galvao, Hounyo and Lin)."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from jaxhq import threads
from jaxhq.advice import argument, spell
from jaxhq.api.arguments import (
    DECILES,
    Numbers,
    Terms,
    check_tau,
    model_groups,
    or_auto,
)
from jaxhq.api.preparation import Call, prepare
from jaxhq.api.report import Curves, by_design
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import ResamplingLike
from jaxhq.checks import shape
from jaxhq.data.columns import Columns, TableLike
from jaxhq.data.grouping import By
from jaxhq.data.panel import Estimates, Panel
from jaxhq.data.unit_columns import ByUnit
from jaxhq.engine.compute import Compute
from jaxhq.errors import InputError, check_choice
from jaxhq.first_step.fits import FirstStepLike
from jaxhq.kernels import order
from jaxhq.results.result import Result
from jaxhq.statistics.quantile_curve import QuantileCurve


@threads.owning_cores
def quantiles(
    model: str | Panel | Estimates,
    data: TableLike | None = None,
    *,
    unit: Columns | None = None,
    time: str | None = None,
    weights: str | None = None,
    min_periods: int | None = None,
    pooled: str | None = None,
    derived: Mapping[str, str] | None = None,
    cluster: ByUnit | None = None,
    unit_weights: ByUnit | None = None,
    by: By | None = None,
    terms: Terms = None,
    tau: Numbers = DECILES,
    design: str | None = None,
    draws: int = 999,
    seed: int = 0,
    method: str = "inverted_cdf",
    correction: str | None = None,
    first_step: FirstStepLike = "ols",
    resampling: ResamplingLike = None,
    auto: bool = False,
    compute: Compute | None = None,
) -> Result:
    """Quantiles across units of each unit's own coefficients, with bootstrap intervals.

    A function as `first_step` can name its outputs by an attribute, as in ``sharpe_ratio.names =
    ["Sharpe ratio"]``.

    Parameters
    ----------
    model : str, Panel or Estimates
        A formula such as ``"y ~ x1 + x2"``, which is fitted to each unit; a `Panel`; or unit
        estimates that were made elsewhere. ``"y ~ x | year + grade"`` adds fixed effects that all
        units share, and ``"y ~ w + [x ~ z]"`` instruments each unit's x by its z.
    data, unit, time
        With a formula: the long table, and its columns of units and periods.
    weights, min_periods, pooled
        With a formula: as for `Panel.from_frame`.
    derived : dict, optional
        Further terms, each a function of a unit's coefficients, such as
        ``{"long_run": "price / (1 - `lag(sales)`)"}``.
    cluster : str or Series, optional
        Draw whole clusters of units, whose errors may be correlated. It is a column that is
        constant within units, or a Series whose index holds the units.
    unit_weights : str or Series, optional
        How much each unit counts in the distribution, given likewise. A weight of 0 leaves it out.
    by : str or Series, optional
        Fit groups of units, or of periods, with joint draws; see the result's `differences`. It
        is a column that is constant within units or within periods, or a Series of groups whose
        index holds the units or the periods.
    terms : str or list of str, optional
        Report and check only these terms. Their numbers are those of the full call.
    tau : float or list of float
        The quantile levels, between 0 and 1. Results come sorted, each level once.
    design : {"stochastic", "deterministic"}, optional
        Whether the units are a sample, or the whole population. By default all that apply.
    draws : int
        Bootstrap draws. With 0, plug-in standard errors.
    seed : int
        The same seed gives the same bootstrap draws on every machine. The normal draws of time
        effects and of deconvolution are NumPy's, and so need the same version of it too.
    method : {"inverted_cdf", "hazen", "linear"}
        The quantile rule, as NumPy names it. The default is the ⌈Nτ⌉-th smallest estimate.
    correction : {"auto", "deconvolution", "jackknife", "analytic"}, optional
        Remove the bias from noise in the unit estimates, which matters at large N. ``"auto"``
        chooses from the data; the summary says what and why.
    first_step : {"ols", "sd", "autocorrelation"} or function
        What to estimate for each unit. A JAX function gets `y` (T,), `x` (T, K) and `weights`
        (T,), in which padding has weight 0, and returns a vector.
    resampling : "auto", Resampling or a dict of its fields, optional
        Blocks or common draws of periods, for dependent data. ``"auto"`` chooses from the
        residuals.
    auto : bool
        Take ``"auto"`` for whichever of `correction` and `resampling` is left as None.
    compute : Compute, optional
        How the job may use the machine.

    Examples
    --------
    >>> import numpy as np, jaxhq as hq
    >>> rng = np.random.default_rng(0)
    >>> panel = hq.Panel.from_arrays(rng.normal(size=(80, 1)) + rng.normal(size=(80, 60)))
    >>> fit = hq.quantiles(panel, tau=[0.25, 0.75], auto=True)
    >>> fit.diagnostics["chosen"]
    {'correction': None, 'resampling': {'block': 1, 'common': False}}
    """
    levels = check_tau(tau)
    check_choice("method", method, order.METHODS)
    call = Call(
        settings={"estimator": "quantiles", "tau": levels, "method": method},
        grouping=model_groups(
            model,
            data,
            unit,
            time,
            weights,
            min_periods,
            by,
            pooled=pooled,
            cluster=cluster,
            unit_weights=unit_weights,
        ),
        terms=terms,
        derived=derived,
        design=design,
        draws=draws,
        seed=seed,
        correction=or_auto(correction, auto),
        first_step=first_step,
        resampling=or_auto(resampling, auto),
        compute=compute,
    )
    return by_design(call.grouping, *prepare(call), partial(_curves, levels, method))


def _curves(levels: np.ndarray, method: str, job: Job) -> Curves:
    units = len(job.fits.units)
    checks = [shape.units_beyond_tau(units, levels), shape.gaps_or_bunching(job, levels)]
    if job.weighting is not None and job.weighting.weighted:
        if method != "inverted_cdf":
            raise InputError(
                f"{argument('method', given=method)} interpolates between units that count alike. "
                f"With {argument('unit_weights')}, use {spell({'method': 'inverted_cdf'})}."
            )
        checks = shape.at_weighted_quantiles(job, job.weighting, levels)
    return Curves(
        method="quantiles",
        title="Quantiles of unit coefficients",
        axis="tau",
        points=levels,
        statistic=QuantileCurve.among(units, levels, method),
        checks=checks,
    )
