"""What lies under a mask is changed for one call, and always put back."""

import numpy as np
import pytest

from smst_jax.core.masks import masked_arrays, with_hidden_changed


def test_only_arrays_with_masked_entries_are_found():
    data, whole = np.ma.masked_equal([1, -9], -9), np.ma.array([1.0])
    (found,) = masked_arrays(lambda: (data, whole, np.ma.masked))
    assert found is data


def test_arrays_that_share_their_data_are_both_changed():
    data = np.ma.array([5, 1, 2], mask=[False, True, True])
    assert with_hidden_changed([data, data[1:]], data.data.tolist) == [5, 2, 1]
    assert data.data.tolist() == [5, 1, 2]


def test_values_and_mask_are_put_back_after_an_error():
    data = np.ma.masked_equal([5.0, -9.0], -9)

    def call():
        raise KeyError(data.tolist())

    with pytest.raises(KeyError, match=r"5\.0, 0\.5"):
        with_hidden_changed([data], call, 0.5, unmask=True)
    assert (data.data.tolist(), data.mask.tolist()) == ([5, -9], [False, True])
