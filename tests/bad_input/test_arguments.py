"""Every public call refuses a bad argument before it solves anything, with a message of its own."""

import inspect
import math
import traceback
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import expit

import smst_jax as smst
from smst_jax import Section, plot
from tests.bad_input.calls import CALLS, saved

WITH_MODEL = [name for name, arguments in CALLS.items() if {"system", "params"} <= set(arguments)]
#: Arguments that take anything, or whose form only the user's own function knows.
FREE_FORM = {("fit", "state"), ("solve_bvp", "params")}


def refusal(function, arguments):
    """The message, which the library itself must have raised, with no other error above it."""
    with pytest.raises((TypeError, ValueError, IndexError, RuntimeError)) as caught:
        function(**arguments)
    error, last = caught.value, traceback.extract_tb(caught.tb)[-1]
    assert Path(smst.__file__).parent in Path(last.filename).parents, error
    assert last.line.startswith("raise"), error
    assert error.__cause__ is None
    assert not isinstance(error, smst.SolveError)
    return str(error)


def refused(name, /, **changes):
    return refusal(getattr(smst, name), CALLS[name] | changes)


def arguments_of(name):
    return inspect.signature(getattr(smst, name)).parameters


def test_every_solver_is_listed():
    functions = {name for name in smst.__all__ if inspect.isfunction(getattr(smst, name))}
    assert functions - {"save", "load", "read_model"} == set(CALLS)


@pytest.mark.parametrize("name", CALLS)
def test_every_argument_refuses_what_is_no_value_of_its_kind(name):
    for argument in arguments_of(name):
        if (name, argument) not in FREE_FORM:
            for junk in (object(), [[1j, 2], [3]]):
                assert refused(name, **{argument: junk})


@pytest.mark.parametrize("name", CALLS)
def test_options_out_of_range(name):
    bad = {
        "tol": [0, -1, np.nan],
        "order": [0, 5, 4.0, 100],
        "intervals": [0, 10**9],
        "max_steps": [-1, 10**12],
        "count": [-1, 10**9],
        "resolution": [0, 10**6],
        "throw": ["no"],
    }
    for option in set(bad) & set(arguments_of(name)):
        for value in bad[option]:
            assert option in refused(name, **{option: value})


@pytest.mark.parametrize("name", CALLS)
def test_64_bit_floats_switched_off(name):
    with jax.enable_x64(False):
        assert "jax_enable_x64" in refused(name)


def test_results_are_not_read_in_32_bits():
    orbit, rest = saved("periodic_orbit"), saved("equilibrium")
    with jax.enable_x64(False):
        for read in (
            *(lambda: orbit(0.1), lambda: orbit.max("v"), lambda: orbit.crossing(Section("v", 0))),
            *(lambda: orbit.log_multipliers, lambda: rest.eigenvalues),
        ):
            assert "jax_enable_x64" in refusal(read, {})


@pytest.mark.parametrize("name", WITH_MODEL)
def test_bad_parameters(name):
    good = CALLS[name]["params"]
    (other,) = set(good) - {"eps"}
    for params, words in [
        ({other: 1.0}, 'the key "eps"'),
        (good | {"eps": 0}, "must be positive"),
        (good | {"eps": -0.1}, "must be positive"),
        (good | {"eps": np.inf}, "NaN or infinity"),
        (good | {"eps": "0.01"}, "real numbers"),
        (good | {"eps": [0.1, 0.2]}, "jax.vmap"),
        (good | {other: np.nan}, f"params['{other}'] holds NaN"),
        ({"eps": 0.01}, f"'{other}', which is missing"),
    ]:
        assert words in refused(name, params=params)


def filled_in(x, array):
    array[0] = x[0]
    return array


MISTAKES = [
    (lambda x, p: np.exp(x), "Use jax.numpy"),
    (lambda x, p: math.exp(x[0]), "Use jax.numpy"),
    (lambda x, p: expit(x), "Use jax.numpy"),
    (lambda x, p: filled_in(x, np.zeros(len(x))), "Use jax.numpy"),
    (lambda x, p: filled_in(x, jnp.zeros(len(x))), "Return a list"),
    (lambda x, p: x if x[0] > 0 else -x, "jnp.where"),
    (lambda x, p: max(x[0], 0) * x, "jnp.maximum"),
    (lambda x, p: x[x > 0], "jnp.where"),
    (lambda x, p: sum(x for _ in range(p["eps"])), "as a count"),
    (lambda x, p: x[7] * x, "index 7"),
    (lambda x, p: 1j * x, "complex"),
    (lambda x, p: [x, x], "Return one rate per"),
    (lambda x, p: None, "Return one rate per"),
]


@pytest.mark.parametrize("name", [name for name in CALLS if "system" in CALLS[name]])
def test_mistakes_in_a_system(name):
    good = CALLS[name]["system"]
    names = {"fast_names": good.fast_names, "slow_names": good.slow_names}
    for rate, words in MISTAKES:
        system = smst.SlowFast(lambda x, y, p, rate=rate: rate(x, p), good.slow, **names)
        assert words in refused(name, system=system)


@pytest.mark.parametrize(("rate", "words"), MISTAKES)
def test_mistakes_in_a_whole_field(rate, words):
    def field(t, z, p):
        return rate(z, p)

    assert words in refused("solve_bvp", field=field, params={"eps": 1})
    system = smst.SlowFast.from_field(field, names=("v", "w", "I"), slow="I")
    assert words in refused("slow_manifold", system=system)


def test_advice_quotes_the_users_line():
    message = refused("solve_bvp", field=lambda t, z, p: np.sin(z))
    assert f"{Path(__file__).name}, line" in message
    assert "np.sin(z)" in message


@pytest.mark.parametrize(
    ("fast", "error"),
    [(lambda x, y: x, TypeError), (lambda x, y, p: p.k * x, AttributeError)],
)
def test_other_errors_keep_their_type_and_say_what_was_passed(fast, error):
    system = smst.SlowFast(fast, lambda x, y, p: 1, fast_names=("v", "w"), slow_names="I")
    with pytest.raises(error, match="an array of length 2, an array of length 1, a dict of 'eps'"):
        smst.slow_manifold(**CALLS["slow_manifold"] | {"system": system})


@pytest.mark.parametrize("name", WITH_MODEL)
def test_states_of_the_wrong_shape(name):
    states = [key for key, x in CALLS[name].items() if isinstance(x, list) and len(x) == 3]
    for key in set(states) - {"box"}:
        assert ", ".join(CALLS[name]["system"].names) in refused(name, **{key: [0.0, 0.0]})
        assert "NaN" in refused(name, **{key: [0.0, np.nan, 0.0]})
        assert "must have the keys" in refused(name, **{key: {"volts": 0.0}})
    assert refused(name, system=CALLS[name]["params"], params=CALLS[name]["system"])


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("slow_manifold", {"until": Section("V", 0)}, "The variables are v, w, I"),
        ("slow_flow", {"until": Section("I", np.nan)}, "NaN"),
        ("slow_surface", {"starts": np.zeros((4, 2))}, "v, w, I"),
        ("slow_surface", {"starts": np.zeros((0, 3))}, "starts"),
        ("smst_trajectory", {"left": ["V", "I"]}, "The variables are v, w, I"),
        ("smst_trajectory", {"right": []}, "conditions"),
        ("integrate", {"duration": 0}, "must not be zero"),
        ("return_map", {"segment": np.zeros((2, 2))}, "segment"),
        ("return_map", {"spike": Section("V", 0)}, "The variables are v, w, I"),
        ("critical_manifold", {"box": {"v": (0, 1)}}, "box"),
        ("critical_manifold", {"box": [(1, 1), (0, 1), (0, 1)]}, "box"),
        ("fast_fold", {"vary": "v"}, "slow"),
        ("maximal_canards", {"node": [0, 0]}, "node must have"),
        ("maximal_canards", {"section": Section("x", 0)}, "slow variable"),
        ("canard_orbit", {"free": "K"}, "params has only"),
        ("canard_orbit", {"toward": [0, 0]}, "toward"),
        ("homoclinic_orbit", {"bracket": (1, 1)}, "bracket"),
        ("homoclinic_orbit", {"bracket": ()}, "bracket"),
        ("homoclinic_orbit", {"bracket": (0, np.inf)}, "bracket"),
        ("homoclinic_orbit", {"free": "eps", "bracket": (-1, 1)}, "eps"),
        ("bracketing_test", {"distances": [0]}, "positive"),
        ("fibres", {"t": 5.0}, "outside the trajectory"),
        ("fibres", {"gamma": saved("slow_flow")}, "Use slow_manifold"),
        ("expansion", {"gamma": saved("periodic_orbit")}, "Give the system that it solves"),
        ("continuation", {"name": "A"}, "one of the parameters"),
        ("continuation", {"name": "eps", "until": 0}, "stay positive"),
        ("continuation", {"until": np.nan}, "NaN"),
        ("continuation", {"system": None}, "Add system="),
        ("continuation", {"start": saved("fast_fold")}, "cannot be continued"),
        ("bifurcation_point", {"free": "A"}, "one of the parameters"),
        ("solve_bvp", {"t": [0, 0]}, "t must"),
        ("solve_bvp", {"t": [0, 1, 2], "z": np.zeros((2, 3))}, "transpose"),
        ("solve_bvp", {"free": "k"}, "need 3"),
        ("fit", {"free": "K"}, "'K'"),
        ("fit", {"bounds": {"k": (1, -1)}}, "bounds"),
        ("sweep", {"over": {"K": [1.0]}}, "'K'"),
        ("sweep", {"over": {"k": []}}, "over"),
    ],
)
def test_wrong_names_shapes_and_ranges(name, changes, words):
    assert words in refused(name, **changes)


PLANE = [*smst.models.van_der_pol(), {"x": (-1, 1), "y": (-1, 1)}]
FIGURES = {
    plot.phase_portrait: [saved("slow_manifold")],
    plot.time_series: [saved("slow_manifold")],
    plot.critical_manifold: [saved("critical_manifold")],
    plot.surface: [saved("slow_surface")],
    plot.canards: [saved("canards")],
    plot.funnel: [saved("funnel")],
    plot.fit_trace: [saved("trace_fit")],
    plot.family: [saved("family")],
    plot.trace: [saved("family")],
    plot.return_map: [saved("return_map")],
    plot.branch: [saved("branch")],
    plot.fit_history: [saved("fit")],
    plot.fit_to_data: [saved("fit"), [0, 1], [0, 1]],
    plot.heat_map: [np.eye(2), {"a": [0, 1], "b": [0, 1]}],
    plot.time_scales: [saved("time_scales")],
    plot.diagram: [saved("diagram")],
    plot.dissection: [saved("dissection")],
    plot.nullclines: PLANE,
    plot.phase_plane: PLANE,
    plot.legend: [],
}


@pytest.mark.parametrize("name", plot.__all__)
def test_every_argument_of_a_figure(name):
    draw = getattr(plot, name)
    arguments = inspect.signature(draw).parameters
    good = dict(zip(arguments, FIGURES[draw], strict=False))
    for argument in set(arguments) - {"style", "options", "label"}:
        assert refusal(draw, good | {argument: object()})
    plt.close("all")


def test_systems_and_sections():
    system = CALLS["slow_manifold"]["system"]
    assert "eps" in refusal(system.field, {"z": [0, 0, 0], "params": {"k": 0}})
    assert "function" in refusal(system.from_field, {"field": 1, "names": "xy", "slow": "y"})
    assert "direction" in refusal(Section, {"name": "v", "value": 0, "direction": np.ones(2)})
