"""Do funds time the market, volatility or liquidity? The study of Galvao, Hounyo and Lin.

Their fund returns are proprietary, so Kenneth French's 100 size and value portfolios stand in.

    python examples/fund_timing.py FOLDER [fund_timing.png]

FOLDER holds these files as downloaded. From Kenneth French's data library:
100_Portfolios_10x10_CSV.zip, F-F_Research_Data_Factors.CSV, F-F_Momentum_Factor.CSV and
F-F_Research_Data_Factors_daily.CSV (or their zips). From Ľuboš Pástor's page: liq_data_1962_*.txt.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jaxhq as hq

FIRST, SPLIT, LAST = 198401, 199401, 200212


def table(folder: Path, pattern: str) -> pd.DataFrame:
    """The first table of a file, indexed by its dates."""
    paths = sorted(folder.glob(pattern))
    if not paths:
        raise hq.InputError(f"{folder} has no file like {pattern}. Download it first.")
    data = hq.read(paths[-1], table=1, na_values=[-99.99, -999, -99])
    return data.set_index(data.columns[0]).rename_axis("month")


def less_its_past_mean(series: pd.Series) -> pd.Series:
    return series - series.shift().rolling(60).mean()


def timing_panel(folder: Path) -> tuple[hq.Panel, pd.Series]:
    """The panel, and each month's era."""
    factors = table(folder, "F-F_Research_Data_Factors[._][Cc][Ss][Vv]*")
    market = factors["Mkt-RF"]
    daily = table(folder, "F-F_Research_Data_Factors_daily*")["Mkt-RF"]
    volatility = daily.groupby(daily.index // 100).agg(lambda day: np.linalg.norm(day - day.mean()))
    liquidity = table(folder, "liq_data_1962_*").iloc[:, 0]  # the level of aggregate liquidity
    regressors = pd.DataFrame(
        {
            "Market": market,
            "Size": factors["SMB"],
            "Value": factors["HML"],
            "Momentum": table(folder, "F-F_Momentum_Factor[._][Cc][Ss][Vv]*")["Mom"],
            "Return timing": market**2,
            "Volatility timing": market * less_its_past_mean(volatility),
            "Liquidity timing": market * less_its_past_mean(liquidity),
        }
    )
    returns = table(folder, "100_Portfolios_10x10[._][Cc][Ss][Vv]*").loc[FIRST:LAST]
    excess = returns.sub(factors["RF"].loc[FIRST:LAST], axis=0)
    era = pd.Series(
        np.where(excess.index < SPLIT, "1984-93", "1994-2002"), excess.index, name="era"
    )
    return hq.Panel.from_wide(excess, regressors.loc[FIRST:LAST]), era


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("figure", nargs="?", default="fund_timing.png")
    arguments = parser.parse_args()
    try:
        panel, era = timing_panel(arguments.folder)
    except hq.InputError as error:
        parser.error(str(error))

    print(hq.quantiles(panel, tau=[0.1, 0.5, 0.9]))
    fit = hq.quantiles(panel, tau=np.arange(1, 100) / 100)
    fit.plot().savefig(arguments.figure, dpi=200)
    print(f"\nThe eight curves are in {arguments.figure}.")

    # If no fund had skill, each alpha over its standard error would be standard normal.
    standardised = (fit.unit_estimates / fit.unit_std_errors)["Intercept"]
    test = stats.kstest(standardised, "norm")
    print(
        f"Kolmogorov-Smirnov test of the standardised alphas against N(0, 1): "
        f"D = {test.statistic:.3f}, p = {test.pvalue:.3g}.\n"
        "It takes the units as independent, which portfolios are not."
    )

    # Did the alphas, or the exposures to the market, change between the two eras?
    options = {"auto": True, "tau": [0.1, 0.25, 0.5, 0.75, 0.9]}
    eras = hq.quantiles(panel, by=era, terms=["Intercept", "Market"], **options)
    print(f"\n{eras.differences()}")


if __name__ == "__main__":
    main()
