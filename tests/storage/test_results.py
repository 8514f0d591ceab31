"""What comes back from a file."""

import collections
import dataclasses
import subprocess
import sys
import typing

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smst_jax as smst
from smst_jax.core.failure import Reason
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import pytree
from smst_jax.core.result import Result
from smst_jax.core.tracing import Absent, Traced
from smst_jax.storage import kinds
from smst_jax.system.piecewise import Piecewise
from tests.pixels import has_colour
from tests.storage import examples
from tests.storage.examples import EXAMPLES, FOLDER, LINE, LINE_PARAMS

ABSTRACT = ("SpecialPoint", "_ConnectingOrbit")


@pytest.fixture
def again(tmp_path):
    def save_and_load(result, **options):
        smst.save(tmp_path / "result.npz", result)
        return smst.load(tmp_path / "result.npz", **options)

    return save_and_load


@pytest.mark.parametrize("name", EXAMPLES)
def test_version_1_files_load_and_can_be_saved_again(name, again):
    loaded = smst.load(FOLDER / f"{name}.npz")
    EXAMPLES[name][1](loaded)
    copy = again(loaded)
    assert repr(copy) == repr(loaded)
    assert copy._repr_html_() == loaded._repr_html_()
    for ours, theirs in zip(*(jax.tree.leaves(vars(x)) for x in (copy, loaded)), strict=True):
        assert_array_equal(ours, theirs)


def subclasses(cls):
    own = [sub for sub in cls.__subclasses__() if sub.__module__.startswith("smst_jax")]
    return {*own, *(lower for sub in own for lower in subclasses(sub))}


def test_every_result_has_a_name_and_a_version_1_file():
    kept = {type(smst.load(path)) for path in FOLDER.glob("*.npz")}
    abstract = {cls for cls in subclasses(Result) if cls.__name__ in ABSTRACT}
    assert subclasses(Result) - abstract <= kept


def test_every_result_class_is_exported():
    kept = {type(smst.load(path)) for path in FOLDER.glob("*.npz")} & set(kinds.NAMES)
    exported = {getattr(smst, name) for name in smst.__all__}
    assert all({cls, cls.__base__} & (exported - {Result}) for cls in kept - {smst.Section, Result})


def test_a_version_1_slow_flow_is_continued_as_a_slow_flow():
    loaded = smst.load(FOLDER / "slow_flow_with_problem.npz")
    branch = smst.continuation(loaded, "eps", until=2 * loaded.params["eps"], system=LINE)
    assert isinstance(branch[-1], smst.SlowFlow)
    assert_allclose(branch[-1].z[-1], [1, 0, 1], rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_every_part_of_a_result_has_a_name(kind):
    def classes(hint):
        return [hint, *(cls for part in typing.get_args(hint) for cls in classes(part))]

    hints = typing.get_type_hints(kinds.KINDS[kind]).values()
    own = {
        cls
        for hint in hints
        for cls in classes(hint)
        if dataclasses.is_dataclass(cls) and cls.__module__.startswith("smst_jax")
    }
    assert own - {Reason, Parameters, Traced, Piecewise, Absent, Result} <= set(kinds.NAMES)


def test_a_fresh_result_comes_back_bit_for_bit(again, tmp_path):
    gamma = examples.slow_manifold()
    loaded = again(gamma)
    assert type(loaded) is type(gamma)
    assert (loaded.names, loaded.params, loaded.error) == (gamma.names, gamma.params, gamma.error)
    assert_array_equal(loaded([0.1, 0.7]), gamma([0.1, 0.7]))
    assert_array_equal(jax.jit(lambda result: result.max("x1"))(loaded), gamma.max("x1"))
    with np.load(tmp_path / "result.npz", allow_pickle=False) as plain:
        assert_array_equal(plain["z"], gamma.z)
    smst.save(tmp_path / "twin.npz", gamma)
    assert (tmp_path / "twin.npz").read_bytes() == (tmp_path / "result.npz").read_bytes()


def test_an_orbit_is_whole_in_a_process_without_its_model(tmp_path):
    system, params = smst.models.van_der_pol()
    smst.save(tmp_path / "cycle.npz", smst.periodic_orbit(system, params, [2, 0]))
    program = (
        "import smst_jax as smst; orbit = smst.load('cycle.npz');"
        "smst.plot.phase_portrait(orbit, color='red').figure.savefig('cycle.png');"
        "print(float(orbit.period), float(orbit.log_multipliers[0].real))"
    )
    run = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    printed = list(map(float, run.stdout.split()))
    assert_allclose(printed, [1.907836956693901, -311.844219286228], rtol=1e-10)
    rows, columns = np.nonzero(has_colour(image := plt.imread(tmp_path / "cycle.png"), "red"))
    assert np.ptp(rows) > len(image) / 2
    assert np.ptp(columns) > len(image[0]) / 2


def test_loaded_orbits_serve_as_guesses_for_distant_parameters():
    system, params = smst.models.van_der_pol(eps=0.001)
    canard = smst.canard_orbit(system, params, guess=smst.load(FOLDER / "canard_orbit.npz"))
    assert float(canard.params["a"]) == pytest.approx(0.99987490608058957, abs=1e-11)


def test_a_branch_without_stability_is_saved_without_multipliers(again):
    cycle, system = smst.load(FOLDER / "cycle_branch.npz")[-1], examples.VAN_DER_POL
    branch = smst.continuation(cycle, "a", until=0.01, system=system, stability=False)
    loaded, last = again([branch, branch[-1]])
    assert last.log_multipliers[0].real < 0
    with pytest.raises(ValueError, match="loaded from a file"):
        _ = loaded[-1].log_multipliers


def test_a_loaded_family_plots_but_cannot_be_integrated_further():
    family = smst.load(FOLDER / "family.npz")
    ax = smst.plot.family(family, ("y", "x2"))
    assert np.nanmax(ax.lines[0].get_ydata()) == pytest.approx(0.5, abs=1e-13)
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="loaded from a file"):
        family._local.base.model.field(np.zeros(3))


def test_a_batch_keeps_each_members_reason(again):
    def solve(eps):
        return smst.slow_manifold(LINE, {"eps": eps}, [0, 0, 0], duration=1)

    loaded = again(jax.vmap(solve)(np.array([0.04, -1, 0.02])))
    assert loaded.success.tolist() == [True, False, True]
    assert [bool(text) for text in loaded.reason] == [False, True, False]
    assert_allclose(loaded(0.5)[2], [0.48, 0, 0.5], rtol=0, atol=1e-12)
    with pytest.raises(smst.SolveError, match=r"Member 1: .*must be positive, but is -1"):
        loaded.check()


def test_containers_and_plain_values(again):
    texts = np.array([["", "a {fold}"], ["µ", ""]], dtype=object)
    tree = {"b/c": np.arange(3), "b_c": np.ones(2), "d": {3: [1, 2.5, -np.inf, 1j, None, True]}}
    loaded = again((tree, texts, np.float32(2), smst.Section("v", 0.5, 1)))
    np.testing.assert_equal(loaded[0], tree)
    assert list(loaded[0]) == list(tree)
    assert loaded[1].tolist() == texts.tolist()
    assert (type(loaded[2]), loaded[3]) == (np.float32, smst.Section("v", 0.5, 1))


def test_parameters_of_the_users_own_classes(again):
    cell = collections.namedtuple("Cell", "zeta alpha")(1.0, 2.0)
    net = eqx.nn.MLP(1, 1, 3, 1, key=jax.random.key(0))
    params = LINE_PARAMS | {"cell": cell, "net": net, "label": "a", "shape": np.tanh}
    gamma = dataclasses.replace(examples.slow_manifold(), _params=Parameters.of(params))

    bare = again(gamma).params
    assert (bare["cell"].zeta, bare["cell"][1], bare["label"]) == (1, 2, "a")
    assert_array_equal(bare["net"].layers[1].weight, net.layers[1].weight)
    with pytest.raises(ValueError, match="like=params"):
        bare["shape"](0.0)

    other = eqx.nn.MLP(1, 1, 3, 1, key=jax.random.key(1))
    whole = again(gamma, like=params | {"net": other}).params
    assert whole["net"](np.ones(1)) == net(np.ones(1)) != other(np.ones(1))
    assert whole["shape"] is np.tanh
    with pytest.raises(smst.LoadError, match="another number of leaves"):
        again(gamma, like={"net": cell})


def test_a_file_outlives_changes_to_its_class(monkeypatch):
    @pytree
    class Refactored(Result):
        state: jax.Array
        _cache: jax.Array | None
        notes: tuple[str, ...] = ()

    monkeypatch.setitem(kinds.KINDS, "fast_fold", Refactored)
    monkeypatch.setitem(kinds.FILE_NAMES, (Refactored, "state"), "z")
    loaded = smst.load(FOLDER / "fast_fold.npz")
    assert float(loaded.state[2]) == pytest.approx(0.083256568943219, abs=1e-12)
    assert (loaded._cache, loaded.notes) == (None, ())


def test_a_fitted_network_is_rebuilt_and_tabulated(again):
    params = {"net": eqx.nn.MLP(1, 1, 0, 0, key=jax.random.key(0)), "unused": np.tanh}
    x = np.array([[0.0], [1.0], [2.0]])
    found = smst.fit(lambda p: jax.vmap(p["net"])(x) - (2 * x + 1), params, free="net")
    loaded = again(found, like=params)
    assert_allclose(loaded.params["net"](np.array([5.0])), 11, rtol=1e-9)
    columns = again(found).to_dict()
    assert columns["parameter"].tolist() == list(found.labels)
    assert_allclose(columns["value"], [2, 1], rtol=1e-9)


def test_a_sweep_keeps_its_values_and_reasons(again):
    def solve(params):
        return smst.slow_manifold(LINE, params, [0, 0, 0], duration=params["time"])

    over = {"time": [1.0, 0.0], "eps": [0.04, 0.02]}
    gammas, reasons = again(smst.sweep(solve, LINE_PARAMS | {"time": 1}, over=over, reasons=True))
    assert_allclose(gammas.z[0, :, -1, 0], [0.96, 0.98], rtol=1e-12)
    assert (reasons == "").tolist() == gammas.success.tolist() == [[True] * 2, [False] * 2]
