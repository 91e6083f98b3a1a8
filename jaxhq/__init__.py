"""How does an effect vary across the units of a panel?

Fit a regression for each unit, take quantiles of the coefficients across units, and bootstrap
their intervals. Only the names here are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from jaxhq import forking as forking  # it must be watching before any fork
from jaxhq.errors import DataWarning, InferenceWarning, InputError

if TYPE_CHECKING:
    from jaxhq.api.conditional_quantiles import conditional_quantiles
    from jaxhq.api.coverage import coverage
    from jaxhq.api.distribution import distribution
    from jaxhq.api.fe_quantreg import fe_quantreg
    from jaxhq.api.luck import luck
    from jaxhq.api.moments import moments
    from jaxhq.api.quantiles import quantiles
    from jaxhq.api.rank_coefficients import rank_coefficients
    from jaxhq.api.shrink import shrink
    from jaxhq.bootstrap.resampling import Resampling
    from jaxhq.data.panel import Estimates, Panel
    from jaxhq.engine.compute import Compute
    from jaxhq.io.reader import read
    from jaxhq.results.loading import load
    from jaxhq.results.side_by_side import table

__version__ = "0.1.0"
__all__ = [
    "Compute",
    "DataWarning",
    "Estimates",
    "InferenceWarning",
    "InputError",
    "Panel",
    "Resampling",
    "conditional_quantiles",
    "coverage",
    "distribution",
    "fe_quantreg",
    "load",
    "luck",
    "moments",
    "quantiles",
    "rank_coefficients",
    "read",
    "shrink",
    "table",
]

# Each name is imported on first use, so that the command line starts without JAX.
_HOMES = {
    "Compute": "engine.compute",
    "Panel": "data.panel",
    "Estimates": "data.panel",
    "Resampling": "bootstrap.resampling",
    "coverage": "api.coverage",
    "distribution": "api.distribution",
    "moments": "api.moments",
    "conditional_quantiles": "api.conditional_quantiles",
    "fe_quantreg": "api.fe_quantreg",
    "rank_coefficients": "api.rank_coefficients",
    "quantiles": "api.quantiles",
    "luck": "api.luck",
    "shrink": "api.shrink",
    "read": "io.reader",
    "table": "results.side_by_side",
    "load": "results.loading",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxhq' has no attribute {name!r}")
        return getattr(import_module(f"jaxhq.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
