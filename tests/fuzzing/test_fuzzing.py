import pytest
from fuzzing import targets

# Seeds on which a long run once found a fault.
FOUND = {"periods": [268, 275, 1394], "formulas": [1452]}


@pytest.mark.parametrize("name", targets.TARGETS)
def test_damaged_input_gives_a_result_or_an_input_error(name, tmp_path):
    accepted = [
        targets.attempt(name, seed, tmp_path) for seed in (*range(150), *FOUND.get(name, ()))
    ]
    assert any(accepted) and not all(accepted)
