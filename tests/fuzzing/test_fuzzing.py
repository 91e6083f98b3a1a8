import pytest
from fuzzing import targets

# Seeds on which a long run once found a fault.
FOUND = {"periods": [268, 275, 1394], "formulas": [1452]}
SEEDS = {
    "workbooks": 15,
    "units": 20,
    "wide": 40,
}  # the others get 150; a workbook is slow to write


@pytest.mark.parametrize("name", targets.TARGETS)
def test_damaged_input_gives_a_result_or_an_input_error(name, tmp_path):
    seeds = (*range(SEEDS.get(name, 150)), *FOUND.get(name, ()))
    accepted = [targets.attempt(name, seed, tmp_path) for seed in seeds]
    assert any(accepted) and not all(accepted)
