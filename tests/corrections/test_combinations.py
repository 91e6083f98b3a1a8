import pytest
import reference
from samples import noisy_estimates

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


@pytest.mark.parametrize(
    ("raw", "arguments", "remedy"),
    [
        (False, {"correction": "jackknife"}, "analytic"),
        (False, {"design": "cdqb"}, "draws=0"),
        (False, {"resampling": hq.Resampling(common=True)}, "Panel"),
        (True, {"correction": "analytic", "design": "both"}, "jackknife"),
        (True, {"correction": "analytic", "first_step": "sd"}, "jackknife"),
        (True, {"correction": "analytic", "resampling": hq.Resampling(block=2)}, "jackknife"),
        (True, {"correction": "jackknife", "design": "cdqb", "draws": 0}, "draws=999"),
        (True, {"resampling": hq.Resampling(common=True), "draws": 0}, "draws=999"),
        (True, {"resampling": hq.Resampling(block=20)}, "auto"),
        (True, {"first_step": "sd"}, "y ~ 1"),
    ],
)
def test_a_combination_with_no_method_names_one_that_has(raw, arguments, remedy):
    with pytest.raises(hq.InputError, match=remedy):
        hq.quantiles(reference.panel() if raw else hq.Estimates(*noisy_estimates(30)), **arguments)
