"""The same answers from scipy and numpy alone. A field is `field(t, z, p, xp)`."""

import numpy as np
from scipy.integrate import solve_bvp, solve_ivp
from scipy.optimize import brentq

#: The absolute tolerance is no tolerance, so that a variable near zero keeps its digits.
_TIGHT = {"method": "LSODA", "rtol": 1e-13, "atol": 1e-100}


def simulated_manifold(field, params, start, duration):
    """Times and states of the half of a run that has settled on its sheet, in forward order. A
    repelling sheet attracts a run of negative duration."""
    t = np.linspace(duration / 2, duration, 21)
    run = solve_ivp(field, (0, duration), start, t_eval=t, args=(params, np), **_TIGHT)
    assert run.success
    order = np.argsort(t)
    return t[order] - t.min(), run.y.T[order]


def saddle_manifold(field, params, first, last, duration):
    """The same for the middle third of a two-point problem, with the first variable fixed at both
    ends and the last at the start."""

    def boundary(za, zb):
        return [za[0] - first[0], za[-1] - first[-1], zb[0] - last[0]]

    mesh, guess = np.linspace(0, duration, 2000), np.linspace(first, last, 2000).T
    found = solve_bvp(
        lambda t, z: np.array(field(t, z, params, np)),
        boundary,
        mesh,
        guess,
        tol=1e-9,
        max_nodes=1e5,
    )
    assert found.success
    t = np.linspace(duration / 3, 2 * duration / 3, 21)
    return t - t[0], found.sol(t).T


def loop(field, params, start, duration):
    """The time and the state at which the last variable first rises through its value in `start`
    again."""

    def section(t, z, *_):
        return z[-1] - start[-1] if t else 1.0

    section.direction, section.terminal = 1, True
    run = solve_ivp(
        field, (0, duration), start, t_eval=[], events=section, args=(params, np), **_TIGHT
    )
    return run.t_events[0][0], run.y_events[0][0]


def rest(field, params, guess):
    """An equilibrium and its eigenvalues, by Newton's method with complex-step Jacobians."""

    def jacobian(z):
        steps = z + 1e-30j * np.eye(len(z))
        return np.array([field(0, step, params, np) for step in steps]).imag.T * 1e30

    z = np.array(guess, float)
    for _ in range(30):
        step = np.linalg.solve(jacobian(z), field(0, z, params, np))
        z = z - step
    assert (abs(step) < 1e-12 * abs(z)).all()
    return z, np.linalg.eigvals(jacobian(z))


def rests(field, params, name, bracket, guess):
    """The value in `bracket` at which two eigenvalues add up to zero, and the equilibrium at its
    end. The equilibrium is followed from `guess` at its start."""
    values, states = np.linspace(*bracket, 50), [guess]
    for value in values:
        states.append(rest(field, params | {name: value}, states[-1])[0])

    def sums(value):
        _, rates = rest(field, params | {name: value}, states[1 + abs(values - value).argmin()])
        return np.prod((rates[:, None] + rates)[np.triu_indices(len(rates), 1)]).real

    return brentq(sums, *bracket, xtol=1e-14), states[-1]
