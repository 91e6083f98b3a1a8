"""Quantiles of unit coefficients (Galvao, Hounyo and Lin)."""

from typing import Any

import numpy as np

from jaxhq.engine.compute import Compute
from jaxhq.engine.run import Engine
from jaxhq.errors import check_choice
from jaxhq.estimators import arguments
from jaxhq.estimators.arguments import DECILES, Columns, Numbers
from jaxhq.estimators.first_step import fit_units
from jaxhq.estimators.quantile_bootstraps import bootstrap_quantiles
from jaxhq.estimators.unit_ols import LeastSquares
from jaxhq.kernels import order
from jaxhq.results.findings import Findings, key_table
from jaxhq.results.result import Result


def quantiles(
    model: Any,
    data: Any = None,
    *,
    unit: Columns = None,
    time: str | None = None,
    tau: Numbers = DECILES,
    design: str | None = None,
    draws: int = 999,
    seed: int = 0,
    method: str = "inverted_cdf",
    compute: Compute | None = None,
) -> Result:
    """Quantiles across units of each unit's own coefficients, with bootstrap intervals.

    Parameters
    ----------
    model : str or Panel
        A formula such as ``"y ~ x1 + x2"``, which is fitted to each unit, or a `Panel`.
    data, unit, time
        With a formula: the long table, and its columns of units and periods.
    tau : float or list of float
        The quantile levels, between 0 and 1. Results come sorted, each level once.
    design : {"stochastic", "deterministic"}, optional
        Whether the units are a sample (SQB) or the whole population (CDQB). By default both.
    draws : int
        Bootstrap draws.
    seed : int
        The same seed gives the same draws on every machine.
    method : {"inverted_cdf", "hazen", "linear"}
        The quantile rule, as NumPy names it. The default is the ⌈Nτ⌉-th smallest estimate.
    compute : Compute, optional
        How the job may use the machine.

    Examples
    --------
    >>> import numpy as np, jaxhq as hq
    >>> rng = np.random.default_rng(0)
    >>> panel = hq.Panel.from_arrays(rng.normal(size=(80, 1)) + rng.normal(size=(80, 60)))
    >>> hq.quantiles(panel, tau=[0.25, 0.75]).params.shape
    (2, 1)
    """
    levels, designs = arguments.check_tau(tau), arguments.check_designs(design)
    draws = arguments.check_draws(draws)
    check_choice("method", method, order.METHODS)
    engine = Engine(compute, seed)
    panel = arguments.as_panel(model, data, unit, time)
    fits = fit_units(panel, LeastSquares(panel, engine.dtype, False))
    at = order.ranks(levels, len(fits.units), method)
    estimate = order.pick(np.sort(fits.values), at)
    replicates = bootstrap_quantiles(engine, fits, at, estimate, method, designs, draws)
    return Result(
        Findings(
            "quantiles",
            f"Quantiles of unit coefficients: {fits.subject}",
            key_table(term=fits.terms, tau=levels, design=designs),
            np.repeat(estimate, len(designs)),
            np.stack([replicates[design] for design in designs], -1).reshape(draws, -1),
            fits.tables(),
            fits.sizes | {"draws": draws} | engine.describe(),
        )
    )
