"""Which units: each one's coefficient, with the deconvolved distribution as its prior."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq import threads
from jaxhq.advice import Check
from jaxhq.api.arguments import Terms, check_null, model_groups, or_auto
from jaxhq.api.preparation import Call, prepare
from jaxhq.api.report import facts, report
from jaxhq.bootstrap.job import Job
from jaxhq.bootstrap.resampling import ResamplingLike
from jaxhq.checks import correlation, each_unit, first_step, replication, shape, weighting
from jaxhq.corrections.correction import Correction
from jaxhq.corrections.deconvolution import each_term, fuller_scheme, noise_notes, unit_noise
from jaxhq.data.columns import Columns, TableLike
from jaxhq.data.panel import Estimates, Panel
from jaxhq.data.unit_columns import ByUnit
from jaxhq.deconvolution import UnitNoise, fit_distribution
from jaxhq.deconvolution.posterior import SHAPE_GRID, UnitPosteriors
from jaxhq.engine.compute import Compute
from jaxhq.results.findings import Findings
from jaxhq.results.shrunk_units import ShrinkResult
from jaxhq.statistics.false_discoveries import null_share, q_values


class _Term(NamedTuple):
    noise: UnitNoise
    posteriors: UnitPosteriors
    converged: bool


@threads.owning_cores
def shrink(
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
    terms: Terms = None,
    null: float = 0,
    draws: int = 999,
    seed: int = 0,
    resampling: ResamplingLike = None,
    auto: bool = False,
    compute: Compute | None = None,
) -> ShrinkResult:
    """Each unit's coefficient, shrunk by what all the others show, and which units stand out.

    The estimates are posterior means under the deconvolved distribution of the true
    coefficients. The intervals cover on average over units, and not for each one.

    Parameters
    ----------
    null : float
        The value against which `false_sign` and `q_value` are taken.
    resampling : "auto", Resampling or a dict of its fields, optional
        Which dependence to allow for, as under deconvolution.
    draws, seed
        Nothing is drawn, so they change no number. They let one set of options serve every call.
    auto : bool
        Take ``"auto"`` for `resampling`, unless it is given.
    model, data, unit, time, weights, min_periods, pooled, derived, cluster
        As for `quantiles`.
    terms, compute
        As for `quantiles`.

    Examples
    --------
    >>> import numpy as np, jaxhq as hq
    >>> rng = np.random.default_rng(0)
    >>> truth = rng.normal(size=2000)
    >>> fit = hq.shrink(hq.Estimates(truth + rng.normal(size=2000), np.ones(2000)))
    >>> print(np.mean((fit.tidy()["estimate"] - truth) ** 2).round(1))  # the raw error is 1
    0.5
    """
    null = check_null(null, " (for the average unit, 0 with center() of the outcome and controls)")
    call = Call(
        settings={"estimator": "shrink", "null": null},
        grouping=model_groups(
            model, data, unit, time, weights, min_periods, pooled=pooled, cluster=cluster
        ),
        terms=terms,
        derived=derived,
        design="deterministic",
        draws=draws,
        seed=seed,
        correction="deconvolution",
        first_step="ols",
        resampling=or_auto(resampling, auto),
        compute=compute,
        float32=False,
        needs_t=True,
    )
    correction, (job,) = prepare(call)
    fits, passes = job.fits, job.fits.passes
    shrunk = _shrink_terms(job, common=job.scheme.common, serial=job.scheme.serial)
    posteriors = [term.posteriors for term in shrunk]

    below = np.concatenate([own.probability_below(null, passes) for own in posteriors])
    p_values = np.array(
        [term.noise.p_values(own - null) for term, own in zip(shrunk, fits.values, strict=True)]
    )
    shares = np.array([null_share(own, passes) for own in p_values])
    evidence = {
        "false_sign": np.minimum(below, 1 - below),
        "q_value": np.concatenate(
            [q_values(own, share, passes) for own, share in zip(p_values, shares, strict=True)]
        ),
    }

    names, labels = pd.Index(fits.terms, name="term"), fits.units.to_flat_index()
    places = np.tile(np.arange(len(labels)), len(names))
    notes = [*job.reasons, *job.scheme.allowances(), *noise_notes(job)]
    if job.weighting is not None:
        notes.append(
            "The error in the prior is clustered. Each unit is shrunk towards all the others, and "
            "not towards its own cluster."
        )
    if job.engine.checkpoint:
        job.engine.remark("Shrinking refits nothing, so it writes no checkpoint.")
    found = Findings(
        method="shrink",
        title=f"Shrunk unit coefficients: {fits.subject}",
        keys=pd.DataFrame({"term": names.repeat(len(labels)), "unit": labels[places]}),
        estimate=np.concatenate([own.means for own in posteriors]),
        replicates=np.empty((0, len(places))),
        tables={
            **job.tables(),
            "unit_p_values": pd.DataFrame(p_values.T, fits.units, names),
            "evidence": pd.DataFrame(evidence),
            **_shape_tables(posteriors),
        },
        diagnostics=facts(correction, job, {"null_share": shares}) | {"null": null},
        notes=tuple(notes),
        std_error=np.concatenate([own.sds for own in posteriors]),
    )
    return ShrinkResult(report(found, job.engine, _checks(correction, job, shrunk)))


def _shrink_terms(job: Job, *, common: bool, serial: bool) -> list[_Term]:
    terms = []
    for place in each_term(job):
        noise = unit_noise(job, place, common=common, serial=serial)
        fitted = fit_distribution(job.fits.values[place], noise, job.weighting)
        terms.append(_Term(noise, fitted.unit_posteriors(), fitted.converged))
    return terms


def _shape_tables(posteriors: list[UnitPosteriors]) -> dict[str, pd.DataFrame]:
    """What gives the intervals at any level: all terms' shapes, and each unit's row among them."""
    starts = np.cumsum([0, *(len(own.shapes) for own in posteriors[:-1])])
    rows = [start + own.bins for start, own in zip(starts, posteriors, strict=True)]
    return {
        "shapes": pd.DataFrame(
            np.concatenate([own.shapes for own in posteriors]), columns=SHAPE_GRID
        ),
        "unit_shapes": pd.DataFrame({"row": np.concatenate(rows).astype(np.int32)}),
    }


def _checks(correction: Correction, job: Job, shrunk: list[_Term]) -> list[Check]:
    converged = [term.converged for term in shrunk]
    typical = np.array([[np.median(term.posteriors.sds)] for term in shrunk])
    removed, remedy = correction.noise_removed(job), job.scheme.remedy(block="auto")
    return [
        replication.check(job, removed, corrected=True, remedy=remedy),
        *first_step.checks(job),
        *first_step.curved_terms(job, np.ones((1, 1)), {"": typical}),
        *_dependence_left_out(job, shrunk),
        *weighting.too_few(job),
        *each_unit.discoveries_under_shocks(job),
        *each_unit.biased_units(job, removed=True),
        *correlation.with_regressors(job),
        *shape.not_converged(job, converged),
    ]


def _dependence_left_out(job: Job, shrunk: list[_Term]) -> list[Check]:
    """Shrink again under the dependence that the residuals show, if the scheme leaves some out."""
    if (fuller := fuller_scheme(job)) is None:
        return []
    common, serial = fuller.common, fuller.serial

    def arrays(terms: list[_Term]) -> each_unit.Shrunk:
        return each_unit.Shrunk(
            noise=np.array([term.noise.std_errors for term in terms]),
            means=np.array([term.posteriors.means for term in terms]),
            posterior=np.array([term.posteriors.sds for term in terms]),
        )

    other = arrays(_shrink_terms(job, common=common, serial=serial))
    return [each_unit.left_out(job, arrays(shrunk), other, common=common, serial=serial)]
