"""Does oil wealth raise military spending? Liu's (2020) study of 45 countries.

    python examples/oil_and_military.py cotet_tsui_ASPO.dta [oil_and_military.png]

The data are in the replication files of Cotet and Tsui (2013), American Economic Journal:
Macroeconomics. Liu does not say at which regressors the countries are ranked; we use the means.
"""

import argparse

import jaxhq as hq

COUNTRIES = [
    *(12, 24, 31, 32, 36, 48, 68, 76, 120, 124, 148, 152, 156, 170, 208, 218, 249, 276, 348),
    *(356, 360, 364, 380, 414, 458, 484, 512, 528, 566, 578, 586, 604, 642, 643, 682, 736),
    *(760, 764, 784, 788, 792, 818, 826, 840, 862),
]


def oil_panel(path: str) -> hq.Panel:
    data = hq.read(path)
    data = data[data["numcode"].isin(COUNTRIES) & (data["country"].fillna("") != "")]
    data = data.assign(oil=100 * data["logvaloilres"], population=100 * data["logpop_M"])
    formula = "logmilexgdpSIPRI ~ oil + ecgrowth + population"
    return hq.Panel.from_frame(formula, data, unit="numcode", time="year")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data")
    parser.add_argument("figure", nargs="?", default="oil_and_military.png")
    arguments = parser.parse_args()
    try:
        fit = hq.rank_coefficients(oil_panel(arguments.data))
    except hq.InputError as error:
        parser.error(str(error))
    print(fit.summary(level=0.9))
    slopes = fit.unit_estimates["oil"]
    print(f"\nThe oil slopes run from {slopes.min():.2f} to {slopes.max():.2f}.")
    fit.plot("oil", kind="rectangles", level=0.9).savefig(arguments.figure, dpi=200)
    print(f"The joint rectangles are in {arguments.figure}.")


if __name__ == "__main__":
    main()
