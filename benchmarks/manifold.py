"""The Morris-Lecar saddle manifold: a jitted `slow_manifold` at `tol=1e-10`, given no guess."""

import jax
import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from benchmarks import scipy_manifold as peer
from benchmarks.timing import best_times, checked, duration, report

K = -0.22
#: v at the paper's point, computed independently.
EXACT = {2e-3: -0.109854033586567, 1e-6: -0.109999927073781}
SYSTEM, _ = smst.models.morris_lecar()
START = [peer.V_RANGE[0], *peer.critical(peer.V_RANGE[0])]
END = smst.Section("I", peer.critical(peer.V_RANGE[1])[1])


def point(params, system=SYSTEM, intervals=None):
    gamma = smst.slow_manifold(system, params, START, until=END, tol=1e-10, intervals=intervals)
    return gamma.crossing(smst.Section("I", peer.POINT))[0]


VALUE, GRADIENT = jax.jit(point), jax.jit(jax.value_and_grad(point))


def _params(eps):
    return {"eps": jnp.float64(eps), "k": jnp.float64(K)}


def against_scipy(eps):
    params = _params(eps)
    calls = [lambda: VALUE(params), lambda: peer.plain(eps, K), lambda: peer.expert(eps, K)]
    times = best_times(*calls)
    ours, plain, expert = (
        f"{duration(time)}, {checked(call() - EXACT[eps], 1e-8)}"
        for time, call in zip(times, calls, strict=True)
    )
    detail = f"ours {ours}; scipy {plain}"
    report(f"speed-up on plain scipy, eps = {eps:g}", times[1] / times[0], detail)
    report(f"speed-up on expert scipy, eps = {eps:g}", times[2] / times[0], f"scipy {expert}")


def gradient_against_scipy(eps=2e-3):
    params = _params(eps)
    ours, plain, expert = best_times(
        lambda: GRADIENT(params),
        lambda: peer.with_gradient(peer.plain, eps, K),
        lambda: peer.with_gradient(peer.expert, eps, K),
    )
    slopes = np.array([GRADIENT(params)[1][name] for name in ("eps", "k")])
    for solver in (peer.plain, peer.expert):
        checked(np.abs(np.array(peer.with_gradient(solver, eps, K)[1:]) / slopes - 1).max(), 1e-5)
    detail = f"ours {duration(ours)}; scipy {duration(plain)}"
    report("speed-up on plain scipy, with gradient", plain / ours, detail)
    report("speed-up on expert scipy, with gradient", expert / ours, f"scipy {duration(expert)}")


def gradient_cost():
    """The 1,000 parameters are eps, k and the weights of bumps that are added to the slow field."""
    centres = np.linspace(-0.25, 0.0, 998)

    def slow(x, y, p):
        return p["k"] - x[0] + p["weights"] @ (1 / (1 + 400 * (x[0] - centres) ** 2))

    wide = smst.SlowFast(SYSTEM.fast, slow, fast_names=("v", "w"), slow_names=("I",))
    many = {**_params(2e-3), "weights": jnp.full(998, 1e-6)}
    for count, system, params in ((2, SYSTEM, _params(2e-3)), (1000, wide, many)):
        value = jax.jit(lambda p, system=system: point(p, system))
        gradient = jax.jit(jax.value_and_grad(value))
        assert np.isfinite(gradient(params)[1]["k"])
        one, both = best_times(lambda f=value, p=params: f(p), lambda f=gradient, p=params: f(p))
        detail = f"{duration(both)} against {duration(one)}"
        report(f"reverse gradient in solves, {count} parameters", both / one, detail)


def small_eps():
    tiny, usual = _params(1e-9), _params(1e-3)
    assert np.isfinite(VALUE(tiny))
    slow, fast = best_times(lambda: VALUE(tiny), lambda: VALUE(usual))
    detail = f"{duration(slow)} against {duration(fast)}"
    report("time at eps = 1e-9 over eps = 1e-3", slow / fast, detail)


def many_intervals():
    params = _params(2e-3)
    solvers = [
        jax.jit(lambda p, count=count: point(p, intervals=count)).lower(params).compile()
        for count in (100, 1000)
    ]
    assert all(abs(solver(params) - EXACT[2e-3]) < 1e-10 for solver in solvers)
    few, many = best_times(*(lambda solver=solver: solver(params) for solver in solvers))
    detail = f"{duration(many)} against {duration(few)}"
    report("time for 1,000 intervals over 100", many / few, detail)
    few, many = (solver.memory_analysis().temp_size_in_bytes / 1e6 for solver in solvers)
    detail = f"{many:.1f} MB against {few:.1f} MB of XLA's buffers"
    report("memory for 1,000 intervals over 100", many / few, detail)


def run():
    against_scipy(2e-3)
    against_scipy(1e-6)
    gradient_against_scipy()
    gradient_cost()
    small_eps()
    many_intervals()
