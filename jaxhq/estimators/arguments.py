"""Checks on the arguments that estimators share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhq.data.estimates import Estimates
from jaxhq.data.panel import Panel
from jaxhq.errors import InputError, check_choice, check_count, some
from jaxhq.estimators.resampling import Resampling
from jaxhq.limits import MAX_DRAWS, MAX_POINTS
from jaxhq.results.findings import DESIGNS

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)

Numbers = float | Sequence[float] | np.ndarray
Columns = str | Sequence[str] | None

_DESIGNS: dict[str | None, tuple[str, ...]] = {
    None: DESIGNS,
    "both": DESIGNS,
    "stochastic": DESIGNS[:1],
    "sqb": DESIGNS[:1],
    "deterministic": DESIGNS[1:],
    "cdqb": DESIGNS[1:],
}


def as_panel(model: Any, data: Any, unit: Columns, time: str | None) -> Panel:
    if isinstance(model, str):
        if data is None or unit is None:
            raise InputError(
                'A formula needs its data and the column of units, as in ("y ~ x", data, '
                'unit="firm", time="year").'
            )
        return Panel.from_frame(model, data, unit=unit, time=time)
    if isinstance(model, Estimates):
        raise InputError("This method needs raw data. Pass a formula or a Panel, not Estimates.")
    if not isinstance(model, Panel):
        raise InputError(
            f'The first argument must be a formula such as "y ~ x", or a Panel, not '
            f"{type(model).__name__}. For arrays, see hq.Panel.from_arrays."
        )
    refuse_data("A Panel", data, unit, time)
    return model


def refuse_data(model: str, data: Any, unit: Columns, time: str | None) -> None:
    if data is not None or unit is not None or time is not None:
        raise InputError(f"{model} holds its own data. Leave out data, unit and time.")


def check_points(name: str, points: Any) -> np.ndarray:
    """The finite numbers in `points`, sorted, each once."""
    try:
        given = np.asarray(points)
    except ValueError:  # ragged
        given = np.empty(0)
    if given.dtype.kind not in "iuf" or given.ndim > 1 or not given.size:
        raise InputError(f"{name} must be a number or a list of numbers, not {points!r:.80}.")
    if given.size > MAX_POINTS:
        raise InputError(f"{name} has {given.size:,} values. Give {MAX_POINTS:,} at most.")
    if given.dtype == np.float32:  # its 0.1 is 0.10000000149, which has another rank
        given = given.astype(str)
    values = np.unique(given.astype(np.float64))
    if not np.isfinite(values).all():
        raise InputError(f"{name} must be finite, not {some(values[~np.isfinite(values)])}.")
    return values


def check_tau(tau: Any) -> np.ndarray:
    levels = check_points("tau", tau)
    if len(outside := levels[(levels <= 0) | (levels >= 1)]):
        shown = ", ".join(f"{level:g}" for level in outside[:5])
        raise InputError(f"tau must lie between 0 and 1, not at {shown}. The median is 0.5.")
    return levels


def check_designs(design: str | None) -> tuple[str, ...]:
    design = design.lower() if isinstance(design, str) else design
    check_choice("design", design, _DESIGNS)
    return _DESIGNS[design]


def check_draws(draws: object) -> int:
    count = check_count("draws", draws, 0, MAX_DRAWS)
    if count == 1:
        raise InputError("One draw has no spread. Use draws=999, say.")
    return count


def check_resampling(resampling: object, draws: int) -> Resampling:
    if not isinstance(resampling, Resampling | None):
        raise InputError(f"resampling must be hq.Resampling(...), not {resampling!r}.")
    if not draws and resampling not in (None, Resampling()):
        raise InputError(
            "Plug-in standard errors (draws=0) take periods and units as independent. For "
            "dependent data use the bootstrap, with draws=999, say."
        )
    return resampling or Resampling()


def check_block(block: int, periods: float, otherwise: str = "") -> None:
    if block > max(periods / 2, 1):
        raise InputError(
            f"block={block} is more than half of a typical unit's {periods:.4g} periods, so the "
            f"draws would hardly differ. Use a shorter one{otherwise}."
        )
