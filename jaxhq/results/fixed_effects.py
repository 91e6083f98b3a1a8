"""The result of a fixed-effects quantile regression."""

import pandas as pd

from jaxhq.results.result import Result


class FixedEffectsResult(Result):
    """Its slopes are common to all units, so `unit_estimates` has no columns: see `effects`."""

    _PLOT_KINDS = ("curves",)

    @property
    def effects(self) -> pd.DataFrame:
        """Units by τ. Where an effect is not unique, it is a point within its optimal range."""
        return self._table("effects")

    @property
    def objective(self) -> pd.Series:
        """The summed check loss, by τ."""
        return self._table("objective")["objective"]
