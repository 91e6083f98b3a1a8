"""Coverage of SQB and CDQB: tables 2 to 4 of Galvao, Hounyo and Lin (arXiv:2605.01923).

The published figures fit the `hazen` rule, a chi-squared variance in the "hetero" mean model,
and the grid's own sample quantile as the deterministic target of the mean model.

Table 4's stochastic panels do not fit their stated normal slopes. So panel A is run once more with
the chi-squared law of table 2, which is our guess at what was done.
"""

import numpy as np
import pandas as pd
from scipy import stats

import jaxhq as hq
from benchmarks.common import TABLES, covers, share_error, show, simulate

DRAWS = 199


def sample(
    rng: np.random.Generator,
    seed: int,
    model: str,
    design: str,
    variant: str,
    units: int,
    periods: int,
    tau: tuple[float, ...],
) -> np.ndarray:
    """Whether SQB and CDQB cover, (Q, 2)."""
    grid = np.arange(1, units + 1) / (units + 1)
    if model == "mean":
        drawn = design == "stochastic"
        theta, variance = rng.chisquare(1, (2, units)) if drawn else [stats.chi2.ppf(grid, 1)] * 2
        truth = stats.chi2.ppf(tau, 1) if drawn else np.quantile(theta, tau, method="hazen")
        spread = np.log1p((variance if variant == "hetero" else 1) / theta**2)
        y = rng.lognormal(np.log(theta) - spread / 2, np.sqrt(spread), (periods, units)).T
        panel = hq.Panel.from_arrays(y)
    else:
        truth, normal = stats.norm.ppf(tau), stats.norm.ppf(grid)
        slopes = np.ones((units, 10)) * (normal[:, None] if variant == "hetero" else 1)
        slopes[:, -1] = rng.standard_normal(units) if design == "stochastic" else normal
        if variant == "chi-squared":
            slopes[:, -1], truth = rng.chisquare(1, units), stats.chi2.ppf(tau, 1)
        x = rng.standard_normal((units, periods, 10))
        x[..., 0] = 1
        y = np.einsum("ntk,nk->nt", x, slopes) + rng.standard_normal((units, periods))
        panel = hq.Panel.from_arrays(y, x)
    table = hq.quantiles(panel, tau=tau, draws=DRAWS, seed=seed, method="hazen").tidy()
    return covers(table.iloc[-2 * len(tau) :], np.repeat(truth, 2)).reshape(-1, 2)


def run(quick: bool) -> None:
    cells = pd.read_csv(TABLES / "galvao_hounyo_lin.csv")
    if quick:
        cells = cells.query("N == 80 and T == 80 and panel in ('A', 'C') and table > 2")
    compare("as stated", cells, quick)
    guess = cells.query("table == 4 and panel == 'A'").assign(variant="chi-squared")
    compare("with chi-squared slopes", guess, quick)


def compare(title: str, cells: pd.DataFrame, quick: bool) -> None:
    rows = []
    design = ["model", "design", "variant", "N", "T"]
    for (table, *settings), part in cells.groupby(["table", *design], sort=False):
        samples = 100 if quick else 1000 if table == 4 else 2000
        model, kind, variant, units, periods = settings
        shape = int(units), int(periods), tuple(part["tau"])
        ours = simulate(sample, samples, model, kind, variant, *shape).mean(0)
        found = part[["table", "panel", "N", "T", "tau"]].assign(samples=samples)
        missed = np.zeros(len(part), bool)
        for name, share in zip(("SQB", "CDQB"), ours.T, strict=True):
            paper = part[f"{name.lower()}_coverage"].to_numpy()
            error = share_error(share, samples)
            found = found.assign(**{name: share, f"{name} paper": paper, f"{name} error": error})
            missed |= np.abs(share - paper) > 0.02 + 2 * error
        rows.append(found.assign(miss=missed))
    result = pd.concat(rows)
    show(f"Galvao, Hounyo and Lin, {title}: coverage of 95% intervals, {DRAWS} draws", result)
    print(f"{result['miss'].sum()} of {len(result)} cells miss by more than 0.02 + 2 errors.")
