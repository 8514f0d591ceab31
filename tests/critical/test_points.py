import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst

# With r = x - c u, the fast field is eps r' = y - r², eps u' = y - u: the normal form of a folded
# singularity, whose desingularised eigenvalues solve λ² - b λ + 2 a = 0, and one more direction.
FOLDED = smst.SlowFast(
    lambda x, y, p: [y[0] - (x[0] - 3 * x[1]) ** 2 + 3 * (y[0] - x[1]), y[0] - x[1]],
    lambda x, y, p: [p["b"] * (x[0] - 3 * x[1]) - (y[1] - p["at"]), p["a"]],
    fast_names=("x", "u"),
    slow_names=("y", "z"),
)
NODE = {"eps": 0.01, "a": 0.05, "b": -1.1, "at": 0.0}
NEAR = [0.1, 0.01, 0.05, -0.1]
BRUSSELATOR = smst.SlowFast(
    lambda x, y, p: [p["a"] - (y[0] + 1) * x[0] + x[0] ** 2 * x[1], y[0] * x[0] - x[0] ** 2 * x[1]],
    lambda x, y, p: 1.0,
    fast_names=("u", "v"),
    slow_names="b",
)


def test_morris_lecar_folds():
    system, params = smst.models.morris_lecar()
    lower, upper = (smst.fast_fold(system, params, z) for z in ([-0.2, 0, 0.07], [0, 0.2, 0]))
    assert [lower["v"], lower["I"]] == pytest.approx(
        [-0.24491481171237, 0.083256568943219], abs=1e-11
    )
    assert [upper["v"], upper["I"]] == pytest.approx(
        [-0.033737648232853, -0.020727165255465], abs=1e-11
    )
    assert "v = -0.24491481" in repr(lower)


def test_a_fold_keeps_the_other_slow_variable_and_has_second_derivatives():
    cusp = smst.SlowFast(
        lambda x, y, p: y[0] + y[1] * x - x**3,
        lambda x, y, p: y,
        fast_names="x",
        slow_names=[*"ab"],
    )

    def a(b):
        return smst.fast_fold(cusp, {"eps": 1}, [0.9, -1.5, b])["a"]

    # a = -2 (b / 3)^(3/2)
    assert [a(3.0), jax.hessian(a)(3.0)] == pytest.approx([-2, -1 / 6], abs=1e-12)
    other = smst.fast_fold(cusp, {"eps": 1}, {"x": 0.9, "a": -2, "b": 2}, vary="b")
    np.testing.assert_allclose(other.z, [1, -2, 3], rtol=0, atol=1e-12)
    with pytest.raises(ValueError, match="vary must be a slow variable"):
        smst.fast_fold(cusp, {"eps": 1}, [1, 1, 1], vary="x")
    with pytest.raises(ValueError, match="needs two fast variables"):
        smst.fast_hopf(cusp, {"eps": 1}, [1, 1, 1])


def test_a_hopf_point_and_its_derivatives():
    def hopf(a):
        point = smst.fast_hopf(BRUSSELATOR, {"eps": 0.1, "a": a}, [1.4, 2.0, 3.0])
        return jnp.stack([point["b"], point.frequency])

    values, slopes = jax.jvp(hopf, (1.5,), (1.0,))
    np.testing.assert_allclose([values, slopes], [[3.25, 1.5], [3, 1]], rtol=0, atol=1e-12)
    with pytest.raises(smst.SolveError, match="no complex eigenvalues"):
        smst.fast_hopf(BRUSSELATOR, {"eps": 0.1, "a": 1.5}, [1.5, 10, 15])


@pytest.mark.parametrize(
    ("a", "kind", "ratio"),
    [
        (0.05, "node", 0.1),
        (-0.13, "saddle", -2 / 13),
        (0.0, "saddle-node", 0),
        (1.0, "focus", np.nan),
    ],
)
def test_types_of_folded_singularities(a, kind, ratio):
    point = smst.folded_singularity(FOLDED, {**NODE, "a": a}, NEAR)
    assert point.kind == kind
    np.testing.assert_allclose(point.z, 0, rtol=0, atol=1e-14)
    np.testing.assert_allclose(point.ratio, ratio, rtol=0, atol=1e-13)
    exact = np.sort_complex(np.roots([1, 1.1, 2 * a]))
    np.testing.assert_allclose(np.sort_complex(point.eigenvalues), exact, rtol=0, atol=1e-13)
    assert smst.folded_singularity(FOLDED, {**NODE, "a": a}, point).kind == kind


def test_a_batch_of_nodes_has_derivatives_and_fails_by_member():
    def measure(mu, at, guess):
        params = {**NODE, "a": mu / 2, "b": -1 - mu, "at": at}
        point = smst.folded_singularity(FOLDED, params, guess)
        return point.ratio + point["z"] ** 2, point

    batch = jax.jit(jax.vmap(jax.grad(measure, (0, 1), has_aux=True), (None, None, 0)))
    slopes, points = batch(0.2, 0.3, jnp.array([NEAR, [1e200] * 4]))
    np.testing.assert_allclose(slopes, [[1, np.nan], [0.6, np.nan]], rtol=0, atol=1e-11)
    assert list(points.kind) == ["node", ""]
    assert np.isnan(points.z[1]).all()
    assert "no isolated folded singularity" in points.reason[1]


def test_folded_singularities_need_two_slow_variables():
    with pytest.raises(ValueError, match="two slow variables"):
        smst.folded_singularity(BRUSSELATOR, {"eps": 1, "a": 1}, [1, 1, 1])


def test_the_slow_and_the_desingularised_field():
    r, z = np.array([0.5, -0.25, 0.0]), 0.4
    states = np.column_stack([r + 3 * r**2, r**2, r**2, z + 0 * r])
    rise = -1.1 * r - z
    exact = np.column_stack([rise * (1 + 6 * r), 2 * r * rise, 2 * r * rise, 0.1 * r])
    np.testing.assert_allclose(
        smst.desingularised_field(FOLDED, NODE, states), exact, rtol=0, atol=1e-14
    )
    slow = smst.slow_field(FOLDED, NODE, states[:2])
    np.testing.assert_allclose(slow, exact[:2] / (2 * r[:2, None]), rtol=0, atol=1e-14)
    with pytest.raises(ValueError, match="one number for each of x, u, y, z"):
        smst.slow_field(FOLDED, NODE, [1, 2, 3])
