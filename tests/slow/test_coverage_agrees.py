"""`hq.coverage` against simulations that know how the panel was made."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxhq.DataWarning", "ignore::jaxhq.InferenceWarning"
)
TAU = [0.1, 0.5, 0.9]


def trend(rng, units, periods):
    x = np.ones((units, periods, 2))
    x[..., 1] = np.linspace(-1, 1, periods) + rng.normal(0, 0.1, (units, periods))
    return x


@pytest.mark.parametrize("persistence", [0, 0.5])
def test_it_agrees_with_a_simulation_by_hand(persistence):
    """Noise biases the outer quantiles here, so coverage there is far from both 0 and 0.95."""
    rng, samples = np.random.default_rng(0), 300
    x = trend(rng, 1000, 12)

    def draw(mean, sd):
        coefficients = rng.normal(mean, sd, (len(x), 2))
        errors = signal.lfilter([1], [1, -persistence], rng.normal(0, 0.7, (len(x), 42)))[:, 30:]
        return hq.Panel.from_arrays((x * coefficients[:, None]).sum(2) + errors, x), coefficients

    table = hq.coverage(hq.quantiles, draw(0, 1)[0], samples=samples, tau=TAU, draws=0)
    planted = pd.DataFrame(table.attrs["planted"])
    assert list(planted.loc["sd"]) == pytest.approx([1, 1], abs=0.1)
    mean, sd = planted.loc["mean"].to_numpy(), planted.loc["sd"].to_numpy()

    covered, errors, widths = [], [], []
    for _ in range(samples):
        panel, coefficients = draw(mean, sd)
        fit = hq.quantiles(panel, tau=TAU, draws=0).tidy()
        of_law = stats.norm.ppf(TAU, mean[:, None], sd[:, None])
        of_units = np.sort(coefficients, axis=0)[[99, 499, 899]].T
        truth = np.stack([of_law, of_units], axis=2).ravel()
        covered.append((fit["conf_low"] <= truth) & (truth <= fit["conf_high"]))
        errors.append(fit["estimate"] - truth)
        widths.append(fit["conf_high"] - fit["conf_low"])

    # Beside Monte Carlo error, the one real panel's noise differs by chance from its law's.
    share = np.mean(covered, axis=0)
    error = np.sqrt(2 * share * (1 - share) / samples)
    assert (abs(table["coverage"] - share) <= 3 * error + 0.02).all()
    assert (abs(table["bias"] - np.mean(errors, axis=0)) <= 0.4 * np.std(errors, axis=0)).all()
    assert list(table["rmse"]) == pytest.approx(np.sqrt(np.mean(np.square(errors), 0)), rel=0.2)
    assert list(table["width"]) == pytest.approx(np.mean(widths, axis=0), rel=0.05)


def test_a_sound_call_covers_on_a_short_panel_of_independent_units():
    rng = np.random.default_rng(0)
    x = trend(rng, 3000, 8)
    y = (x * rng.normal(size=(len(x), 1, 2))).sum(2) + rng.normal(size=x.shape[:2])
    table = hq.coverage(hq.moments, hq.Panel.from_arrays(y, x), samples=300, draws=0)
    assert table.query("moment == 'mean'")["coverage"].between(0.91, 0.985).all()


def test_a_call_that_ignores_common_shocks_fails():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(200, 1)) + rng.normal(size=(200, 60)) + rng.normal(size=60)
    options = {"samples": 100, "draws": 99, "tau": 0.5, "design": "deterministic"}
    ignoring, allowing = (
        hq.coverage(hq.quantiles, hq.Panel.from_arrays(y), resampling=scheme, **options).iloc[0]
        for scheme in (hq.Resampling(), hq.Resampling(common=True))
    )
    assert ignoring["coverage"] < 0.7 and ignoring["warned"] > 0.9
    assert allowing["coverage"] > 0.88


def jackknife_at_outer_deciles(panel, term, **options):
    options |= {"samples": 20, "draws": 99, "tau": [0.1, 0.9], "design": "stochastic"}
    table = hq.coverage(hq.quantiles, panel, correction="jackknife", signal_share=0.4, **options)
    return table[table["term"] == term]


def test_the_jackknife_overcorrects_where_a_regressor_trends():
    rng = np.random.default_rng(0)
    x = trend(rng, 2000, 17)
    table = jackknife_at_outer_deciles(hq.Panel.from_arrays(rng.normal(size=(2000, 17)), x), "x1")
    assert (table["coverage"] <= 0.1).all()
    assert table["bias"].iloc[0] > 0 > table["bias"].iloc[1]


def test_the_jackknife_fails_on_the_counties(shared_data):
    data = pd.read_csv(shared_data / "wooldridge_countymurders.csv.gz", na_values=".")
    panel = hq.Panel.from_frame("murdrate ~ log(rpcpersinc)", data, unit="countyid", time="year")
    assert (jackknife_at_outer_deciles(panel, "log(rpcpersinc)")["coverage"] <= 0.2).all()
