"""Do managed-futures funds have skill, and which ones?

    python examples/fund_skill.py FOLDER [fund_skill.png]

FOLDER holds cta_monthly_returns.psv, the monthly returns that Derek Nokes collected, and
F-F_Research_Data_Factors.CSV (or its zip) from Kenneth French's data library.
"""

import argparse
from pathlib import Path

import pandas as pd

import jaxhq as hq

CAVEAT = """\
These data hold only funds that chose to report, and only for the months that they reported. Funds
that failed early, or that began to report after a good run, make skill look greater than it is, and
no method here corrects for that. An alpha beside the stock market also counts any reward for
following trends as skill."""


def fund_panel(folder: Path) -> hq.Panel:
    """Excess returns on the market's, in per cent a month, for funds with two years or more."""
    names = ["date", "ret", "manager", "program", "id"]
    rows = hq.read(folder / "cta_monthly_returns.psv", names=names)
    dates = pd.to_datetime(rows["date"]).dt
    rows["month"] = 100 * dates.year + dates.month
    rows["fund"] = rows["manager"].str[:24] + " #" + rows["id"].astype(str)
    paths = sorted(folder.glob("F-F_Research_Data_Factors[._][Cc][Ss][Vv]*"))
    if not paths:
        raise hq.InputError(f"{folder} has no F-F_Research_Data_Factors.CSV. Download it first.")
    factors = hq.read(paths[-1], table=1)
    rows = rows.merge(factors.rename(columns={factors.columns[0]: "month"}), on="month")
    rows = rows.assign(excess=rows["ret"] - rows["RF"], market=rows["Mkt-RF"])
    return hq.Panel.from_frame("excess ~ market", rows, unit="fund", time="month", min_periods=24)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("figure", nargs="?", default="fund_skill.png")
    arguments = parser.parse_args()
    try:
        panel = fund_panel(arguments.folder)
    except hq.InputError as error:
        parser.error(str(error))
    alphas = {"terms": "Intercept", "resampling": "auto"}

    tau = [0.1, 0.25, 0.5, 0.75, 0.9]
    print(hq.quantiles(panel, tau=tau, correction="deconvolution", **alphas), end="\n\n")
    test = hq.luck(panel, **alphas)
    print(test, end="\n\n")
    test.plot().savefig(arguments.figure, dpi=200)
    funds = hq.shrink(panel, **alphas)
    print(funds, end="\n\n")

    table = funds.tidy().assign(raw=funds.unit_estimates["Intercept"].to_numpy())
    found = table[table["q_value"] <= 0.1].sort_values("estimate", ascending=False)
    print(f"The {len(found)} funds that survive a false discovery rate of 10%:")
    columns = ["unit", "raw", "estimate", "conf_low", "conf_high", "q_value"]
    print(found[columns].to_string(index=False, float_format="{:.3f}".format))
    print(f"\n{CAVEAT}\nThe luck test's figure is in {arguments.figure}.")


if __name__ == "__main__":
    main()
