"""Grids, failures and checkpoints, on a solver whose answers are known."""

import json
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from tests.sweeps.problem import OVER, PARAMS, SYSTEM, assert_is_right, rest


@pytest.mark.parametrize(
    ("function", "options"),
    [(rest, {}), (rest, {"chunk": 5}), (rest, {"jit": False}), (jax.jit(rest), {})],
    ids=["compiled", "ragged chunks", "eager", "jitted"],
)
def test_a_failed_point_is_nan_with_a_reason_and_spoils_no_other(function, options):
    assert_is_right(*smst.sweep(function, PARAMS, over=OVER, reasons=True, **options))


def test_a_function_that_cannot_be_traced():
    def plain(params):
        return jax.tree.map(np.asarray, rest(params))

    assert_is_right(*smst.sweep(plain, PARAMS, over=OVER, reasons=True))
    with pytest.raises(jax.errors.TracerArrayConversionError):
        smst.sweep(plain, PARAMS, over=OVER, jit=True)


def test_gradients_keep_their_reasons():
    slope = jax.grad(lambda p: rest(p)["z"][0])
    found, reasons = smst.sweep(slope, PARAMS, over={"a": [4.0, -1.0]}, reasons=True)
    np.testing.assert_allclose(found["a"], [0.25, np.nan], rtol=1e-14)
    assert reasons[1].startswith("No isolated equilibrium")


@pytest.mark.parametrize("jit", [True, False])
def test_whole_results_keep_their_success(jit):
    found = smst.sweep(
        lambda p: smst.equilibrium(SYSTEM, p, [1, 1]), PARAMS, over={"a": [4, -1.0]}, jit=jit
    )
    np.testing.assert_allclose(found.z[:, 0], [2, np.nan], rtol=1e-14)
    assert list(found.success) == [True, False]
    assert list(map(bool, found.reason)) == [False, True]


def test_a_failure_that_the_function_handles_is_none():
    def function(params):
        found = smst.equilibrium(SYSTEM, params, [1, 1], throw=False)
        return jnp.where(found.success, found.z[0], 0.0)

    found = smst.sweep(function, PARAMS, over={"a": [4.0, -1.0]})
    np.testing.assert_allclose(found, [2, 0], rtol=1e-14)


def test_lists_of_points_vectors_and_seeds():
    def function(p):
        return p["a"] * p["b"].sum(), jax.random.randint(jax.random.key(p["seed"]), (), 0, 99)

    params = {"a": 0, "b": np.ones(2), "seed": 0, "note": "kept"}
    columns = {"a": [1, 2.5, 3], "b": np.arange(6.0).reshape(3, 2), "seed": range(3)}
    points = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    expected = np.transpose([function(point) for point in points])
    for found in (
        smst.sweep(function, params, over=points),
        smst.sweep(function, params, over=columns, grid=False),
    ):
        np.testing.assert_array_equal(found, expected)
        assert found[1].dtype.kind == "i"
    assert smst.sweep(function, params, over=columns)[0].shape == (3, 3, 3)


def test_new_values_and_sizes_compile_nothing(no_compilation, capsys):
    data = np.ones(2)

    def function(p):
        return p["a"] * p["b"] * data

    smst.sweep(function, PARAMS, over={"a": np.arange(300.0)})
    data[1] = 5
    with no_compilation():
        found = smst.sweep(function, PARAMS | {"b": 3}, over={"a": np.arange(900.0)}, progress=True)
    np.testing.assert_array_equal(found, np.outer(np.arange(900), [3, 15]))
    assert "/900" in capsys.readouterr().err


def test_all_points_fail():
    with pytest.warns(UserWarning, match="All 2 points of the sweep failed. The first: No isol"):
        assert np.isnan(smst.sweep(rest, PARAMS, over={"a": [-1.0, -2.0]})["z"]).all()
    with pytest.raises(smst.SolveError, match="All 2 points"):
        smst.sweep(rest, PARAMS, over={"a": [-1.0, -2.0]}, jit=False)


def test_an_interrupted_sweep_goes_on_where_it_was(tmp_path):
    calls, options = [], {"over": OVER, "reasons": True, "checkpoint": tmp_path / "c", "jit": False}

    def counted(params):
        calls.append(params)
        if len(calls) == 13:
            raise KeyboardInterrupt
        return rest(params)

    with pytest.raises(KeyboardInterrupt):
        smst.sweep(counted, PARAMS, **options)
    assert_is_right(*smst.sweep(counted, PARAMS, **options))
    # Each point once, the interrupted one again, and one to recognise the function.
    assert len(calls) == OVER["a"].size * OVER["b"].size + 2
    assert_is_right(*smst.sweep(rest, PARAMS, **(options | {"jit": True})))
    assert [path.name for path in tmp_path.iterdir()] == ["c"]


def _rewrite(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.dumps(json.loads(arrays["header"].tobytes()) | changes)
    np.savez(path, **(arrays | {"header": np.frombuffer(header.encode(), np.uint8)}))


@pytest.mark.parametrize(
    ("spoil", "changes", "message"),
    [
        (lambda path: path.write_text("eps,k\n1,2\n"), {}, "not the checkpoint"),
        (lambda path: np.savez(path, x=np.ones(3)), {}, "not the checkpoint"),
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), {}, "truncated or damaged"),
        (lambda path: _rewrite(path, version=2), {}, "has format 2"),
        (None, {"over": OVER | {"b": OVER["b"] + 1}}, "another sweep: its points"),
        (None, {"params": PARAMS | {"eps": 0.2}}, "another sweep: its points"),
        (None, {"function": lambda p: rest(p | {"a": 2 * p["a"]})}, "other values"),
        (None, {"function": lambda p: p["a"]}, "other values"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_kept(tmp_path, spoil, changes, message):
    path = tmp_path / "sweep.npz"
    call = {"function": rest, "params": PARAMS, "over": OVER, "checkpoint": path}
    smst.sweep(**call)
    if spoil is not None:
        spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        smst.sweep(**(call | changes))
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"over": {"c": [1]}}, ValueError, "params has only"),
        ({"over": {"a": 1.0}}, ValueError, "list or an array"),
        ({"over": {"a": []}}, ValueError, "at least one value"),
        ({"over": {"a": [1, np.nan]}}, ValueError, "NaN"),
        ({"over": {"a": ["x"]}}, TypeError, "real numbers"),
        ({"over": [1, 2]}, TypeError, "must be a grid"),
        ({"over": [{"a": 1}, {"b": 1}]}, ValueError, "same names"),
        ({"grid": False}, ValueError, "as many values"),
        ({"over": {"a": range(10**9), "b": range(10**3)}}, ValueError, "past the limit"),
        ({"function": lambda p: p["a"] + jnp.zeros(10**9)}, ValueError, "GiB"),
        ({"function": lambda p: "done"}, TypeError, "numbers or arrays"),
        ({"function": lambda p: np.ones(int(p["b"]))}, ValueError, "same structure and shapes"),
        ({"function": lambda p: smst.equilibrium(SYSTEM, p, [1])}, ValueError, "one number for"),
        ({"chunk": 0}, ValueError, "chunk"),
        ({"checkpoint": "no/such/folder/file"}, FileNotFoundError, "folder that exists"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        smst.sweep(**({"function": rest, "params": PARAMS, "over": OVER} | changes))


def test_memory_does_not_grow_with_the_points():
    def peak_beside_outputs(count):
        over = {"a": np.linspace(1, 2, count), "b": np.arange(100.0)}
        tracemalloc.start()
        values = smst.sweep(lambda p: p["a"] * p["b"], PARAMS, over=over, progress=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - values.nbytes - values.size  # Each point has a flag too.

    peak_beside_outputs(100)
    assert peak_beside_outputs(1000) - peak_beside_outputs(100) < 90_000
