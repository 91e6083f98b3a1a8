import numpy as np
import pandas as pd
import pytest

import jaxhq as hq
from jaxhq.data.long_table import unit_characteristics


def test_characteristics():
    table = pd.DataFrame({"size": [4, np.nan, 2, 8], "kind": list("uwvu")}, [10, 2, 3, 1])
    long = table.rename_axis("id").reset_index().iloc[[0, 1, 2, 3] * 2].reset_index(drop=True)
    long.loc[4, "size"] = np.nan
    expected = [[1, 3, 0], [np.nan] * 3, [1, 1, 1], [1, 2, 0]]
    for source in (table, table.rename_axis("id"), long):
        found = unit_characteristics("log2(size) + kind", source, "id")
        assert list(found.index) == [1, 2, 3, 10]
        assert list(found) == ["Intercept", "log2(size)", "kind[T.v]"]
        np.testing.assert_array_equal(found, expected)
    long.loc[4, "size"] = 5
    with pytest.raises(hq.InputError, match="'size' varies within 1 of the units, such as 10"):
        unit_characteristics("size", long, "id")
