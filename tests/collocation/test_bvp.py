import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf

import smst_jax as smst

PI = np.pi


def dense_times(gamma):
    return np.interp(np.linspace(0, 1, 2001), np.linspace(0, 1, len(gamma.t)), gamma.t)


def fixed_ends(za, zb, p):
    return [za[0] - p["left"], zb[0] - p["right"]]


def cash_mazzia_field(x, z, p):
    """Problems 2, 6 and 14 in one function, so that they share a compiled program."""
    eps, (y, slope) = p["eps"], z
    curvatures = [
        slope,
        -x * slope - eps * PI**2 * jnp.cos(PI * x) - PI * x * jnp.sin(PI * x),
        y - (1 + eps * PI**2) * jnp.cos(PI * x),
    ]
    return [slope, p["which"] @ jnp.stack(curvatures) / eps]


CASH_MAZZIA = {
    2: (0, lambda x, e: np.expm1((x - 1) / e) / np.expm1(-1 / e)),
    6: (-1, lambda x, e: np.cos(PI * x) + erf(x / np.sqrt(2 * e)) / erf(1 / np.sqrt(2 * e))),
    14: (-1, lambda x, e: np.cos(PI * x) + np.exp((x - 1) / e**0.5) + np.exp(-(x + 1) / e**0.5)),
}


def cash_mazzia(number, eps, transform=lambda solve: solve, **options):
    """The solution and its true error."""
    first, exact = CASH_MAZZIA[number]
    t = np.linspace(first, 1, 5)
    left, right = exact(t[[0, -1]], eps)
    z = np.column_stack([np.linspace(left, right, 5), np.full(5, (right - left) / (1 - first))])
    which = np.array([float(number == other) for other in CASH_MAZZIA])
    gamma = transform(lambda p: smst.solve_bvp(cash_mazzia_field, fixed_ends, t, z, p, **options))(
        {"eps": eps, "left": left, "right": right, "which": which}
    )
    t = dense_times(gamma)
    return gamma, np.abs(gamma(t)[:, 0] - exact(t, eps)).max() / np.abs(exact(t, eps)).max()


@pytest.mark.parametrize("tol", [1e-10, 1e-13])
@pytest.mark.parametrize("eps", [1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
@pytest.mark.parametrize("number", CASH_MAZZIA)
def test_cash_and_mazzia(number, eps, tol):
    gamma, error = cash_mazzia(number, eps, tol=tol)
    assert gamma.error <= tol
    assert error <= min(tol, 3 * gamma.error + 1e-15)


def test_the_mesh_moves_into_a_layer_under_jit():
    gamma, error = cash_mazzia(2, 1e-6, jax.jit)
    assert gamma.success
    assert error <= 1e-10


def test_too_few_intervals_is_a_failure_with_its_remedy():
    with pytest.raises(smst.SolveError, match=r"on 4 intervals, above tol.*more intervals"):
        cash_mazzia(6, 1e-3, intervals=4)
    gamma, error = cash_mazzia(6, 1e-3, intervals=4, throw=False)
    assert len(gamma.t) == 5
    assert not gamma.success
    assert 1e-10 < error < 3 * gamma.error


def test_a_tolerance_below_rounding_is_reported_as_such():
    with pytest.raises(smst.SolveError, match="out of reach: rounding"):
        cash_mazzia(14, 1e-2, tol=1e-17)


def test_the_derivative_in_time_agrees_with_the_field():
    gamma, _ = cash_mazzia(14, 1e-3)
    t = dense_times(gamma)
    states, slopes = jax.jvp(gamma, (t,), (np.ones_like(t),))
    rates = jax.vmap(lambda t, z: jnp.stack(cash_mazzia_field(t, z, gamma.params)))(t, states)
    assert np.abs((slopes - rates) / np.abs(rates).max(axis=0)).max() < 1e-9


def test_exponential_boundary_conditions_from_a_zero_guess():
    def boundary(a, b, _):
        return [
            0.02 * jnp.sinh(-38.9 * a[0]) + 1.64 * a[1],
            2e-4 * jnp.sinh(-38.9 * (0.5 + b[0])) - 1.64 * b[1],
        ]

    gamma = smst.solve_bvp(lambda t, z, _: [z[1], 0], boundary, [0, 0.1], [[0, 0], [0, 0]], {})
    np.testing.assert_allclose(gamma.z[0], [-0.134264374485, -1.130871606066], rtol=0, atol=1e-12)


def test_swirling_flow_from_a_zero_guess():
    def field(t, z, p):
        g, g1, f, f1, f2, f3 = z
        return [g1, (g * f1 - f * g1) / p["eps"], f1, f2, f3, -(f * f3 + g * g1) / p["eps"]]

    def boundary(a, b, _):
        return [a[0] + 1, b[0] - 1, a[2:4], b[2:4]]

    gamma = smst.solve_bvp(field, boundary, [0, 1], np.zeros((2, 6)), {"eps": 0.01})
    np.testing.assert_allclose(gamma.z[0, [1, 4]], [3.57485054, 2.98275933], rtol=0, atol=1e-8)


def oscillator(t, z, p):
    return [z[1], -z[0]]


@pytest.mark.parametrize(
    ("amplitude", "right", "options"), [(0, 0, {}), (1, 0, {}), (0, 1, {}), (0, 0, {"order": 4})]
)
def test_a_solution_that_is_not_isolated_is_an_error(amplitude, right, options):
    t = np.linspace(0, 2 * PI, 9)
    z = amplitude * np.column_stack([np.sin(t), np.cos(t)])
    with pytest.raises(smst.SolveError, match="isolated"):
        smst.solve_bvp(oscillator, fixed_ends, t, z, {"left": 0, "right": right}, **options)


@pytest.mark.parametrize("size", [1e-18, 0.0, 1e12])
def test_any_size_of_solution_from_a_zero_guess_backward_in_time(size):
    gamma = smst.solve_bvp(
        oscillator, fixed_ends, [1, 0], np.zeros((2, 2)), {"left": size, "right": 0}
    )
    assert (gamma.t[0], gamma.t[-1]) == (1, 0)
    assert gamma(0.5)[0] == pytest.approx(size * np.sin(0.5) / np.sin(1), rel=1e-13, abs=0)


def test_float32_and_ints_give_the_same_result():
    t, z, params = np.array([0, 1]), np.array([[1, 0], [2, 0]]), {"left": 1, "right": np.float32(2)}
    results = [
        smst.solve_bvp(oscillator, fixed_ends, t.astype(kind), z.astype(kind), params).z
        for kind in (np.float64, np.float32, int)
    ]
    np.testing.assert_array_equal(results[1:], results[:1] * 2)


def test_sixty_equations_with_a_free_parameter():
    rates = np.linspace(0.1, 2, 60)
    gamma = smst.solve_bvp(
        lambda t, z, p: -p["decay"] * rates * z,
        lambda a, b, p: [a - 1, b[-1] - 0.5],
        *([0, 1], np.ones((2, 60)), {"decay": 1}),
        free="decay",
        intervals=4,
    )
    assert gamma.params["decay"] == pytest.approx(np.log(2) / 2, abs=1e-13)
    np.testing.assert_allclose(gamma.z[-1], 0.5 ** (rates / 2), rtol=0, atol=1e-13)


def string(length, tension, **options):
    """The first mode of `tension u'' = -λ u`, for which `λ = tension (π / length)²`."""
    return smst.solve_bvp(
        lambda t, z, p: [z[1], -p["eigenvalue"] * z[0] / tension],
        lambda a, b, p: [a[0], b[0], a[1] - 1],
        jnp.array([0, 0.5, 1]) * length,
        [[0, 1], [0.6, 0], [0, -1]],
        {"eigenvalue": 5.0},
        free=["eigenvalue"],
        **options,
    )


def test_a_free_parameter_has_second_derivatives_in_the_ends_and_in_closed_over_values():
    point = jnp.array([2.0, 1.5])
    computed = jax.hessian(lambda x: string(*x).params["eigenvalue"])(point)
    exact = jax.hessian(lambda x: x[1] * (PI / x[0]) ** 2)(point)
    np.testing.assert_allclose(computed, exact, rtol=0, atol=1e-10)


def test_an_earlier_result_is_a_guess_under_vmap():
    earlier, lengths = string(2.0, 1.5), jnp.array([1.8, 2.3])
    batch = jax.vmap(lambda length: string(length, 1.5, guess=earlier))(lengths)
    assert batch.t.shape == (2, len(earlier.t))
    np.testing.assert_allclose(batch.params["eigenvalue"], 1.5 * (PI / lengths) ** 2, rtol=1e-13)
    np.testing.assert_allclose(batch.max(0), lengths / PI, rtol=1e-13)


def test_a_problem_with_no_solution_and_a_field_that_is_not_finite():
    def bratu(load, floor):
        def field(t, z, p):
            return [z[1], -p["load"] * jnp.exp(z[0]) + 0 * jnp.sqrt(p["floor"] - t)]

        params = {"load": load, "floor": floor, "left": 0, "right": 0}
        return smst.solve_bvp(field, fixed_ends, [0, 1], np.zeros((2, 2)), params, intervals=20)

    with pytest.raises(smst.SolveError, match="may be no solution"):
        bratu(load=5, floor=2)
    with pytest.raises(smst.SolveError, match=r"NaN or infinite just after t = 0\.[56]"):
        bratu(load=1, floor=0.62)


def test_a_field_with_a_kink_meets_its_tolerance():
    gamma = smst.solve_bvp(
        lambda t, z, _: jnp.abs(t - 0.3137), lambda a, b, _: a, [0, 1], [[0], [0]]
    )
    t = dense_times(gamma)
    exact = ((t - 0.3137) * np.abs(t - 0.3137) + 0.3137**2) / 2
    assert np.abs(gamma(t)[:, 0] - exact).max() <= 1e-10 * exact.max()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z": np.zeros((2, 3))}, "transpose of scipy's"),
        ({"t": [0, 2, 1]}, "strictly increasing"),
        ({"z": np.zeros((3, 3))}, "returns 2 values, but the guess has 3"),
        ({"free": ["left"]}, "returns 2 conditions.* need 3"),
        ({"free": ["other"]}, "params has only"),
        ({"names": ["u"]}, "names has 1"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {"t": [0, 1, 2], "z": np.zeros((3, 2)), "params": {"left": 0, "right": 1}}
    with pytest.raises(ValueError, match=message):
        smst.solve_bvp(oscillator, fixed_ends, **(arguments | changes))
