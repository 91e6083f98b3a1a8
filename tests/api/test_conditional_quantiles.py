import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
UNITS, DRAWS, TAU = 41, 12, [0.27, 0.61]
Y, X = reference.regression(UNITS, 15, 2)
FIRMS = pd.DataFrame(
    {
        "size": np.random.default_rng(1).normal(size=UNITS),
        "sector": np.resize(["farm", "mine", "shop"], UNITS),
    }
)
DESIGN = np.column_stack(
    [np.ones(UNITS), FIRMS["size"], FIRMS["sector"] == "mine", FIRMS["sector"] == "shop"]
)


def long():
    unit, period = np.indices(Y.shape).reshape(2, -1)
    data = pd.DataFrame({"firm": unit, "t": period, "y": Y.ravel(), "x": X[..., 1].ravel()})
    return data.join(FIRMS, on="firm")


def fitted(data):
    return hq.conditional_quantiles(
        "y ~ x", data, given="size + sector", unit="firm", time="t", tau=TAU, draws=DRAWS
    )


def exact(values, weights=None):
    """(K, C, Q), flat, from unit estimates (N, K)."""
    solutions = [
        [reference.linear_programme(term, DESIGN, tau, weights)[1] for tau in TAU]
        for term in values.T
    ]
    return np.swapaxes(solutions, 1, 2).ravel()


def test_estimates_and_replicates_are_those_of_the_exact_linear_programme(backend):
    fit = fitted(long())
    table = fit.tidy(0.8)
    assert list(table.columns[:3]) == ["term", "characteristic", "tau"]
    assert_allclose(table["estimate"], exact(fit.unit_estimates.to_numpy()), atol=1e-7)
    star, _ = reference.refits(Y, X, DRAWS)
    counts = [np.bincount(c, minlength=UNITS) for c in reference.unit_draws(0, UNITS, DRAWS)]
    assert_allclose(fit.replicates, list(map(exact, star, counts)), atol=1e-4)


def test_characteristics_may_come_in_a_table_of_their_own_in_any_order():
    apart = hq.conditional_quantiles(
        hq.Panel.from_arrays(Y, X),
        given="size + sector",
        characteristics=FIRMS[::-1],
        tau=TAU,
        draws=DRAWS,
    )
    assert_allclose(apart.replicates, fitted(long()).replicates, atol=1e-6)


def test_a_characteristic_that_varies_within_a_unit_is_named():
    data = long()
    data.loc[20, "size"] = 9
    with pytest.raises(hq.InputError, match="'size' varies within 1 of the units, such as 1"):
        fitted(data)


def test_a_unit_that_lacks_a_characteristic_is_listed():
    data = long()
    data.loc[data["firm"] == 4, "size"] = np.nan
    with pytest.warns(hq.DataWarning, match="characteristic is missing"):
        fit = hq.conditional_quantiles("y ~ x", data, given="size", unit="firm", draws=0)
    assert fit.dropped["unit"].tolist() == [4]


def test_plug_in_errors_are_those_of_the_theory():
    rng = np.random.default_rng(0)
    size, noise = rng.normal(size=(2, 8000))
    table = hq.conditional_quantiles(
        hq.Estimates(size + noise, np.full(8000, 0.01)),
        given="size",
        characteristics=pd.DataFrame({"size": size}),
        tau=0.5,
        draws=0,
    ).tidy()
    assert_allclose(table["std_error"], np.sqrt(np.pi / 2 / 8000), rtol=0.08)
