"""A checkpoint never gives the values of another function, and an honest one saves the work."""

import dataclasses
import functools
import json
import shutil
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smst_jax as smst
from smst_jax.sweeps import resuming, workers
from tests.storage.edits import edits
from tests.sweeps import problem, released

A = np.linspace(1, 2, 300)
both_ways = pytest.mark.parametrize("jit", [True, False], ids=["compiled", "eager"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sweep.npz"


@pytest.fixture
def run(path):
    def run(function, params=(), **options):
        options = {"over": {"a": A}, "checkpoint": path, "chunk": 4} | options
        return smst.sweep(function, {"a": 1.0, **dict(params)}, **options)

    return run


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the points that sweeps compute."""
    seen = set()
    for cls in (workers.Compiled, workers.Eager):

        def noted(self, numbers, factor=1.0, call=cls.__call__):
            seen.update(numbers.tolist())
            return call(self, numbers, factor)

        monkeypatch.setattr(cls, "__call__", noted)
    return seen


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.dumps(change(json.loads(arrays["header"].tobytes())))
    np.savez(path, **(arrays | {"header": np.frombuffer(header.encode(), np.uint8)}))


def as_in_the_first_release(path):
    rewrite(path, lambda old: {k: v for k, v in old.items() if k not in ("function", "current")})


@both_ways
@pytest.mark.parametrize("has_digests", [True, False])
@pytest.mark.parametrize(("large", "small"), [(-65, 1e-7), (1e20, 1e-3), (1, 1e-30), (0, 1e-200)])
def test_a_small_entry_beside_a_large_one(run, path, jit, has_digests, large, small):
    run(lambda p: p["a"] * np.array([large, small]), jit=jit)
    if not has_digests:
        as_in_the_first_release(path)
    changed = functools.partial(run, lambda p: p["a"] * np.array([large, 5 * small]), jit=jit)
    if large:
        assert_array_equal(changed(), np.outer(A, [large, 5 * small]))
    else:
        with pytest.raises(ValueError, match="other values"):
            changed()


SPIKE = 0.0


@dataclasses.dataclass
class Cell:
    spike: float

    def __call__(self, p):
        return p["a"] + self.spike * (p["a"] == A[7])


def _by_global(height):
    globals()["SPIKE"] = height
    return lambda p: _helper(p["a"])


def _helper(a):
    return a + SPIKE * (a == A[7])


def _by_module(height):
    settings = types.ModuleType("settings")
    settings.spike = height
    return lambda p: Cell(settings.spike)(p)


def _by_callback(height):
    def target(a):
        return a + height * (a == A[7])

    return lambda p: jax.pure_callback(target, p["a"], p["a"], vmap_method="expand_dims")


def _by_data(height):
    data = {"spikes": np.array([0.0, height])}
    return lambda p: p["a"] + data["spikes"][1] * (p["a"] == A[7])


def _by_code(height):
    return (lambda p: p["a"] + (p["a"] == A[7])) if height else (lambda p: p["a"] + (p["a"] < A[0]))


def _by_partial(height):
    return functools.partial(Cell.__call__, Cell(height))


@both_ways
@pytest.mark.parametrize(
    "make", [Cell, _by_global, _by_module, _by_callback, _by_data, _by_code, _by_partial]
)
def test_a_change_at_one_point(run, make, jit, caplog, computed):
    assert_array_equal(run(make(0.0), jit=jit), A)
    assert_array_equal(run(make(1.0), jit=jit), A + (np.arange(300) == 7))
    assert "300 points are computed again" in caplog.text
    computed.clear()
    run(make(1.0), jit=jit)
    assert len(computed) < 50


@both_ways
def test_a_function_among_the_parameters(run, jit):
    for height in (0.0, 1.0):
        found = run(lambda p: p["cell"](p), {"cell": _by_data(height)}, jit=jit)
    assert found[7] == A[7] + 1


@both_ways
def test_a_file_that_the_function_reads(run, tmp_path, jit):
    for gain in (1e-7, 5e-7):
        np.save(tmp_path / "gains.npy", [-65, gain])
        found = run(lambda p: p["a"] * np.load(tmp_path / "gains.npy"), jit=jit)
    assert_array_equal(found, np.outer(A, [-65, 5e-7]))


@both_ways
@pytest.mark.parametrize("has_digests", [True, False])
@pytest.mark.parametrize("mended", [True, False], ids=["mended", "spoilt"])
def test_a_guess_that_fails_at_some_points(run, path, jit, has_digests, mended):
    # Newton's method cannot start from the fold at x = 0.
    def solver(guess):
        def function(p):
            start = [jnp.where(p["a"] > 1.9, guess, 1.0), 1.0]
            return smst.equilibrium(problem.SYSTEM, p, start).z[0]

        return function

    options = {"params": problem.PARAMS, "over": {"a": A[::10]}, "jit": jit}
    before = run(solver(0.0 if mended else 1.0), **options)
    assert np.isnan(before).sum() == (3 if mended else 0)
    if not has_digests:
        as_in_the_first_release(path)
    expected = np.where((A[::10] > 1.9) & (not mended), np.nan, np.sqrt(A[::10]))
    values, reasons = run(solver(1.0 if mended else 0.0), reasons=True, **options)
    assert_allclose(values, expected, rtol=1e-14, atol=0)
    assert_array_equal(reasons != "", np.isnan(expected))


@both_ways
def test_another_machine_and_chunk_with_other_rounding(run, path, jit, computed, monkeypatch):
    def function(p):
        return {
            "root": p["a"] ** 0.5 * 1e-20,
            "noise": (p["a"] ** 0.5) ** 2 * 3 / 7 - p["a"] / 7 * 3,
        }

    run(function, jit=jit)
    with np.load(path) as archive:
        arrays = dict(archive)
    arrays["leaf0"] = np.random.default_rng(0).choice([-2.2e-16, 0, 1.1e-16], 300)
    arrays["leaf1"] *= 1 + 1e-14
    np.savez(path, **arrays)
    monkeypatch.setattr(resuming.platform, "node", lambda: "another")
    monkeypatch.setattr(workers.Compiled, "digest", lambda self: "as another JAX traces it")
    computed.clear()
    assert_array_equal(run(function, jit=jit, chunk=7)["root"], arrays["leaf1"])
    assert len(computed) < 50


def test_old_rows_stay_in_the_file_until_they_are_computed_again(run, path, computed):
    calls = []

    def edited(p):
        calls.append(p)
        if len(calls) == 164:
            raise KeyboardInterrupt
        return Cell(1.0)(p) + (p["a"] == A[291])

    run(Cell(0.0), jit=False)
    with pytest.raises(KeyboardInterrupt):
        run(edited, jit=False)
    with np.load(path) as archive:
        assert_array_equal(archive["leaf0"], A + (np.arange(300) == 7))
    computed.clear()
    assert_array_equal(run(edited, jit=False), A + np.isin(np.arange(300), [7, 291]))
    assert len(computed) < 240


def test_whole_results_keep_their_failures_from_eager_to_compiled(run):
    def function(p):
        return smst.equilibrium(problem.SYSTEM, p, [1, 1])

    for jit in (False, True, False):
        found = run(function, problem.PARAMS, over={"a": [4.0, -1.0]}, jit=jit)
        assert found.success.tolist() == [True, False]


def test_a_link_stays_a_link_and_the_file_keeps_its_mode(run, path, tmp_path):
    (target := tmp_path / "target.npz").touch(mode=0o640)
    path.symlink_to(target)
    run(Cell(0.0))
    assert path.is_symlink()
    assert (len(np.load(target)["failed"]), target.stat().st_mode & 0o777) == (300, 0o640)


def test_two_runs_write_one_checkpoint_at_once(run, path, monkeypatch):
    meeting, write, found = threading.Barrier(2, timeout=60), np.savez, []

    def together(*args, **arrays):
        write(*args, **arrays)
        meeting.wait()

    monkeypatch.setattr(np, "savez", together)
    options = {"jit": False, "chunk": 300}
    other = threading.Thread(target=lambda: found.append(run(Cell(0.0), **options)))
    other.start()
    found.append(run(Cell(0.0), **options))
    other.join()
    assert_array_equal([*found, np.load(path)["leaf0"]], [A] * 3)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("has_digests", [True, False])
def test_an_edited_header_is_refused_or_harmless(run, path, tmp_path, has_digests):
    def function(p):
        if p["a"] < 0:
            raise smst.SolveError("No root.")
        return p["a"] ** 0.5, np.array([1, 2])

    options = {"over": {"a": [4.0, -1.0, 9.0]}, "jit": False, "reasons": True}
    run(function, **options)
    if not has_digests:
        as_in_the_first_release(path)
    good, refused = shutil.copy(path, tmp_path / "good.npz"), 0
    with np.load(good) as archive:
        changes = list(edits(json.loads(archive["header"].tobytes())))
    for name, header in changes:
        shutil.copy(good, path)
        rewrite(path, lambda _, new=header: new)
        try:
            (roots, pairs), reasons = run(function, **options)
        except smst.LoadError:
            refused += 1
        else:
            assert_array_equal(roots, [2, np.nan, 3], name)
            assert_array_equal(pairs, [[1, 2], [np.nan] * 2, [1, 2]], name)
            assert (reasons != "").tolist() == [False, True, False], name
    assert refused > len(changes) / 2


@pytest.mark.parametrize(
    "arrays",
    [
        {"failed": np.zeros((120, 1), bool)},
        {"failed": np.zeros(120)},
        {"failed": np.ones(120, bool)},
        {"leaf0": np.zeros(119)},
        {"leaf0": np.zeros(())},
        {"leaf0": np.full(120, "a")},
        {"leaf3": np.zeros((120, 3))},
        {"header": np.zeros(3)},
    ],
)
def test_edited_arrays_are_refused(path, arrays):
    with np.load(released.FOLDER / "eager_part.npz") as archive:
        np.savez(path, **(dict(archive) | arrays))
    with pytest.raises(smst.LoadError, match="delete the file"):
        smst.sweep(released.function, released.PARAMS, over=released.OVER, checkpoint=path, chunk=4)
