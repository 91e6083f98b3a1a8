"""Growth rates whose errors come in long spells, and are far larger in some countries."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxhq as hq


@pytest.mark.filterwarnings("ignore:Left out:jaxhq.DataWarning")
def test_two_modes_that_the_data_do_not_ask_for_are_not_called_resolved(shared_data):
    path = shared_data / "worldbank_API_NY.GDP.PCAP.KD.csv"
    levels = pd.read_csv(path, skiprows=4, index_col="Country Name").filter(regex=r"^\d{4}$")
    changes = (100 * np.log(levels).diff(axis=1)).reset_index()
    rows = changes.melt("Country Name", var_name="year").dropna().astype({"year": int})
    call = {"unit": "Country Name", "time": "year", "correction": "auto", "resampling": "auto"}
    with pytest.warns(hq.InferenceWarning, match="cannot resolve"):
        fit = hq.quantiles("value ~ I(year > 1990)", rows, terms="I(year>1990)", **call)
    factor = re.search(r"standard error by ([\d.]+) for", " ".join(str(fit).split()))[1]
    assert float(factor) > np.sqrt(1.3 / 0.7)  # that of an AR(1) with the errors' first correlation
