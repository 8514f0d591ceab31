import pytest
from numpy.testing import assert_allclose

import smst_jax as smst
from tests.readers.texts import SAMPLES, first_rates, read

BUFFER = (SAMPLES / "buffer.cellml").read_text()


def test_units_are_converted_and_a_rate_may_use_another():
    model = smst.read_model(SAMPLES / "buffer.cellml")
    assert (model.start, model.params) == ({"bound": 1, "free": 2}, {"level": 0.004, "k": 3})
    assert_allclose(first_rates(model), [9, -9], rtol=1e-13, atol=0)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('<component name="store">', '<import/><component name="store">', "line 6: other files"),
        ("<ci>k</ci>", "<ci>q</ci>", "line 18"),
        ("www.cellml.org", "example", "neither SBML nor CellML"),
    ],
)
def test_refusals(tmp_path, old, new, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, BUFFER.replace(old, new), "buffer.cellml")
