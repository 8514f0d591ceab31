"""A canard's eps and a wave's speed, beside bisection with scipy's best integrator."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import ode

import smst_jax as smst
from benchmarks.timing import best_times, checked, duration, process_times, report

CANARD_EPS, WAVE_SPEED = 0.006368206307889, 1.246286468286029
DIGITS = 1e-11
#: Both sides start from these brackets; ours takes the middle of the first as its rough value.
EPS_BRACKET, SPEED_BRACKET = (0.0062, 0.0066), (1.0, 1.5)

CANARD = """
import smst_jax as smst
system, params = smst.models.morris_lecar(eps=0.0064)
def solve():
    return smst.canard_orbit(system, params, free="eps", depart=[-0.09, 0.1, 0.005], toward=[1, 0])
"""
WAVE = """
import smst_jax as smst
system, params = smst.models.fitzhugh_nagumo()
def solve():
    return smst.homoclinic_orbit(system, params, equilibrium=[0, 0, 0], free="s", bracket=(1, 1.5))
"""


def _bisect(is_above, low, high):
    while high - low > 2 * DIGITS:
        middle = (low + high) / 2
        low, high = (low, middle) if is_above(middle) else (middle, high)
    return (low + high) / 2


def _run(field, start, tolerance, stop):
    """DOP853 through `scipy.integrate.ode`, whose loop is compiled, unlike `solve_ivp`'s. It
    gives the state at the first step where `stop` holds."""
    solver = ode(field).set_integrator(
        "dop853", rtol=tolerance, atol=1e-3 * tolerance, nsteps=10**5
    )
    solver.set_solout(lambda t, z: -1 if stop(z) else 0)
    return solver.set_initial_value(start).integrate(1e4)


def scipy_canard():
    """A start on the quiet sheet makes two spikes above the canard's eps, and three below."""

    def makes_two_spikes(eps):
        def field(t, z):
            v, w, current = z.tolist()
            calcium = 0.5 * (1 + math.tanh((v + 0.01) / 0.15))
            w_at_rest = 0.5 * (1 + math.tanh((v - 0.1) / 0.145))
            return (
                current - 0.5 * (v + 0.5) - 2 * w * (v + 0.7) - calcium * (v - 1),
                1.15 * (w_at_rest - w) * math.cosh((v - 0.1) / 0.29),
                eps * (-0.22 - v),
            )

        state = {"spikes": 0, "high": False}

        def stop(z):
            state["spikes"] += z[0] > 0 and not state["high"]
            state["high"] = z[0] > 0
            return state["spikes"] == 3 or (state["spikes"] > 0 and z[0] < -0.26)

        _run(field, [-0.43, 0.0007, 0.02], 1e-9, stop)
        return state["spikes"] == 2

    return _bisect(makes_two_spikes, *EPS_BRACKET)


def scipy_wave(eps=1e-3):
    """The unstable manifold escapes to the right above the wave's speed, and turns back below."""

    def escapes_right(s):
        def field(t, z):
            x1, x2, y = z.tolist()
            return x2, (s * x2 - x1 * (x1 - 0.1) * (1 - x1) + y) / 5, eps * (x1 - y) / s

        rates, vectors = np.linalg.eig([[0, 1, 0], [0.02, s / 5, 0.2], [eps / s, 0, -eps / s]])
        unstable = vectors[:, np.argmax(rates.real)].real
        start = 1e-7 * unstable / unstable[0]
        return _run(field, start, 1e-11, lambda z: z[0] > 1.05 or z[1] < -0.02)[0] > 1.05

    return _bisect(escapes_right, *SPEED_BRACKET)


def _compare(what, program, solver, free, nearby, exact, peer):
    scope = {}
    exec(program, scope)
    system, params, cold = scope["system"], scope["params"], scope["solve"]
    params = jax.tree.map(jnp.float64, params)
    guess = solver(system, params | nearby, guess=cold())
    warm = jax.jit(jax.value_and_grad(lambda p: solver(system, p, guess=guess).params[free]))
    calls = [lambda: cold().params[free], lambda: warm(params)[0], peer]
    times = best_times(*calls)
    details = [
        f"{duration(time)}, {checked(call() - exact, 2 * DIGITS)}"
        for time, call in zip(times, calls, strict=True)
    ]
    detail = f"ours {details[0]}; scipy {details[2]}"
    report(f"speed-up, {what}, cold start", times[2] / times[0], detail)
    measure = f"speed-up, {what}, nearby orbit, with gradient"
    report(measure, times[2] / times[1], f"ours {details[1]}")


def run():
    _compare("canard", CANARD, smst.canard_orbit, "eps", {"k": -0.2202}, CANARD_EPS, scipy_canard)
    _compare("wave", WAVE, smst.homoclinic_orbit, "s", {"eps": 1.01e-3}, WAVE_SPEED, scipy_wave)
    baseline, *times = process_times(CANARD + "solve()", WAVE + "solve()", rounds=1)
    for what, time in zip(("canard", "wave"), times, strict=True):
        detail = f"{duration(time)} against {duration(baseline)}"
        report(f"new process over bare JAX, {what}", time / baseline, detail)
