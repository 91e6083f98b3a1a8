"""The variance and the CDF, plain and corrected: tables 1 and 2 of Jochmans and Weidner.

Unit means are standard normal, and each observation has variance 5. The CDF table's pattern
appears when the CDF is tested at the deciles of the noisy estimates' own law, N(0, 1 + 5 / T).
"""

import numpy as np
import pandas as pd
from scipy import stats

import jaxhq as hq
from benchmarks.common import TABLES, covers, share_error, show, simulate

DECILES = np.arange(1, 10) / 10


def sample(rng: np.random.Generator, seed: int, units: int, periods: int) -> list[list[float]]:
    """Plain, then corrected: the variance, its standard error, and each test's rejection."""
    y = rng.standard_normal((units, 1)) + np.sqrt(5) * rng.standard_normal((units, periods))
    model = hq.Estimates(y.mean(1), y.std(1, ddof=1) / np.sqrt(periods))
    points = stats.norm.ppf(DECILES, scale=np.sqrt(1 + 5 / periods))
    rows = []
    for correction in (None, "analytic"):
        options = {"correction": correction, "draws": 0, "design": "stochastic"}
        variance = hq.moments(model, **options).tidy()[1:]
        cdf = hq.distribution(model, at=points, **options).tidy()
        rejected = [*~covers(variance, 1), *~covers(cdf, stats.norm.cdf(points))]
        rows.append([*variance.iloc[0][["estimate", "std_error"]], *rejected])
    return rows


def run(quick: bool) -> None:
    variances = pd.read_csv(TABLES / "jochmans_weidner_variance.csv")
    cdfs = pd.read_csv(TABLES / "jochmans_weidner_cdf.csv")
    samples, first, second = 50 if quick else 1000, [], []
    for (units, periods), papers in variances.groupby(["N", "T"]):
        both = simulate(sample, samples, int(units), int(periods)).swapaxes(0, 1)
        for paper, ours, name in zip(
            papers.to_dict("records"), both, ("plug-in", "analytic"), strict=True
        ):
            spread, size = ours[:, 0].std(ddof=1), ours[:, 2].mean()
            ratio = ours[:, 1].mean() / spread
            figures = {
                "bias": (ours[:, 0].mean() - 1, spread / np.sqrt(samples)),
                "sd": (spread, spread / np.sqrt(2 * samples)),
                "se_over_sd": (ratio, ratio / np.sqrt(2 * samples)),
                "size": (size, share_error(size, samples)),
            }
            cell = {"N": units, "T": periods, "estimator": paper["estimator"]}
            for figure, (value, error) in figures.items():
                miss = abs(value - paper[figure]) > 2 * error + 0.03
                first.append(
                    cell
                    | {
                        "figure": figure,
                        "ours": value,
                        "paper": paper[figure],
                        "error": error,
                        "miss": miss,
                    }
                )
            theirs = cdfs[(cdfs["N"] == units) & (cdfs["estimator"] == name)]["size"]
            for source, sizes in (("ours", ours[:, 3:].mean(0)), ("paper", theirs)):
                second.append(cell | {"source": source} | dict(zip(DECILES, sizes, strict=True)))
    show(f"Jochmans and Weidner: the variance, {samples} samples", first)
    show(f"Rejections of the true CDF at 5%; errors up to {share_error(0.5, samples):.3f}", second)
