"""How does an effect vary across the units of a panel?

Fit a regression for each unit, take quantiles of the coefficients across units, and bootstrap
their intervals. Only the names here are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from jaxhq import forking as forking  # it must be watching before any fork
from jaxhq.errors import DataWarning, InferenceWarning, InputError

if TYPE_CHECKING:
    from jaxhq.bootstrap.resampling import Resampling
    from jaxhq.data.estimates import Estimates
    from jaxhq.data.files import read
    from jaxhq.data.panel import Panel
    from jaxhq.engine.compute import Compute
    from jaxhq.estimators.conditional_quantiles import conditional_quantiles
    from jaxhq.estimators.coverage import coverage
    from jaxhq.estimators.distribution import distribution
    from jaxhq.estimators.fe_quantreg import fe_quantreg
    from jaxhq.estimators.luck import luck
    from jaxhq.estimators.moments import moments
    from jaxhq.estimators.quantiles import quantiles
    from jaxhq.estimators.rank_coefficients import rank_coefficients
    from jaxhq.estimators.shrink import shrink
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
    "Estimates": "data.estimates",
    "Resampling": "bootstrap.resampling",
    "coverage": "estimators.coverage",
    "distribution": "estimators.distribution",
    "moments": "estimators.moments",
    "conditional_quantiles": "estimators.conditional_quantiles",
    "fe_quantreg": "estimators.fe_quantreg",
    "rank_coefficients": "estimators.rank_coefficients",
    "quantiles": "estimators.quantiles",
    "luck": "estimators.luck",
    "shrink": "estimators.shrink",
    "read": "data.files",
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
