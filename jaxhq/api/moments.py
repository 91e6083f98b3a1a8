"""The mean and the variance of unit coefficients."""

from collections.abc import Mapping

import numpy as np

from jaxhq.api.arguments import (
    Terms,
    model_groups,
    or_auto,
)
from jaxhq.api.preparation import Call, prepare
from jaxhq.api.report import Curves, by_design
from jaxhq.bootstrap.resampling import ResamplingLike
from jaxhq.data.columns import Columns, TableLike
from jaxhq.data.grouping import By
from jaxhq.data.panel import Estimates, Panel
from jaxhq.data.unit_columns import ByUnit
from jaxhq.engine.compute import Compute
from jaxhq.first_step.fits import FirstStepLike
from jaxhq.results.result import Result
from jaxhq.statistics.mean_and_variance import MeanAndVariance


def moments(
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
    design: str | None = None,
    draws: int = 999,
    seed: int = 0,
    correction: str | None = None,
    first_step: FirstStepLike = "ols",
    resampling: ResamplingLike = None,
    auto: bool = False,
    compute: Compute | None = None,
) -> Result:
    """The mean and the variance (over N - 1) of the coefficients across units, with intervals.

    Parameters
    ----------
    model, data, unit, time, weights, min_periods, by, pooled, derived, cluster, unit_weights
        As for `quantiles`.
    terms, design, draws, seed, correction, first_step, resampling, auto, compute
        As for `quantiles`.

    Examples
    --------
    >>> import jaxhq as hq
    >>> estimates = hq.Estimates([1, 2, 3, 4, 5], [0.5] * 5, names=["slope"])
    >>> hq.moments(estimates, correction="analytic", draws=0).params["slope"].to_dict()
    {'mean': 3.0, 'variance': 2.25}
    """
    call = Call(
        settings={"estimator": "moments"},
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
        of_variance=True,
    )
    curves = Curves(
        method="moments",
        title="Moments of unit coefficients",
        axis="moment",
        points=np.array(["mean", "variance"], object),
        statistic=MeanAndVariance(),
        checks=[],
        needs_signal=False,  # the variance is the very test of whether there is any
    )
    return by_design(call.grouping, *prepare(call), lambda job: curves)
