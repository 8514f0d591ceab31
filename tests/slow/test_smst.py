import jax
import numpy as np
import pytest

import smst_jax as smst
from benchmarks.scipy_manifold import POINT, critical
from smst_jax import Section, models
from smst_jax.collocation import linear
from smst_jax.collocation.equations import Equations
from smst_jax.collocation.layout import Layout

LINEAR, _ = models.linear()


def linear_smst(eps, intervals, x1=1.0, x2=1.0):
    """The paper's scheme on an even mesh, from the critical manifold."""
    t = np.linspace(0, 1, intervals + 1)
    return smst.smst_trajectory(
        *(LINEAR, {"eps": eps}, (t, np.column_stack([t, 0 * t, t]))),
        left={"x1": x1, "y": 0},
        right={"x2": x2},
        order=4,
        adapt=False,
        throw=False,
    )


def test_fourth_order_on_the_linear_system():
    eps, errors = 0.2, []
    for intervals in (40, 80):
        gamma = linear_smst(eps, intervals)
        for t in (np.asarray(gamma.t), np.linspace(0, 1, 1001)):
            x1 = t - eps + (1 + eps) * np.exp(-t / eps)
            errors.append(np.abs(gamma(t) - np.column_stack([x1, np.exp((t - 1) / eps), t])).max())
        assert errors[-1] < gamma.error < 10 * errors[-1]
    np.testing.assert_allclose(np.log2(np.divide(errors[:2], errors[2:])), 4, rtol=0, atol=0.15)


@pytest.mark.parametrize("ratio", [0.25, 1.0, 100.0])
def test_the_decay_ratio_of_the_paper(ratio):
    eps = 1 / 40 / ratio
    gamma = linear_smst(eps, 40)
    distance = gamma["y"] - gamma["x1"] - eps
    expected = (ratio**2 - 6 * ratio + 12) / (ratio**2 + 6 * ratio + 12)
    np.testing.assert_allclose(distance[1:6] / distance[:5], expected, rtol=1e-11)
    if ratio == 1:
        assert distance[1] / distance[0] / np.exp(-1) - 1 == pytest.approx(0.00147225259, abs=1e-11)


def test_the_exact_manifold_on_a_coarse_mesh():
    gamma = linear_smst(1e-6, 40, x1=-1e-6, x2=0)
    assert gamma.success
    np.testing.assert_allclose(gamma(0.4321), [0.4321 - 1e-6, 0, 0.4321], rtol=0, atol=1e-14)


def test_the_setting_of_the_paper_takes_at_most_four_newton_steps(monkeypatch):
    """I is the time, the mesh is even in v, and v is fixed on the critical manifold at the ends."""
    system, params = models.morris_lecar()
    rescaled = smst.SlowFast(
        lambda x, y, p: [rate / (p["k"] - x[0]) for rate in system.fast(x, y, p)],
        lambda x, y, p: 1,
        fast_names=("v", "w"),
        slow_names=("I",),
    )
    v = np.linspace(-0.2, -0.06, 321)
    z = np.column_stack([v, *critical(v)])
    calls, solve = [], smst.collocation.engine.solve
    monkeypatch.setattr(
        smst.collocation.engine, "solve", lambda *a, **k: calls.append(a) or solve(*a, **k)
    )
    gamma = smst.smst_trajectory(
        rescaled, params, (z[:, 2], z), left=["v", "I"], right=["v"], order=4, adapt=False, tol=1e-2
    )
    assert gamma.newton_steps <= 4
    assert gamma(POINT)[0] == pytest.approx(-0.109854033586567, abs=1e-11)

    # The solver also reuses each Jacobian. Plain Newton, which does not, needs no more steps.
    problem, layout, guess, _ = calls[0]
    assert layout == Layout(3, 320)
    equations = Equations.of(problem, layout, guess.curve.mesh, 3)

    @jax.jit
    def step(unknowns):
        factors = linear.factorise(equations, equations.blocks(unknowns), jax.numpy.ones(3))
        return unknowns - factors.solve(equations.residual(unknowns))

    stages = np.stack([z[:-1], z[:-1], (z[:-1] + z[1:]) / 2, z[1:]], axis=1)
    solved, _ = layout.unpack(step(step(step(step(layout.pack(stages, guess.free))))), 3)
    np.testing.assert_allclose(solved[:, 0], gamma.z[:-1], rtol=0, atol=1e-13)


def test_functions_and_a_free_time_with_their_derivative():
    eps, t = 0.01, np.linspace(0, 0.7, 8)

    def arrival(height):
        return smst.smst_trajectory(
            *(LINEAR, {"eps": eps}, (t, np.column_stack([t, 0 * t, t]))),
            left=lambda z, p: [z[0] + z[1] - 1, z[2]],
            right=lambda z, p: [z[0] ** 2 - height, z[1] - 0.5],
            free_time=True,
        ).t[-1]

    assert jax.value_and_grad(arrival)(0.81) == pytest.approx((0.9 + eps, 1 / 1.8), abs=1e-11)


@pytest.fixture(scope="module")
def inhibition():
    system, params = models.reciprocal_inhibition()
    start = [-0.16851015831, 0.85854544475, -0.412889991934926, -0.063136110645928]
    flow = smst.slow_flow(system, params, start, duration=0.1)
    np.testing.assert_allclose(flow.z[0], start, rtol=0, atol=1e-13)
    return system, params, flow


@pytest.mark.parametrize(
    ("left", "right"),
    [("q1 q2 v2", "v1"), ("v1 v2", "v1 v2"), ("v1 v2", "v1 q2"), ("v1 v2 q2", "v1")],
)
def test_well_posed_conditions_solve(inhibition, left, right):
    system, params, flow = inhibition

    def fixed(names, end):
        # As one function, so that conditions of one size share a compiled program.
        rows = np.eye(4)[[system.names.index(name) for name in names.split()]]
        return lambda z, p: rows @ (z - flow.z[end])

    gamma = smst.smst_trajectory(*inhibition, left=fixed(left, 0), right=fixed(right, -1))
    for names, end in ((left, 0), (right, -1)):
        np.testing.assert_allclose(fixed(names, end)(gamma.z[end], None), 0, rtol=0, atol=1e-13)
    manifold = smst.slow_manifold(system, params, gamma(0.04), duration=0.02)
    np.testing.assert_allclose(
        manifold.z[np.array([0, -1])], gamma([0.04, 0.06]), rtol=0, atol=1e-10
    )


@pytest.mark.parametrize(
    ("left", "right", "message"),
    [
        ("v1 v2 q1", "v1", "B_l is not transverse to the stable manifold"),
        ("v1 q1 q2", "v2", "not transverse"),
        ("v1 v2 q1 q2", "", "k = 0, but it needs u ≤ k ≤ n \\+ u.* between 1 and 3 conditions"),
    ],
)
def test_ill_posed_conditions_are_refused(inhibition, left, right, message):
    with pytest.raises(smst.SolveError, match=message):
        smst.smst_trajectory(*inhibition, left=left.split(), right=right.split())


def test_the_dimensions_must_add_up(inhibition):
    with pytest.raises(ValueError, match="dimensions of B_l and B_r must add up to 4"):
        smst.smst_trajectory(*inhibition, left=["v1", "v2"], right=["v1"])


def test_the_slow_flow_passes_a_hopf_point_on_the_critical_manifold():
    system, params = models.morris_lecar()
    flow = smst.slow_flow(system, params, [0.08, 0.35, 0.1], until=Section("I", 0.0))
    v, *others = np.asarray(flow(np.linspace(0, flow.t[-1], 50))).T
    np.testing.assert_allclose(others, critical(v), rtol=0, atol=1e-10)
