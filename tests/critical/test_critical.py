import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import smst_jax as smst

EPS = {"eps": 0.01}
NEURON, NEURON_PARAMS = smst.models.morris_lecar()
NEURON_BOX = {"v": (-0.6, 0.3), "w": (0, 1), "I": (-0.1, 0.15)}
VAN_DER_POL, _ = smst.models.van_der_pol()


def planar(fast):
    return smst.SlowFast(
        lambda x, y, p: fast(x[0], y[0]), lambda x, y, p: 1.0, fast_names="x", slow_names="y"
    )


def kinds(manifold):
    return [sheet.stability for sheet in manifold.sheets]


def test_morris_lecar_sheets_folds_and_hopf_point():
    manifold = smst.critical_manifold(NEURON, NEURON_PARAMS, NEURON_BOX)
    assert kinds(manifold) == ["attracting", "saddle", "repelling", "attracting"]
    assert [sheet.unstable_dimension for sheet in manifold.sheets] == [0, 1, 2, 0]
    folds = [[-0.244914811712370, 0.083256568943219], [-0.033737648232853, -0.020727165255465]]
    np.testing.assert_allclose(manifold.folds[:, ::2], folds, rtol=0, atol=1e-11)
    np.testing.assert_allclose(manifold.hopf_points[:, 2], [0.075658786450424], rtol=0, atol=1e-11)

    np.testing.assert_array_equal(manifold.sheets[1].z[[0, -1]], manifold.folds)
    assert manifold.sheets[0]["v"][0] == pytest.approx(-0.6, abs=1e-14)
    assert manifold.sheets[-1]["I"][-1] == pytest.approx(0.15, abs=1e-14)
    z = np.concatenate([sheet.z for sheet in manifold.sheets])
    assert np.abs(NEURON.fast(z.T[:2], z.T[2:], NEURON_PARAMS)).max() < 1e-12
    assert "1 saddle sheet" in repr(manifold)


def test_hodgkin_huxley_in_physical_units():
    def gates(v):
        opening = [0.1 * (v + 40) / -jnp.expm1(-(v + 40) / 10), 0.07 * jnp.exp(-(v + 65) / 20)]
        opening.append(0.01 * (v + 55) / -jnp.expm1(-(v + 55) / 10))
        closing = [4 * jnp.exp(-(v + 65) / 18), 1 / (1 + jnp.exp(-(v + 35) / 10))]
        return jnp.array(opening), jnp.array([*closing, 0.125 * jnp.exp(-(v + 65) / 80)])

    def current(v, m, h, n):  # In amperes per square centimetre.
        return 1e-6 * (120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4))

    def fast(x, y, p):
        opening, closing = gates(x[0])
        return [1e6 * (y[0] - current(*x)), opening * (1 - x[1:]) - closing * x[1:]]

    @jax.jit
    def at_rest(v):
        opening, closing = gates(v)
        x = jnp.append(v, opening / (opening + closing))
        return current(*x), jnp.array(jax.jacfwd(lambda x: jnp.hstack(fast(x, [0], 0)))(x))

    def growth(v):
        return np.linalg.eigvals(at_rest(v)[1]).real.max()

    system = smst.SlowFast(fast, lambda x, y, p: 1e-9, fast_names=[*"Vmhn"], slow_names="I")
    box = [(-100, 50), (0, 1), (0, 1), (0, 1), (0, 2e-4)]
    manifold = smst.critical_manifold(system, {"eps": 1}, box)
    assert kinds(manifold) == ["attracting", "saddle", "attracting"]
    voltages = [brentq(growth, *ends, xtol=1e-13) for ends in ((-64, -50), (-50, -41))]
    expected = [[v, at_rest(v)[0]] for v in voltages]
    np.testing.assert_allclose(manifold.hopf_points[:, [0, 4]], expected, rtol=1e-10)
    hopf = smst.fast_hopf(system, {"eps": 1}, [-58, 0.1, 0.4, 0.4, 1.2e-5])
    np.testing.assert_allclose(hopf.z[::4], expected[0], rtol=1e-10)


def test_separate_curves_and_a_small_closed_one():
    system = planar(lambda x, y: (x - 1.5) * ((x + 1) ** 2 + (y - 1) ** 2 - 0.01))
    manifold = smst.critical_manifold(system, EPS, [(-2, 2), (-2, 2)])
    assert kinds(manifold) == ["repelling", "attracting", "repelling"]
    folds = manifold.folds[np.argsort(manifold.folds[:, 1])]
    np.testing.assert_allclose(folds, [[-1, 0.9], [-1, 1.1]], rtol=0, atol=1e-12)


@pytest.mark.parametrize("lowest", [-1, 0])
def test_crossing_sheets_are_no_folds_and_a_sheet_may_lie_in_a_wall(lowest):
    manifold = smst.critical_manifold(planar(lambda x, y: x * (y - x)), EPS, [(lowest, 2), (-1, 1)])
    assert len(manifold.folds) == 0
    ends = [
        (sheet.stability, *sheet.z.mean(axis=0).round(6).clip(-0.1, 0.1))
        for sheet in manifold.sheets
    ]
    expected = [("attracting", 0, -0.1), ("attracting", 0.1, 0.1), ("repelling", 0, 0.1)]
    assert sorted(ends) == sorted(expected + [("repelling", -0.1, -0.1)] * (lowest < 0))


@pytest.mark.parametrize(
    "box", [[(-3, 3), (-1, 1)], [(-100, 100), (-1e4, 1e4)], [(-3, 3), (-30, 9)]]
)
def test_the_shape_of_the_box_does_not_matter(box):
    manifold = smst.critical_manifold(VAN_DER_POL, {**EPS, "a": 0}, box)
    assert kinds(manifold) == ["attracting", "repelling", "attracting"]
    np.testing.assert_allclose(manifold.folds, [[-1, 2 / 3], [1, -2 / 3]], rtol=0, atol=1e-10)


def test_corners_of_a_piecewise_linear_model():
    system = planar(lambda x, y: y - x + 2 * jnp.clip(x, -1, 1))
    manifold = smst.critical_manifold(system, EPS, [(-4, 4), (-1.5, 1.5)])
    assert kinds(manifold) == ["attracting", "repelling", "attracting"]
    np.testing.assert_allclose(manifold.folds, [[-1, 1], [1, -1]], rtol=0, atol=1e-6)


def test_centres_are_nonhyperbolic():
    system, params = smst.models.fitzhugh_nagumo(s=0.0)
    system = smst.SlowFast(system.fast, lambda x, y, p: 1, fast_names=("a", "b"), slow_names="y")
    manifold = smst.critical_manifold(system, params, [(-1, 2), (-1, 1), (-1, 1)])
    assert kinds(manifold) == ["saddle", "nonhyperbolic", "saddle"]
    assert len(manifold.hopf_points) == 0


def test_folds_are_differentiable():
    def height(b):
        return smst.critical_manifold(
            planar(lambda x, y: y - x**3 / 3 + b * x), EPS, [(-3, 3), (-3, 3)]
        ).folds[0, 1]

    assert jax.value_and_grad(height)(1.44) == pytest.approx((2 / 3 * 1.2**3, 1.2), abs=1e-12)


def area(sheet, columns):
    corners = sheet.z[sheet.triangles][..., columns]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


@pytest.fixture(scope="module")
def cusp():
    return smst.SlowFast(
        lambda x, y, p: y[0] + y[1] * x - x**3,
        lambda x, y, p: [-x[0] + 0.1, 0.3],
        fast_names="x",
        slow_names=("a", "b"),
    )


def test_surfaces_cover_a_cusp_once(cusp):
    manifold = smst.critical_manifold(cusp, EPS, {"x": (-1, 1), "a": (-2.1, 2.1), "b": (-1, 1)})
    sheets = {sheet.stability: sheet for sheet in manifold.sheets}
    assert len(manifold.sheets) == len(sheets) == 2
    # Over (x, b) the manifold is a graph, and it is repelling where b > 3 x².
    assert area(sheets["repelling"], [0, 2]) == pytest.approx(4 / 27**0.5, rel=0.01, abs=0)
    assert sum(area(sheet, [0, 2]) for sheet in manifold.sheets) == pytest.approx(
        4, rel=1e-3, abs=0
    )
    x, a, b = np.concatenate([sheet.z for sheet in manifold.sheets]).T
    assert np.abs(a + b * x - x**3).max() < 1e-12
    (fold,) = manifold.folds
    np.testing.assert_allclose(fold[:, 2], 3 * fold[:, 0] ** 2, rtol=0, atol=1e-12)
    (point,) = manifold.folded_singularities
    np.testing.assert_allclose(point.z, [1 / 7, -2 / 343, 3 / 49], rtol=0, atol=1e-13)


def test_a_slow_variable_may_be_held(cusp):
    manifold = smst.critical_manifold(cusp, EPS, {"x": (-2, 2), "a": (-1, 1), "b": 0.75})
    np.testing.assert_allclose(
        manifold.folds, [[-0.5, 0.25, 0.75], [0.5, -0.25, 0.75]], rtol=0, atol=1e-12
    )


def test_a_curve_of_hopf_points_divides_a_surface():
    def fast(x, y, p):
        u, growth = x[0] - y[0], y[0] ** 2 + y[1] ** 2 - 0.25
        return [growth * u - x[1], u + growth * x[1]]

    system = smst.SlowFast(fast, lambda x, y, p: y, fast_names=("u", "v"), slow_names=("a", "b"))
    manifold = smst.critical_manifold(system, EPS, [(-2, 2), (-1, 1), (-1, 1), (-1, 1)])
    areas = {sheet.stability: area(sheet, [2, 3]) for sheet in manifold.sheets}
    assert areas == pytest.approx(
        {"attracting": np.pi / 4, "repelling": 4 - np.pi / 4}, rel=0.01, abs=0
    )
    (circle,) = manifold.hopf_points
    np.testing.assert_allclose(np.hypot(*circle[:, 2:].T), 0.5, rtol=0, atol=1e-12)
    np.testing.assert_array_equal(circle[0], circle[-1])
    assert manifold.folds == manifold.folded_singularities == ()


def test_failures_say_why():
    with pytest.raises(smst.SolveError, match="No point of the critical manifold"):
        smst.critical_manifold(VAN_DER_POL, {**EPS, "a": 0}, [(-1, 1), (5, 6)])

    jumps = planar(lambda x, y: jnp.where(y > 0.3, 1.0, 0.0) - x)
    with pytest.raises(smst.SolveError, match=r"cannot be followed beyond x = \S+, y = 0.3"):
        smst.critical_manifold(jumps, EPS, [(-2, 2), (-1, 1)])
    partial = smst.critical_manifold(jumps, EPS, [(-2, 2), (-1, 1)], throw=False)
    assert not partial.success
    assert kinds(partial) == ["attracting"] * 2

    conserving = smst.SlowFast(
        lambda x, y, p: [y[0] * x[1] - x[0], x[0] - y[0] * x[1]],
        lambda x, y, p: 1,
        fast_names=("open", "shut"),
        slow_names="k",
    )
    with pytest.raises(smst.SolveError, match="conserves a quantity"):
        smst.critical_manifold(conserving, EPS, [(0, 1), (0, 1), (1, 2)])


@pytest.mark.parametrize(
    ("box", "message"),
    [
        ({"I": (0, 1)}, "fast ones too"),
        ([(0, 1)], "for each of v, w, I"),
        ({**NEURON_BOX, "v": (1, 0)}, "low < high"),
        ({**NEURON_BOX, "v": 0.1}, "low < high"),
        ({**NEURON_BOX, "I": 0.1}, "range to 0 slow variables"),
        ({**NEURON_BOX, "I": (0, np.inf)}, "finite"),
    ],
)
def test_bad_boxes(box, message):
    with pytest.raises(ValueError, match=message):
        smst.critical_manifold(NEURON, NEURON_PARAMS, box)


def test_refuses_jit_and_a_huge_resolution():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda p: smst.critical_manifold(NEURON, p, NEURON_BOX).folds)(NEURON_PARAMS)
    with pytest.raises(ValueError, match="between 4 and 2048"):
        smst.critical_manifold(NEURON, NEURON_PARAMS, NEURON_BOX, resolution=10**6)
