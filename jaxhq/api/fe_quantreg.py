"""Quantile regression with unit fixed effects (Kato, Galvao and Montes-Rojas)."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq import threads
from jaxhq.advice import Remedy, argument, spell, with_draws
from jaxhq.api.arguments import (
    DECILES,
    Numbers,
    Terms,
    check_draws,
    check_tau,
    check_terms,
    panel_groups,
)
from jaxhq.api.preparation import group_engines, group_settings, workload_of
from jaxhq.api.report import report, together
from jaxhq.bootstrap.resampling import (
    Resampling,
    ResamplingLike,
    Scheme,
    check_block,
    check_plug_in,
    check_resampling,
)
from jaxhq.checks import neighbours
from jaxhq.corrections.correction import JACKKNIFE
from jaxhq.data.columns import Columns, TableLike
from jaxhq.data.contents import PanelData
from jaxhq.data.grouping import By
from jaxhq.data.panel import Panel
from jaxhq.engine.compute import Compute
from jaxhq.engine.run import Engine
from jaxhq.engine.workload import quantile_regressions
from jaxhq.errors import InputError, check_choice
from jaxhq.first_step.fits import announce
from jaxhq.quantreg.fixed_effects import Within, WithinFit, half_panels, within_units
from jaxhq.quantreg.panel_draws import bootstrap_panel, require_room
from jaxhq.quantreg.solver import NO_DRAWS, Drawn
from jaxhq.results.findings import Findings, key_table
from jaxhq.results.result import FixedEffectsResult

_DRAWN = {
    "units": "whole units",
    "time": "periods within each unit",
    "both": "units, and then periods within each copy",
}


class _Asked(NamedTuple):
    """The call's own arguments, which are the same for every group."""

    terms: Terms
    levels: np.ndarray  # (Q,)
    bootstrap: str
    scheme: Scheme
    draws: int
    correction: str | None

    def plan(self) -> dict[str, object]:
        """For the checkpoint and the diagnostics."""
        scheme = {"block": self.scheme.block_length, "common": self.scheme.common}
        return {"bootstrap": self.bootstrap, **scheme, "correction": self.correction}


@threads.owning_cores
def fe_quantreg(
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
    bootstrap: str = "units",
    draws: int = 999,
    seed: int = 0,
    correction: str | None = None,
    resampling: ResamplingLike = None,
    compute: Compute | None = None,
) -> FixedEffectsResult:
    """Quantile regression with an effect for each unit and slopes that all units share.

    Here τ is a quantile of the outcome, not of the coefficients. The effects take the place of
    the intercept. The default interval is the percentile one.

    Parameters
    ----------
    bootstrap : {"units", "time", "both"}
        What is resampled. With ``"both"``, each copy of a unit draws its own periods.
    correction : {"jackknife"}, optional
        Remove the bias of order 1/T, which matters where N is large beside T: twice the estimate,
        less the mean of those from each half of the units' periods. It draws whole units.
    resampling : Resampling, optional
        Blocks of a stated length, or common draws, where periods are resampled.
    model, data, unit, time, weights, min_periods, by
        As for `quantiles`.
    terms, tau, draws, seed, compute
        As for `quantiles`.

    Examples
    --------
    >>> import numpy as np, jaxhq as hq
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(20, 50, 1))
    >>> y = rng.normal(size=(20, 1)) + 2 * x[..., 0] + rng.normal(0, 0.1, (20, 50))
    >>> fit = hq.fe_quantreg(hq.Panel.from_arrays(y, x), tau=0.5, draws=0)
    >>> print(fit.params.round(1).iloc[0, 0], fit.effects.shape)
    2.0 (20, 1)
    """
    levels, draws = check_tau(tau), check_draws(draws)
    check_choice("bootstrap", bootstrap, _DRAWN)
    scheme = _scheme(check_resampling(resampling), bootstrap, draws)
    _check_correction(correction, bootstrap, draws)
    asked = _Asked(terms, levels, bootstrap, scheme, draws, correction)
    grouping = panel_groups(model, data, unit, time, weights, min_periods, by)
    settings = {"estimator": "fe_quantreg", "tau": levels, "draws": draws}
    settings |= asked.plan() | group_settings(grouping)
    # A draw leaves out a third of the units or rows, starts at the estimate, and may pool rows.
    size, solves = workload_of(grouping), len(levels) * (1 + draws / 4)
    work = quantile_regressions(solves, size.rows, size.terms)
    engine = Engine(compute, seed, grouping.digest, settings, work=work)

    def lay_out(panel: PanelData) -> list[Within]:
        """The whole panel, followed by any halves."""
        if correction is None:
            return [within_units(panel, engine.backend)]
        whole = within_units(replace(panel, min_periods=max(panel.min_periods, 2)), engine.backend)
        return [whole, *half_panels(panel, whole, engine.backend)]

    panels = grouping.on_shared_units(lay_out, lambda own: own[0].kept)
    grouping.each(lambda own: require_room(engine, own[0], levels, draws), panels)
    engines = group_engines(engine, grouping, common=scheme.common)
    groups = grouping.each(partial(_regress, asked), engines, panels)
    return FixedEffectsResult(together(grouping, groups))


def _regress(asked: _Asked, engine: Engine, panels: list[Within]) -> Findings:
    rows, levels = panels[0], asked.levels
    announce(rows.dropped, len(rows.units))
    places = check_terms(asked.terms, rows.terms)
    periods = rows.sizes["rows"] / len(rows.units)
    check_block(asked.scheme.block_length, periods)

    fits = [panel.fit(engine, levels) for panel in panels]
    fit, slopes = fits[0], _combine(panels, [own.slopes() for own in fits])[places].ravel()
    replicates, std_errors, drawn = np.empty((0, slopes.size)), None, NO_DRAWS
    notes = []
    if asked.draws:
        drawn = _draw(asked, engine, fits)
        replicates = drawn.solutions[:, places].reshape(-1, slopes.size)
        notes.append(f"The bootstrap draws {_DRAWN[asked.bootstrap]}.")
    else:
        std_errors = fit.sandwich_errors()[places].ravel()
    if asked.correction is None:
        bias = neighbours.incidental_parameters(len(rows.units), periods, _remedy(asked))
    else:
        lengths = np.concatenate([members.lengths for members in rows.members])
        bias = neighbours.left_by_jackknife(lengths, levels)
        notes.append(
            "The slopes are corrected by the half-panel jackknife. The effects and the objective "
            "are those of the plain fit."
        )

    by_tau, no_columns = pd.Index(levels, name="tau"), pd.DataFrame(index=rows.units)
    found = Findings(
        method="fe_quantreg",
        title=f"Fixed-effects quantile regression: {rows.subject}",
        keys=key_table(term=[rows.terms[place] for place in places], tau=levels),
        estimate=slopes,
        replicates=replicates,
        tables={
            "effects": pd.DataFrame(fit.effects(), rows.units, by_tau),
            "objective": pd.DataFrame({"objective": fit.objective()}, by_tau),
            "dropped": rows.dropped,
            "unit_estimates": no_columns,
            "unit_std_errors": no_columns,
        },
        diagnostics={**rows.sizes, **asked.plan(), **drawn.facts()},
        notes=tuple(notes),
        std_error=std_errors,
        interval="percentile",
    )
    ties = neighbours.tied_outcomes(fit.tied_shares(), levels)
    meaning = "tau is a quantile of the outcome, given the regressors and the unit's effect."
    return report(found, engine, [bias, *ties, *drawn.checks], [meaning])


def _combine(panels: list[Within], slopes: list[np.ndarray]) -> np.ndarray:
    """The whole panel's slopes, less their bias if there are halves (Dhaene and Jochmans, 2015)."""
    if len(panels) == 1:
        return slopes[0]
    whole, first, second = slopes
    share = panels[1].sizes["rows"] / panels[0].sizes["rows"]
    return 2 * whole - share * first - (1 - share) * second


def _draw(asked: _Asked, engine: Engine, fits: list[WithinFit]) -> Drawn:
    """With the slopes (B, K, Q) for solutions. A draw takes the same units in each of `fits`."""
    names = ("rows", "rows of the first half", "rows of the second half")
    each = [
        bootstrap_panel(engine, fit, asked.bootstrap, asked.scheme, asked.draws, name)
        for fit, name in zip(fits, names, strict=False)
    ]
    unsolved = sorted({draw for drawn in each for draw in drawn.unsolved})
    solved = np.setdiff1d(np.arange(asked.draws), unsolved)
    slopes = [fit.rows.slopes(drawn.among(solved)) for fit, drawn in zip(fits, each, strict=True)]
    worst = max(each, key=lambda drawn: len(drawn.unsolved))
    return Drawn(_combine([fit.rows for fit in fits], slopes), worst.checks, unsolved)


def _remedy(asked: _Asked) -> Remedy:
    """The jackknife, with whatever else must change for it."""
    remedy = dict(JACKKNIFE)
    if asked.bootstrap != "units":
        remedy["bootstrap"] = "units"
    if asked.scheme.dependent:
        remedy["resampling"] = None
    return with_draws(remedy, asked.draws)


def _check_correction(correction: str | None, bootstrap: str, draws: int) -> None:
    if correction is None:
        return
    if correction != JACKKNIFE["correction"]:
        raise InputError(f"fe_quantreg supports only {spell(JACKKNIFE)}, not {correction!r}.")
    if bootstrap != "units" or not draws:
        raise InputError(
            "The jackknife's intervals come from draws of whole units, which keep their two halves "
            f"together. Use {spell({'bootstrap': 'units', 'draws': 999})}, the defaults."
        )


def _scheme(resampling: Resampling | None, bootstrap: str, draws: int) -> Scheme:
    if resampling is None:
        raise InputError(
            f"fe_quantreg does not support {spell({'resampling': 'auto'})}. Leave it out: the "
            f"default, {spell({'bootstrap': 'units'})}, allows for any dependence over time."
        )
    check_plug_in(resampling, draws)
    if resampling.block == "auto" or (bootstrap == "units" and resampling != Resampling()):
        raise InputError(
            f'Here resampling needs {spell({"bootstrap": "time"})} or "both", and a number for '
            f"{argument('block')}. {spell({'bootstrap': 'units'})} allows for any dependence over "
            "time without it."
        )
    return Scheme(int(resampling.block), bool(resampling.common))
