import numpy as np
import pandas as pd
import pytest

import smst_jax as smst
from smst_jax.core.inputs import as_floats, in_order

NAMES = ("x", "y")
SERIES = pd.Series({"y": 2.0, "x": 1.0})


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (SERIES, [1, 2]),
        (pd.Series([2.0, 1.0]), [2, 1]),
        (pd.DataFrame({"y": [2, 4], "x": [1, 3]}), [[1, 2], [3, 4]]),
        (pd.DataFrame([[2, 1]]), [[2, 1]]),
        ([SERIES, {"y": 4, "x": 3}, [5, 6]], [[1, 2], [3, 4], [5, 6]]),
        (np.array((2.0, 1.0), dtype=[("y", float), ("x", float)]), [1, 2]),
    ],
)
def test_labels_are_read_by_name(value, expected):
    np.testing.assert_array_equal(in_order(value, NAMES, "z"), expected)


@pytest.mark.parametrize("labels", [["x", "Y"], ["x", "x"], ["x", 1]])
def test_other_labels_are_refused(labels):
    with pytest.raises(ValueError, match=r"must have the keys \['x', 'y'\]"):
        in_order(pd.Series([1.0, 2.0], labels), NAMES, "z")


def test_a_system_reads_a_series_by_name():
    system, _ = smst.models.van_der_pol()
    params = {"eps": 1.0, "a": 0.0}
    np.testing.assert_allclose(system.field(SERIES, params), [8 / 3, -1], rtol=1e-15, atol=0)


def test_masked_entries_are_refused():
    data = np.ma.masked_equal([1.0, -999.0], -999)
    for value in (data, [data, data]):
        with pytest.raises(ValueError, match="masked entries"):
            as_floats(value, "z")
    np.testing.assert_array_equal(as_floats(data[:1], "z"), [1])
