"""The result of the luck test: each quantile of the t statistics, and where luck puts it."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxhq.errors import InputError
from jaxhq.results import markup
from jaxhq.results.findings import Findings
from jaxhq.results.inference import check_level, warn_of_few_draws
from jaxhq.results.result import Result
from jaxhq.results.summary import Key, Summary, p_clause, p_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxhq.results.canvas import Canvas

# A draw that flips no sign gives the estimate again, but for rounding. It must count as a tie.
_TIE = {"float32": 1e-4, "float64": 1e-9}


class LuckResult(Result):
    """Its replicates are the quantiles under luck alone, and its intervals are luck's band."""

    def tidy(
        self,
        level: float = 0.95,
        interval: str | None = None,
        uniform: bool = False,
        null: float = 0.0,
        rearrange: bool = False,
    ) -> pd.DataFrame:
        """`term, tau, estimate, luck_mean, luck_low, luck_high, p_value`.

        Luck alone puts the `estimate` between `luck_low` and `luck_high` with the chance `level`,
        and `p_value` is two-sided. With `uniform`, both hold along each whole curve. The other
        arguments do not apply.
        """
        self._refuse("the luck test", interval=interval, null=null, rearrange=rearrange)
        found, level = self._found, check_level(level)
        warn_of_few_draws(len(found.replicates), level)
        low, high, p_value = np.empty((3, len(found.keys)))
        for rows in found.curves():
            band = _uniform if uniform else _pointwise
            low[rows], high[rows], p_value[rows] = band(found, rows, level)
        mean = found.replicates.mean(0)
        return found.keys.assign(
            estimate=found.estimate, luck_mean=mean, luck_low=low, luck_high=high, p_value=p_value
        )

    @property
    def joint_p_value(self) -> pd.Series:
        """By term: of the hypothesis that luck alone explains the quantiles at every τ."""
        found = self._found
        p_values = [_uniform(found, rows, 0.5)[2].min() for rows in found.curves()]
        return pd.Series(p_values, pd.Index(self._terms(None), name="term"), name="p_value")

    @property
    def unit_t_statistics(self) -> pd.DataFrame:
        """Each unit's estimate less the null, over its robust standard error: units by terms."""
        return self._table("unit_t_statistics")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The luck test has no confidence intervals."""
        raise InputError("The luck test has no confidence intervals. tidy() gives luck's band.")

    def summary(
        self,
        level: float = 0.95,
        interval: str | None = None,
        uniform: bool = False,
        null: float = 0.0,
        rearrange: bool = False,
        *,
        details: bool = False,
    ) -> Summary:
        """The joint tests, the table and its notes. See `tidy`."""
        table, facts = self.tidy(level, interval, uniform, null, rearrange), self._found.diagnostics
        rows = [
            [
                "" if repeated else row.term,
                f"{row.tau:g}",
                f"{row.estimate:z.2f}",
                f"{row.luck_mean:z.2f}",
                f"[{row.luck_low:z.2f}, {row.luck_high:z.2f}]",
                p_text(row.p_value),
            ]
            for row, repeated in zip(table.itertuples(), table["term"].duplicated(), strict=True)
        ]
        header = ["term", "tau", "t statistic", "luck's mean", "luck's band", "p"]
        band = f"{100 * level:g}% {'uniform ' if uniform else ''}band"
        key = (
            f"Luck alone puts a quantile within its {band}, by {facts['draws']:,} draws with seed "
            f"{facts['seed']}. Each p is two-sided."
        )
        shown = markup.Table(header, rows, [place < 2 for place in range(len(header))])
        verdicts = [self._verdict(str(term), p) for term, p in self.joint_p_value.items()]
        return Summary(
            self._found, verdicts, shown, Key([key], [key]), details=details, is_a_test=True
        )

    def _plot_curves(
        self, canvas: "Canvas", table: pd.DataFrame, band: str, level: float
    ) -> "Figure":
        from jaxhq.results.plots import plot_luck

        return plot_luck(canvas, table, f"Luck's {band.replace('interval', 'band')}")

    def _printed(
        self, level: float, interval: str | None, uniform: bool, null: float, rearrange: bool
    ) -> pd.DataFrame:
        table = self.tidy(level, interval, uniform, null, rearrange)
        table = table.rename(columns={"luck_low": "conf_low", "luck_high": "conf_high"})
        return table.assign(std_error=self._found.replicates.std(0, ddof=1))

    def _verdict(self, term: str, p_value: float) -> str:
        facts = self._found.diagnostics
        value = facts["null_value"][term]
        name = "intercept" if term == "Intercept" else f"coefficient on {term}"
        claim = f"every unit's {name} is {value:g}"
        if facts["null"] == "mean":
            claim = f"all units share one {name} (estimated at {value:.4g})"
        return f"Joint test that {claim}: {p_clause(p_value)}."


def _pointwise(found: Findings, rows: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    """Luck's band along one curve, and the p-values that invert it. The sample counts as a draw."""
    estimate, draws = found.estimate[rows], np.sort(found.replicates[:, rows], axis=0)
    tie = _TIE[found.diagnostics["precision"]] * (1 + np.abs(estimate))
    beyond = np.minimum((draws >= estimate - tie).sum(0), (draws <= estimate + tie).sum(0))
    outside = max(math.floor((1 - level) * (len(draws) + 1) / 2 + 1e-9), 1)
    p_value = np.minimum(2 * (1 + beyond) / (1 + len(draws)), 1)
    return draws[outside - 1], draws[-outside], p_value


def _uniform(found: Findings, rows: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    """The same, where each draw counts by its largest standardised gap along the curve."""
    curves = np.vstack([found.estimate[rows], found.replicates[:, rows]])  # the sample comes first
    mean, sd = curves.mean(0), curves.std(0).clip(1e-12)
    gaps = np.abs(curves - mean) / sd
    largest = np.sort(gaps[1:].max(1))
    beyond = (largest[:, None] >= gaps[0] - _TIE[found.diagnostics["precision"]]).sum(0)
    half = largest[-max(math.floor((1 - level) * len(curves) + 1e-9), 1)] * sd
    return mean - half, mean + half, (1 + beyond) / len(curves)
