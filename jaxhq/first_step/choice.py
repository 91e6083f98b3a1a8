"""The unit model that the argument `first_step` names."""

from typing import TypeAlias

from jaxhq.advice import spell
from jaxhq.data.contents import PanelData
from jaxhq.data.pairs import successive_pairs
from jaxhq.engine.run import Engine
from jaxhq.errors import InputError, check_choice
from jaxhq.first_step.function import FunctionModel
from jaxhq.first_step.ols import LeastSquares
from jaxhq.first_step.unit_model import UnitModel
from jaxhq.kernels import unit_statistics
from jaxhq.kernels.refit import UnitFunction

FirstStep: TypeAlias = str | UnitFunction

BIASED_STEPS = ("sd", "autocorrelation")  # each unit's estimate is off by about 1 / T


def check_first_step(first_step: FirstStep) -> str:
    """Refuse an unknown first step, and return its name."""
    if callable(first_step):
        return "a function"
    check_choice("first_step", first_step, ("ols", *BIASED_STEPS))
    return first_step


def unit_model(panel: PanelData, engine: Engine, first_step: FirstStep) -> UnitModel:
    if first_step != "ols" and (panel.time_effects or panel.has_weights):
        raise InputError(
            f"Time effects and weights require {spell({'first_step': 'ols'})}, the default. For "
            "another first step, leave them out."
        )
    if callable(first_step):
        names = getattr(first_step, "names", None)
        return FunctionModel(panel, engine, first_step, names=names, least_rows=2)
    if first_step == "ols":
        return LeastSquares(panel, engine.dtype, exact=False)
    if not panel.of_means:
        raise InputError(
            f'first_step="{first_step}" describes the outcome alone, and would ignore the '
            'regressors. Use a model such as "y ~ 1", or write a function of (y, x, weights).'
        )
    if first_step == "sd":
        function = unit_statistics.standard_deviation
        return FunctionModel(panel, engine, function, names=[first_step], least_rows=3)
    pairs, function = successive_pairs(panel), unit_statistics.correlation
    return FunctionModel(pairs, engine, function, names=[first_step], least_rows=4)
