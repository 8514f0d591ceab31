"""`slow_manifold` under JAX's transformations, against exact derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst

#: eps, the slow rate, a closed-over gain, the start, and the section's value.
POINT = jnp.array([0.02, 0.7, 1.3, 0.4, 1.1])


def manifold(inputs, **options):
    eps, rate, gain, first, last = inputs
    system = smst.SlowFast(
        lambda x, y, p: [gain * y[0] ** 2 - x[0], x[1] - y[0]],
        lambda x, y, p: p["flow"]["rate"] * y,
        fast_names=("a", "b"),
        slow_names=("y",),
    )
    params = {"eps": eps, "flow": {"rate": rate}}
    return smst.slow_manifold(
        system, params, [0, 0, first], until=smst.Section("y", last), **options
    )


def computed(inputs, **options):
    gamma = manifold(inputs, **options)
    return gamma.z[-1, 0] + gamma.z[0, 1] + gamma.t[-1] + gamma(0.5)[1]


def exact(inputs):
    eps, rate, gain, first, last = inputs
    a = gain * last**2 / (1 + 2 * eps * rate)
    return a + first * (1 + jnp.exp(0.5 * rate)) / (1 - eps * rate) + jnp.log(last / first) / rate


@pytest.mark.parametrize(
    "transform", [jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.jit(jax.jacrev(jax.grad(f)))]
)
def test_derivatives(transform):
    np.testing.assert_allclose(
        transform(computed)(POINT), transform(exact)(POINT), rtol=0, atol=1e-10
    )


def test_new_values_do_not_recompile(no_compilation):
    gradient, other = jax.grad(computed), 1.1 * POINT
    computed(POINT), gradient(POINT)
    with no_compilation():
        value, slopes = computed(other), gradient(other)
    np.testing.assert_allclose(
        [value, *slopes], [exact(other), *jax.grad(exact)(other)], rtol=0, atol=1e-10
    )
    with pytest.raises(AssertionError), no_compilation():
        jax.jit(lambda x: x + 1)(POINT)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, jax.hessian])
def test_a_failure_raises_under_plain_derivatives(transform):
    with pytest.raises(smst.SolveError, match="never reaches"):
        transform(computed)(POINT.at[4].set(0.1))


def test_a_failure_has_values_but_no_derivatives_without_throw():
    value, slopes = jax.value_and_grad(computed)(POINT, tol=1e-18, throw=False)
    assert value == pytest.approx(float(exact(POINT)), abs=1e-12)
    assert np.isnan(slopes).all()


def test_a_failing_member_leaves_the_rest_of_its_batch_right():
    def with_result(inputs):
        gamma = manifold(inputs)
        return gamma.z[-1, 0] + gamma.z[0, 1] + gamma.t[-1] + gamma(0.5)[1], (gamma, gamma.reason)

    batch = jnp.stack([POINT, POINT.at[4].set(0.1), POINT.at[0].set(1e-5), POINT.at[0].set(-1)])
    solve = jax.jit(jax.vmap(jax.value_and_grad(with_result, has_aux=True)))
    (values, (gamma, reason)), slopes = solve(batch)
    np.testing.assert_array_equal(gamma.success, [True, False, True, False])
    np.testing.assert_allclose(values[::2], jax.vmap(exact)(batch[::2]), rtol=0, atol=1e-12)
    np.testing.assert_allclose(
        slopes[::2], jax.vmap(jax.grad(exact))(batch[::2]), rtol=0, atol=1e-10
    )
    assert np.isnan(gamma.z[1::2]).all()
    assert np.isnan(slopes[1::2]).all()
    assert (gamma.reason[0], reason[1]) == ("", gamma.reason[1])
    assert "never reaches" in reason[1]
    assert "must be positive" in reason[3]
    with pytest.raises(smst.SolveError, match=r"2 of the 4 members.*Member 1"):
        gamma.check()


def test_a_guess_keeps_its_number_of_intervals():
    assert len(manifold(1.1 * POINT, guess=manifold(POINT, intervals=9)).t) == 10


def test_the_solve_and_its_gradient_lower_for_cuda():
    exported = jax.export.export(jax.jit(jax.value_and_grad(computed)), platforms=["cuda"])(POINT)
    assert "callback" not in exported.mlir_module()
    assert "lapack" not in exported.mlir_module()
