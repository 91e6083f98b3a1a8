import pytest
from hypothesis import given
from random_calls import assert_back_ends_agree, cases, examples


@pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning", "ignore::jaxhq.DataWarning")
@examples(30)
@given(cases())
def test_back_ends_agree_on_many_panels(case):
    assert_back_ends_agree(case)
