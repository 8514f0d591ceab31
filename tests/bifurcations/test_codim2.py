import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst
from stress.problems import problem
from tests.bifurcations import forms
from tests.bifurcations.forms import BOX, curve_of, first_event

STARTS = {
    "cusp": (forms.CUSP, [1], "fold", 0.0, 0.5),
    "bogdanov_takens": (forms.TAKENS, [1, 0], "fold", -0.5, -0.5),
    "bautin": (forms.BAUTIN, [0, 0], "hopf", -0.5, 0.5),
}
#: With a unit eigenvector, `x² + y² = 2 |w|²`.
COEFFICIENTS = {"cusp": [-1], "bogdanov_takens": [1, -1], "bautin": [0, -2]}


def point_of(kind):
    (event,) = curve_of(first_event(*STARTS[kind])).codim2
    assert event.kind == kind
    return event


@pytest.mark.parametrize("kind", STARTS)
def test_it_is_found_classified_and_differentiable(kind):
    event = point_of(kind)
    assert_allclose([event.params["a"], event.value], 0, rtol=0, atol=1e-12)
    assert_allclose(list(event.coefficients.values()), COEFFICIENTS[kind], rtol=0, atol=1e-10)

    def place(shift):
        params = event.params | {"shift": shift}
        return smst.bifurcation_point(STARTS[kind][0], params, event, free=("a", "b")).params["b"]

    for wrap in (jax.jit, lambda f: f):
        assert_allclose(wrap(jax.value_and_grad(place))(0.3), [0.09, 0.6], rtol=1e-10, atol=0)


def test_events_keep_what_they_held_and_gain_bogdanov_takens():
    kinds = {x: [event.kind for event in curve_of(first_event(*STARTS[x])).events] for x in STARTS}
    assert kinds == {"cusp": ["fold"], "bogdanov_takens": ["bogdanov_takens"], "bautin": []}


def test_the_first_lyapunov_coefficient_and_its_gradient():
    hopf = first_event(*STARTS["bautin"])

    def first(b):
        return smst.bifurcation_point(forms.BAUTIN, hopf.params | {"b": b}, hopf).lyapunov

    assert_allclose([hopf.lyapunov, *jax.value_and_grad(first)(0.3)], [0.5, 0.3, 1], 1e-11, 0)


def test_two_uncoupled_folds_are_no_bogdanov_takens_point():
    system = smst.System(lambda t, z, p: [p["a"] - z[0] ** 2, p["b"] * z[1]], names=("x", "y"))
    curve = curve_of(first_event(system, [1, 0], "fold", 0.5, -0.5))
    assert "bogdanov_takens" not in [event.kind for event in (*curve.codim2, *curve.events)]


def test_the_curves_from_bogdanov_takens_lead_back_to_it():
    event = point_of("bogdanov_takens")
    hopf, loops, folds = (
        smst.continuation(event, "b", curve=x, within=BOX) for x in ("hopf", "homoclinic", "fold")
    )
    assert_allclose(hopf.params["a"], 0, rtol=0, atol=1e-12)
    assert_allclose(folds.params["a"], folds.params["b"] ** 2 / 4, rtol=0, atol=1e-12)
    assert_allclose(loops.params["a"][0] / loops.params["b"][0] ** 2, -6 / 25, rtol=2e-3, atol=0)
    assert [x.params["b"].min() for x in (hopf, loops, folds)] == [-1] * 3
    back = smst.continuation(loops[-1], "b", until=1)
    assert (back.end.kind, back.codim2[0].kind) == ("bogdanov_takens",) * 2
    assert abs(back.end.value) < 1e-12


def test_folds_of_cycles_from_a_bautin_point():
    curve = smst.continuation(point_of("bautin"), "b", until=0.8, curve="fold")
    assert (curve.kind, curve.ending) == ("fold_of_cycles", "target")
    assert_allclose(curve.params["a"], -(curve.params["b"] ** 2) / 4, rtol=0, atol=1e-9)


def test_torus_points_from_a_zero_hopf_point():
    box = {"a": (-0.1, 0.1), "b": (-0.2, 0.2)}
    curve = curve_of(first_event(forms.ZERO_HOPF, [0, 0, 0.1], "hopf", -0.02, 0.05, box), box)
    (event,) = curve.codim2
    assert_allclose(list(event.coefficients.values()), [1, -1.2, 0.5], rtol=1e-10, atol=0)
    torus = smst.continuation(event, "b", within=box)
    assert (torus.kind, torus.ending) == ("torus", "target")
    assert_allclose(torus.params["b"], 0, rtol=0, atol=1e-9)
    assert_allclose(torus.max("x") ** 2, -torus.params["a"], rtol=1e-7, atol=0)
    # The cycle's third variable is zero only because two terms cancel.
    assert_allclose(torus[-1].log_multipliers.real, 0, rtol=0, atol=1e-8)


def test_both_torus_curves_from_a_double_hopf_point():
    (event,) = curve_of(first_event(forms.DOUBLE_HOPF, [0] * 4, "hopf", -0.3, -0.2)).codim2
    assert_allclose([event.coefficients[x] for x in ("theta", "delta")], [0.5, 0.3], 1e-10, 0)
    for name, slope in (("torus", 0.3), ("second_torus", 2)):
        torus = smst.continuation(event, "b", curve=name, within=BOX)
        assert_allclose(torus.params["b"], slope * torus.params["a"], rtol=0, atol=1e-8)
    back = smst.continuation(torus_event(torus), "b", free="a", until=-1)
    assert (back.ending, abs(back.end.value) < 1e-12) == ("double_hopf", True)


def torus_event(curve):
    return smst.Event(curve[-1].params["a"], 0.0, curve[-1], "torus", "a")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"curve": "torus"}, "one of homoclinic, hopf, fold"),
        ({"curve": "fold", "free": "b"}, "two"),
    ],
)
def test_a_wrong_curve_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        smst.continuation(point_of("bogdanov_takens"), "b", until=1, **options)


@pytest.mark.parametrize("number", range(6))
def test_disguised_normal_forms(number):
    outcome = problem(number, "codim2").run()
    assert (outcome.failure, np.less_equal(outcome.error_share, 1)) == ("", True)
