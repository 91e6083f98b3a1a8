"""Fixed-effects quantile regression: tables 1 to 4 of Kato, Galvao and Montes-Rojas (2010).

Tables 1 and 2 are rerun whole. Of tables 3 and 4 we rerun N = 25, with T = 5 and 10, for every
law of the errors, scheme and quartile. Table 4 cannot come from the stated design: its intervals
are less than half as long as table 2 implies. It is shown, and not judged.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxhq as hq
from benchmarks.common import TABLES, covers, share_error, show, simulate

TAU = (0.25, 0.5, 0.75)
DRAWS = 199
LAWS = {"normal": stats.norm(), "chi2_3": stats.chi2(3)}
THEIR_SAMPLES = {"bias": 10_000, "bootstrap": 500}
ROUNDING = 0.0005  # of the published figures


def sample(
    rng: Any, seed: int, model: str, errors: str, units: int, periods: int, scheme: str | None
) -> list[Any]:
    """The estimates' errors (Q,); with a `scheme`, the 90% intervals' rejections and lengths."""
    slope = 0.2 * (model == "location-scale")
    effect = rng.random((units, 1))
    x = 0.3 * effect + rng.chisquare(3, (units, periods))
    y = effect + x + (1 + slope * x) * LAWS[errors].rvs(x.shape, random_state=rng)
    panel, truth = hq.Panel.from_arrays(y, x[..., None]), 1 + slope * LAWS[errors].ppf(TAU)
    if scheme is None:
        return hq.fe_quantreg(panel, tau=TAU, draws=0).tidy()["estimate"] - truth
    table = hq.fe_quantreg(panel, tau=TAU, bootstrap=scheme, draws=DRAWS, seed=seed).tidy(0.9)
    return [~covers(table, truth), table["conf_high"] - table["conf_low"]]


def _beside(cells: pd.DataFrame, name: str, ours: Any, error: Any, ratio: float) -> pd.DataFrame:
    """`error` is ours alone, and `ratio` our number of samples over theirs."""
    both = error * np.sqrt(1 + ratio)
    z = (np.abs(ours - cells[name]) - ROUNDING).clip(0) / both
    return pd.DataFrame({name: ours, "paper": cells[name], "error": both, "z": z})


def _report(title: str, parts: list[pd.DataFrame]) -> None:
    table = pd.concat(parts)
    show(f"Kato, Galvao and Montes-Rojas: {title}", table)
    z = table.loc[table["table"] < 4, "z"].to_numpy()
    print(
        f"Of {z.size} figures, {(z > 2).sum()} differ by over 2 errors, {(z > 3).sum()} by over 3."
    )


def bias(quick: bool) -> None:
    cells, samples, parts = pd.read_csv(TABLES / "kato_bias.csv"), 20 if quick else 1000, []
    cells = cells.query("N == 25 and T == 5") if quick else cells
    ratio = samples / THEIR_SAMPLES["bias"]
    for (model, errors, units, periods), part in cells.groupby(["model", "errors", "N", "T"]):
        ours = simulate(sample, samples, model, errors, int(units), int(periods), None)
        spread = ours.std(0, ddof=1)
        of_spread = spread * np.sqrt((stats.kurtosis(ours) + 2) / (4 * samples))
        figures = [
            _beside(part, "bias", ours.mean(0), spread / np.sqrt(samples), ratio),
            _beside(part, "sd", spread, of_spread, ratio),
        ]
        parts.append(pd.concat([part.drop(columns=["bias", "sd"]), *figures], axis=1))
    _report(f"bias and standard deviation, {samples} samples", parts)


def bootstrap(quick: bool) -> None:
    cells, samples, parts = pd.read_csv(TABLES / "kato_bootstrap.csv"), 4 if quick else 300, []
    cells = cells.query("N == 25 and (T == 5 or T == 10 and table == 3)")
    cells = cells.query("T == 5 and errors == 'normal' and scheme == 'units'") if quick else cells
    ratio = samples / THEIR_SAMPLES["bootstrap"]
    for (model, errors, scheme, periods), part in cells.groupby(["model", "errors", "scheme", "T"]):
        ours = simulate(sample, samples, model, errors, 25, int(periods), scheme)
        rejected, length = ours.mean(0)
        pooled = (ratio * rejected + part["rejection_rate"]) / (1 + ratio)
        figures = [
            _beside(part, "rejection_rate", rejected, share_error(pooled, samples), ratio),
            _beside(part, "length", length, ours[:, 1].std(0) / np.sqrt(samples), ratio),
        ]
        parts.append(pd.concat([part.drop(columns=["rejection_rate", "length"]), *figures], axis=1))
    _report(f"90% percentile intervals, {samples} samples, {DRAWS} draws", parts)


def run(quick: bool) -> None:
    bias(quick)
    bootstrap(quick)
