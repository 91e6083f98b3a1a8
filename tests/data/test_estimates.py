import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import DRAWS, noisy_estimates

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


def test_estimates_are_matched_by_label_and_missing_ones_are_listed():
    theta, errors = (pd.Series(a, name="alpha") for a in noisy_estimates(100))
    theta[7] = np.nan
    with pytest.warns(hq.DataWarning, match="missing"):
        fits = [
            hq.quantiles(hq.Estimates(a, b), draws=DRAWS)
            for a, b in ((theta, errors), (theta[::-1], errors.sample(frac=1, random_state=0)))
        ]
    pd.testing.assert_frame_equal(*(fit.replicates for fit in fits))
    assert_allclose(fits[1].unit_std_errors["alpha"], errors.drop(7))
    assert list(fits[1].dropped["unit"]) == [7]


@pytest.mark.parametrize(
    ("values", "errors", "words"),
    [
        ([1, 2], [1], "same shape"),
        ([1, 2], [1, -1], "negative"),
        ([1, np.inf], [1, 1], "infinite"),
        (pd.Series([1, 2]), pd.Series([1, 2], [5, 6]), "different units"),
    ],
)
def test_bad_estimates_are_named(values, errors, words):
    with pytest.raises(hq.InputError, match=words):
        hq.Estimates(values, errors)
