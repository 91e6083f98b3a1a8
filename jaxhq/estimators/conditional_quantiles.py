"""Quantiles of unit coefficients given unit characteristics (Galvao, Hounyo and Lin, eq. 2.4)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxhq.data.characteristics import unit_characteristics
from jaxhq.data.digest import digest
from jaxhq.data.estimates import Estimates
from jaxhq.engine.compute import Compute
from jaxhq.engine.task import Draw, DrawStep, Task
from jaxhq.errors import InputError, some
from jaxhq.estimators import arguments, by_design, checks, quantile_regression
from jaxhq.estimators.arguments import DECILES, Columns, Numbers
from jaxhq.estimators.job import FirstStep, prepare
from jaxhq.estimators.noise import measure_noise
from jaxhq.estimators.report import Check, report
from jaxhq.estimators.resampling import Resampling
from jaxhq.kernels import interior_point, weights
from jaxhq.kernels.interior_point import Part
from jaxhq.kernels.periods import Stream
from jaxhq.results.findings import Findings, key_table
from jaxhq.results.result import Result


def conditional_quantiles(
    model: Any,
    data: Any = None,
    *,
    given: str,
    characteristics: Any = None,
    unit: Columns = None,
    time: str | None = None,
    tau: Numbers = DECILES,
    draws: int = 999,
    seed: int = 0,
    first_step: FirstStep = "ols",
    resampling: Resampling | None = None,
    compute: Compute | None = None,
) -> Result:
    """Which kind of unit has the large coefficients?

    A linear quantile regression of each term's unit estimates on characteristics that are
    constant within a unit, with the SQB bootstrap.

    Parameters
    ----------
    given : str
        The right-hand side of a formula, such as ``"size + C(region)"``. It has an intercept.
    characteristics : DataFrame, optional
        A table by unit, where the characteristics are not in `data`. Units are named by its
        index, or by the same columns as in the panel. A unit that lacks one is left out and listed.
    model, data, unit, time, tau, draws, seed, first_step, resampling, compute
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
    levels = arguments.check_tau(tau)
    source: Any = (model, data, unit, time)
    if not isinstance(model, Estimates):
        source = (arguments.as_panel(*source), None, None, None)
    table = _design(given, data if characteristics is None else characteristics, source[0]._units)
    lacking = table.isna().any(axis=1).to_numpy()
    own = {"estimator": "conditional_quantiles", "tau": levels, "given": digest(table.to_numpy())}
    options = ("stochastic", draws, seed, None, first_step, resampling, compute)
    job = prepare(own, source, *options, lacking, float32=False)
    fits, engine = job.fits, job.engine
    x, back, fault = quantile_regression.whiten(table.to_numpy()[fits.kept])
    if fault >= 0:
        raise InputError(
            f"Among the {len(x):,} units that can be fitted, {table.columns[fault]!r} is constant "
            "or collinear with the characteristics before it. Take it out of `given`."
        )

    # The solver starts from least squares, and works on residuals of order one.
    centre = fits.values @ x / len(x)  # (M, C)
    fitted = centre @ x.T
    scale = np.array([[quantile_regression.typical_size(row)] for row in fits.values - fitted])
    problem = (np.ascontiguousarray(x.T)[..., None], fitted, scale, levels)
    solutions, converged = engine.call(_estimate, fits.values, problem)
    quantile_regression.require_convergence(converged, levels)

    def coefficients(found: np.ndarray) -> np.ndarray:
        """(..., M, C, Q) from the solver's (..., M, Q, C)."""
        return ((centre[:, None] + scale[..., None] * found) @ back.T).swapaxes(-1, -2)

    def task(attempt: int) -> Task:
        inputs = (None if fits.refitting else fits.values, problem, np.int32(attempt))
        scratch = quantile_regression.solver_bytes([problem[0].shape]) + 2 * fits.values.nbytes
        return Task([DrawStep(_one_draw, inputs)], scratch, solutions.nbytes + 2, fits.refitting)

    estimate = coefficients(solutions)
    unsolved: list[Check] = []
    if job.draws:
        drawn, unsolved = quantile_regression.bootstrap(engine, task, job.draws)
        replicates = coefficients(drawn)
    else:
        replicates, std_errors = np.empty((0, *estimate.shape)), np.empty(estimate.shape)
        for m, q in np.ndindex(solutions.shape[:2]):
            residuals = fits.values[m] - fitted[m] - scale[m] * (x @ solutions[m, q])
            std_errors[m, :, q] = quantile_regression.sandwich_errors(
                x, residuals, levels[q], back, None
            )

    # Noise spreads the units around their conditional centre, and so moves each curve's level.
    noise = measure_noise(job, values=fits.values - fitted)
    plain = np.quantile(fits.values - fitted, levels, axis=1).T
    level_errors = noise.quantile_errors(levels, len(x))
    exposure = checks.Exposure(
        {"stochastic": level_errors}, noise.quantile_bias(plain), np.ones_like(plain)
    )
    found_checks = [
        checks.signal(job, noise),
        checks.bias(
            job, exposure, "No correction serves this model; longer series help (min_periods)."
        ),
        *checks.across_units(job, noise, exposure),
        *checks.over_time(job, noise),
        checks.tails(len(x) * min(levels[0], 1 - levels[-1]), "tau"),
        *checks.resamples(job, noise),
        *unsolved,
    ]
    found = Findings(
        "conditional_quantiles",
        f"Quantiles of unit coefficients given {given}: {fits.subject}",
        key_table(term=fits.terms, characteristic=list(table.columns), tau=levels),
        estimate.ravel(),
        replicates.reshape(-1, estimate.size),
        fits.tables(),
        fits.sizes | by_design.facts(job, noise),
        (
            "The units are taken as a sample. These intervals rest on simulation.",
            *by_design.notes(job),
        ),
        None if job.draws else std_errors.ravel(),
    )
    return Result(report(found, engine, found_checks))


def _design(given: str, table: Any, units: pd.Index) -> pd.DataFrame:
    """The characteristics of `units`, in their order, with NaN for those that have none."""
    if table is None:
        raise InputError("With a Panel or Estimates, pass characteristics=, a table by unit.")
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


def _solve_all(values: Array, problem: Any, counts: Array, tolerance: float) -> tuple[Array, Array]:
    """Solutions (M, Q, C) for unit estimates (M, N), and which converged (M, Q)."""
    x, fitted, scale, levels = problem

    def each_level(y: Array) -> Any:
        part = Part(y[:, None], x, counts[:, None])
        return lax.map(lambda level: interior_point.solve([part], level, False, tolerance), levels)

    found = lax.map(each_level, (values - fitted) / scale)
    return found.slopes, found.converged


def _estimate(values: Array, problem: Any) -> tuple[Array, Array]:
    ones = jnp.ones(values.shape[1])
    return _solve_all(values, problem, ones, quantile_regression.ESTIMATE_TOLERANCE)


def _one_draw(draw: Draw, inputs: Any) -> dict[str, Array]:
    own, problem, attempt = inputs
    values = draw.values if own is None else own
    counts = weights.unit_counts(
        Stream(draw.key, draw.number[None], attempt, None), values.shape[1]
    ).astype(float)
    solutions, converged = _solve_all(
        values, problem, counts, quantile_regression.REPLICATE_TOLERANCE
    )
    identified = interior_point.identified(
        [Part(counts[:, None], problem[0], counts[:, None])], False
    )
    return {"solutions": solutions, "converged": converged.all(), "identified": identified}
