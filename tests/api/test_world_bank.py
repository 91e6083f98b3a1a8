"""Growth rates whose errors come in long spells, and are far larger in some countries."""

import re

import numpy as np
import pandas as pd
import pytest
from samples import details
from scipy import signal

import jaxhq as hq


@pytest.mark.filterwarnings("ignore:Left out:jaxhq.DataWarning")
def test_a_break_in_growth_is_not_given_two_modes_by_chance(shared_data):
    path = shared_data / "worldbank_API_NY.GDP.PCAP.KD.csv"
    levels = pd.read_csv(path, skiprows=4, index_col="Country Name").filter(regex=r"^\d{4}$")
    changes = (100 * np.log(levels).diff(axis=1)).reset_index()
    rows = changes.melt("Country Name", var_name="year").dropna().astype({"year": int})
    call = {"unit": "Country Name", "time": "year", "correction": "auto", "resampling": "auto"}
    fit = hq.quantiles("value ~ I(year > 1990)", rows, terms="I(year>1990)", **call)
    _, density = fit.plot(kind="density").axes[0].lines[0].get_data()
    peaks, _ = signal.find_peaks(density, prominence=density.max() / 10)
    assert len(peaks) == 1
    summary = details(fit)
    assert "Replication was not checked" in summary
    # That of an AR(1) with the errors' first correlation.
    assert float(re.search(r"variance by ([\d.]+) for", summary)[1]) > 1.3 / 0.7
