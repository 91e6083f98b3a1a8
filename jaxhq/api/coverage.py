"""How a call fares on the user's own panel, with known coefficients planted in it."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from jaxhq import threads
from jaxhq.advice import argument, spell
from jaxhq.api.arguments import panel_groups
from jaxhq.api.distribution import distribution
from jaxhq.api.moments import moments
from jaxhq.api.preparation import workload_of
from jaxhq.api.quantiles import quantiles
from jaxhq.data.columns import Columns, TableLike
from jaxhq.data.contents import PanelData
from jaxhq.data.panel import Panel
from jaxhq.dependence.bias import UnitBias, lagged_outcomes
from jaxhq.dependence.measure import measure_dependence
from jaxhq.engine.compute import Compute
from jaxhq.engine.progress import progress_bar
from jaxhq.engine.run import Engine
from jaxhq.errors import (
    InferenceWarning,
    InputError,
    check_choice,
    check_count,
    nearest,
    some,
    warn,
)
from jaxhq.first_step.fits import fit_units
from jaxhq.first_step.linear import LeastSquares
from jaxhq.simulation.errors import disturbances_like, with_drift
from jaxhq.simulation.stacks import Stacks
from jaxhq.simulation.trials import Fit, run_trials, tally
from jaxhq.simulation.world import SHAPES, World, plant


@threads.owning_cores
def coverage(
    estimator: Callable[..., Fit],
    model: str | Panel,
    data: TableLike | None = None,
    *,
    unit: Columns | None = None,
    time: str | None = None,
    weights: str | None = None,
    min_periods: int | None = None,
    pooled: str | None = None,
    samples: int = 200,
    law: str = "normal",
    signal_share: float | None = None,
    seed: int = 0,
    compute: Compute | None = None,
    **options: object,
) -> pd.DataFrame:
    """Plant known coefficients on a panel, and report how often a call's 95% intervals hold them.

    Each sample keeps the panel's regressors and gaps. Its errors are the panel's residuals with
    random signs, and keep any common shocks and correlation over time, whatever the call assumes.
    They last as long as the two halves of the panel's periods show that its own do.

    Parameters
    ----------
    estimator : {hq.quantiles, hq.distribution, hq.moments}
        With least squares as its first step.
    model : str or Panel
        A formula or a `Panel`. No regressor may be a lag of the outcome.
    data, unit, time, weights, min_periods, pooled
        With a formula: as for `Panel.from_frame`.
    samples : int
        Calls of the estimator. With 200, a coverage near 0.95 has a standard error of 0.015.
    law : {"normal", "skewed", "heavy"}
        The shape of the planted coefficients: normal, gamma with skewness 1, or Student's t with
        5 degrees of freedom. Each term's mean is its median estimate in the real panel.
    signal_share : float, optional
        The coefficients' share of the variance of their estimates, between 0 and 1. By default
        the planted estimates have the interquartile range of the real ones.
    seed : int
        The same seed gives the same samples, whatever the estimator and its options, under one
        version of NumPy.
    compute : Compute, optional
        As for the estimator, without a checkpoint. The progress bar counts samples.
    **options
        For the estimator, such as `tau`, `correction` or `draws`. For `hq.distribution`, `at`
        defaults to the deciles of the planted distribution.

    Returns
    -------
    DataFrame
        The estimator's key columns, then `coverage`; the estimate's `bias` and root mean square
        error `rmse`; the interval's mean `width`; and `warned`, the share of calls that gave an
        `InferenceWarning`. Its `attrs` say what was planted.

    Examples
    --------
    >>> import numpy as np, jaxhq as hq
    >>> rng = np.random.default_rng(0)
    >>> panel = hq.Panel.from_arrays(rng.normal(size=(80, 1)) + rng.normal(size=(80, 60)))
    >>> table = hq.coverage(hq.quantiles, panel, samples=20, tau=0.5, draws=0)
    >>> list(table.columns)
    ['term', 'tau', 'design', 'coverage', 'bias', 'rmse', 'width', 'warned']
    >>> table.attrs["errors"]
    {'common': False, 'persistence': 0.0, 'block': 1}
    """
    samples, seed = check_count("samples", samples, 1), check_count("seed", seed, 0)
    check_choice("law", law, SHAPES)
    share, compute = _check_share(signal_share), _check_compute(compute)
    _check_call(estimator, options)
    grouping = panel_groups(model, data, unit, time, weights, min_periods, pooled=pooled)
    (panel,) = grouping.contents
    _refuse_lagged_outcome(panel)
    work = workload_of(grouping).first_step()
    engine = Engine(replace(compute, progress=False), seed, grouping.digest, {}, work=work)
    fits = fit_units(LeastSquares().read(panel, engine), engine.passes)
    dependence = measure_dependence(fits, thorough=True).completed(fits, serial=False)
    _warn_of_bias(fits.terms, dependence.bias)

    rng, units = np.random.default_rng(seed), Stacks(fits.linear_record.stacks())
    errors, lasting = disturbances_like(units, dependence.tests, rng), {}
    if dependence.serial:
        shown = dependence.replication
        errors = with_drift(errors, [own.serial for own in shown if own.serial])
        lasting["noise_factor"] = {t: own.factor for t, own in zip(panel.terms, shown, strict=True)}
    world = plant(units, errors, SHAPES[law], share, rng)
    if estimator is distribution and options.get("at") is None:
        options["at"] = _deciles(world)

    call = partial(estimator, compute=replace(compute, progress=False), **options)
    method = str(options.get("method", "inverted_cdf"))
    trials = []
    with progress_bar(samples, 0, compute.progress, unit="samples") as advance:
        for trial in run_trials(world, call, samples, seed, method):
            trials.append(trial)
            advance(len(trials))

    table = tally(trials).drop(columns="std_error")
    table.attrs = {
        "samples": samples,
        "seed": seed,
        "law": law,
        "planted": {term: _describe(world, term) for term in table["term"].unique()},
        "errors": {
            "common": errors.wild[0].common,
            "persistence": errors.wild[0].persistence,
            "block": errors.wild[0].block,
            **lasting,
        },
    }
    return table


def _deciles(world: World) -> dict[str, list[float]]:
    """Points that stay the same in every sample, as a grid over its own estimates would not."""
    return {
        term: [planted.quantile(tenth / 10) for tenth in range(1, 10)]
        for term, planted in world.distributions.items()
    }


def _describe(world: World, term: str) -> dict[str, float]:
    planted = world.distributions[term]
    return {"mean": planted.centre, "sd": planted.sd, "signal_share": world.signal_share(term)}


def _check_call(estimator: Callable[..., Fit], options: Mapping[str, object]) -> None:
    if not any(estimator is supported for supported in (quantiles, distribution, moments)):
        given = getattr(estimator, "__name__", None) or f"a {type(estimator).__name__}"
        raise InputError(
            f"coverage supports hq.quantiles, hq.distribution and hq.moments, not {given}. Pass "
            'the function first, as in hq.coverage(hq.quantiles, "y ~ x", data, unit="firm").'
        )
    known = inspect.signature(estimator).parameters
    for name in options:
        if name not in known:
            raise InputError(
                f"hq.{estimator.__name__} has no option {name!r}. {nearest(name, known)}"
            )
    if options.get("by") is not None:
        raise InputError("coverage has no groups. Leave out by, and run it on each group's rows.")
    for name in ("derived", "cluster", "unit_weights"):
        if options.get(name) is not None:
            raise InputError(
                "coverage plants the coefficients of independent units that count alike. Leave out "
                f"{argument(name)}, or simulate that design yourself."
            )
    if options.get("first_step", "ols") != "ols":
        raise InputError(
            "coverage plants regression coefficients, so it supports "
            f"{spell({'first_step': 'ols'})} only."
        )


def _check_share(share: object) -> float | None:
    if share is None:
        return None
    if not isinstance(share, Real) or not 0 < float(share) < 1:
        raise InputError(
            f"{argument('signal_share')} must lie between 0 and 1, not at {share!r}. Leave it out "
            "to take the panel's own."
        )
    return float(share)


def _check_compute(compute: object) -> Compute:
    if compute is None:
        return Compute()
    if not isinstance(compute, Compute):
        raise InputError(f"compute must be hq.Compute(...), not {compute!r}.")
    if compute.checkpoint is not None:
        raise InputError(
            "A checkpoint keeps the draws of one call, and coverage makes many. Leave it out; to "
            "split a long run, use several seeds."
        )
    return compute


def _refuse_lagged_outcome(panel: PanelData) -> None:
    """A lag is recognised by its values, up to 12 periods back."""
    if lagged := lagged_outcomes(panel):
        raise InputError(
            f"{lagged[0]!r} is made from past outcomes. Planting keeps the regressors as they are, "
            "which would hide the bias that such a term causes, so coverage supports "
            "exogenous regressors only. Drop the term, or simulate the dynamic model yourself."
        )


def _warn_of_bias(terms: tuple[str, ...], bias: UnitBias) -> None:
    biased = (bias.size != 0) & ~bias.doubtful
    if biased.any():
        warn(
            "The halves of the periods show a bias in the units' own estimates of "
            f"{some(np.array(terms, object)[biased])}, as where a regressor responds to "
            "past errors. Planting keeps the regressors as they are, so this coverage leaves that "
            "bias out. To include it, simulate the dynamic model yourself.",
            InferenceWarning,
        )
