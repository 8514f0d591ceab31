"""Summaries and tables, on the results that the storage tests keep."""

import dataclasses
import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst
from smst_jax.core.parameters import Parameters
from tests.storage.examples import EPS, EXAMPLES, FOLDER


def kept(name):
    return smst.load(FOLDER / f"{name}.npz")


def facts(result):
    return dict(re.findall(r"<th.*?>(.*?)</th><td.*?>(.*?)</td>", result._repr_html_()))


@pytest.mark.parametrize(
    ("name", "row", "text"),
    [
        ("slow_manifold", "parameters", "eps = 0.04"),
        ("slow_manifold", "stability", "1 unstable fast direction"),
        ("periodic_orbit", "stability", "stable"),
        ("periodic_orbit", "log multipliers", "-6.50728+3.14159i, -143.457+3.14159i"),
        ("canard_orbit", "solved for", "a"),
        ("equilibrium", "state", "x = 2, y = 0.6666666667"),
        ("slow_surface", "batch", "shape (2,), 0 failed"),
        ("critical_manifold", "sheets", "attracting, repelling, attracting"),
        ("return_map", "spikes", "2, 3"),
    ],
)
def test_summaries(name, row, text):
    assert facts(kept(name))[row] == text


def test_a_summary_gives_the_error_or_the_failure():
    gamma = kept("slow_manifold")
    assert float(facts(gamma)["error"]) == pytest.approx(float(gamma.error), rel=0.05, abs=0)
    assert facts(kept("failure"))["failed"].startswith("The slow flow reaches a fold")


def test_a_summary_escapes_names_and_shortens_parameters():
    params = Parameters.of({"<b>": 1, "weights": [np.ones((3, 4)), np.ones(2)]})
    odd = dataclasses.replace(kept("slow_manifold"), names=("<i>", "b", "c"), _params=params)
    assert facts(odd)["variables"] == "&lt;i&gt;, b, c"
    assert facts(odd)["parameters"] == "&lt;b&gt; = 1, weights = (14 numbers)"


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_csv_file_is_the_dict(name, tmp_path):
    result = kept(name)
    result.to_csv(tmp_path / "table.csv")
    # pandas reads any empty cell as NaN, but at most points of a branch it is an empty text.
    texts = {"event": "", "criticality": ""}
    read = pd.read_csv(tmp_path / "table.csv", dtype=dict.fromkeys(texts, str)).fillna(texts)
    expected = pd.DataFrame(result.to_dict())
    pd.testing.assert_frame_equal(read, expected, check_exact=True, check_dtype=False)


def test_points_sample_the_curve_of_each_member():
    frame = pd.DataFrame(kept("slow_surface").to_dict(points=100))
    assert list(frame) == ["member", "t", "x1", "x2", "y"]
    assert frame.groupby("member").size().min() >= 100
    assert_allclose(frame["x1"], frame["member"] + frame["t"] - EPS, atol=1e-12, rtol=0)


@pytest.mark.parametrize("name", ["=1+1", "+v", "-v", "@v", "1e3", "SEPT2", "true"])
def test_names_stay_text_in_a_spreadsheet(name, tmp_path):
    gamma = dataclasses.replace(kept("slow_manifold"), names=(name, "Ca²⁺, µM", "t"))
    gamma.to_csv(tmp_path / "table.csv")
    header = (tmp_path / "table.csv").read_bytes().splitlines()[0].decode()
    assert header == f'\ufefft_,\'{name},"Ca²⁺, µM",t'


def test_a_table_needs_concrete_values():
    with pytest.raises(TypeError, match="concrete values"):
        jax.jit(lambda point: point.to_dict())(kept("fast_fold"))
