import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve, minimize_scalar

import smst_jax as smst
from smst_jax.analyses.naming import Naming
from smst_jax.analyses.phases import Phases
from smst_jax.system import Model
from tests.analyses import bursters
from tests.analyses.bursters import RINGS, RINGS_PARAMS


def values(found, kind):
    return [event.value for event in found.events if event.kind == kind]


def shot(field, start, event, way):
    """The state at the first zero of `event`, forward or backward."""
    event.terminal = True
    run = solve_ivp(field, (0, way * 1e3), start, "DOP853", events=event, rtol=1e-13, atol=1e-14)
    return run.y_events[0][0]


def named(burster):
    system, params, _ = burster
    phases = Phases(Model.of(system, params), smst.periodic_orbit(*burster))
    return Naming(system, params, phases).name()


def hindmarsh_rose_splitting(z):
    """Between the saddle's two manifolds, where they cross x = 1 downward."""

    def field(t, u):
        return [u[1] - u[0] ** 3 + 3 * u[0] ** 2 + 2 - z, 1 - 5 * u[0] ** 2 - u[1]]

    x, ends = np.sort(np.roots([1, 2, 0, z - 3]).real)[1], []
    for way, rate in zip(
        (-1, 1), np.sort(np.linalg.eigvals([[6 * x - 3 * x**2, 1], [-10 * x, -1]])), strict=True
    ):

        def section(t, u):
            return u[0] - 1

        section.direction = -way
        start = np.array([x, 1 - 5 * x**2]) + 1e-7 * np.array([1, -10 * x / (1 + rate)])
        ends.append(shot(field, start, section, way)[1])
    return ends[0] - ends[1]


def test_a_square_wave_burster():
    found = smst.dissect(*bursters.SQUARE_WAVE)
    assert (found.kind, found.success, found.delay) == ("fold/homoclinic", True, None)
    x = 1 - np.sqrt(2 / 3)
    exact = [3 - 32 / 27, 3, 3 - x**3 - 2 * x**2]
    assert_allclose(values(found, "fold") + values(found, "hopf"), exact, rtol=1e-11, atol=0)
    loop = found.offset.value
    exact = brentq(hindmarsh_rose_splitting, loop - 1e-4, loop + 1e-4, xtol=1e-13)
    assert_allclose(loop, exact, rtol=1e-10, atol=0)

    def spike(t, u):
        return u[0]

    def field(t, u):
        return [u[1] - u[0] ** 3 + 3 * u[0] ** 2 + 2 - u[2], 1 - 5 * u[0] ** 2 - u[1], slow(u)]

    def slow(u):
        return 0.001 * (4 * (u[0] + 1.6) - u[2])

    spike.direction, orbit, section = 1, found.orbit, smst.Section("x", 0)
    start, period = np.asarray(orbit(0.0)), float(orbit.period)
    run = solve_ivp(field, (0, period), start, "DOP853", events=spike, rtol=1e-11, atol=1e-12)
    (times,) = run.t_events
    pause = np.diff(times, append=times[0] + period).max()
    assert [found.spikes] == orbit.spikes(section).tolist() == [len(times)]
    assert_allclose(orbit.active_share(section), 1 - pause / period, rtol=1e-7, atol=0)
    ax = smst.plot.dissection(found)
    assert "HOM" in [text.get_text() for text in ax.texts]
    assert (ax.figure.axes[0].lines[0].get_ydata()[[0, -1]] < -1.4).all()
    plt.close("all")


def test_an_elliptic_burster_and_its_averaged_flow():
    found = smst.dissect(RINGS, RINGS_PARAMS, [1, 0, 0])
    assert (found.kind, found.success) == ("subHopf/fold cycle", True)
    assert_allclose([event.value for event in found.events], [-1, -0.84, 0], rtol=0, atol=1e-9)
    assert 0 < found.delay < 1
    (zero,) = (event for event in found.events if event.kind == "averaged_equilibrium")
    flow = jax.grad(lambda a: smst.averaged_flow(RINGS, RINGS_PARAMS | {"a": a}, zero.solution)[0])
    assert_allclose(flow(0.6), 0.02, rtol=1e-12, atol=0)


def test_rest():
    found = smst.dissect(bursters.SQUARE_WAVE[0], {"I": 0.5, "r": 0.001}, [-1, -4, 2])
    assert (found.kind, found.spikes) == ("rest", 0)
    assert_allclose(values(found, "fold")[0], 1.5 - 32 / 27, rtol=1e-11, atol=0)


def test_a_pseudo_plateau_burster():
    found = named(bursters.PLATEAU)
    assert found.kind == "fold/subHopf"
    # The equilibria have z = 1.6 x² - 1.3 x³, and the trace 5.2 x - 3.9 x² - 1.
    x = np.roots([3.9, -5.2, 1]).max()
    exact = [0, 1.6 * x**2 - 1.3 * x**3]
    assert_allclose([found.onset.value, found.offset.value], exact, rtol=0, atol=1e-11)


def test_a_parabolic_burster():
    found, (system, params, _) = named(bursters.PARABOLIC), bursters.PARABOLIC
    assert found.kind == "circle/circle"
    x, ca = (float(found.onset.params[name]) for name in ("x", "ca"))

    def at_fold(u):
        def fast(state):
            return system.field([*state, x, u[3]], params)[:3]

        return [*fast(u[:3]), np.linalg.det(jax.jacfwd(fast)(u[:3]))]

    exact = fsolve(at_fold, [*found.onset.solution.z, 1.001 * ca], xtol=1e-13)[3]
    assert_allclose(ca, exact, rtol=1e-10, atol=0)


def test_the_elliptic_burster_of_fitzhugh_and_rinzel():
    found = smst.dissect(*bursters.ELLIPTIC)
    assert found.kind == "subHopf/fold cycle"
    v = -np.sqrt(1 - 0.08 * 0.8)
    assert_allclose(found.onset.value, (0.7 + v) / 0.8 - v + v**3 / 3 - 0.3125, rtol=0, atol=1e-11)

    def splitting(y, top):
        """From the top of a cycle, both ways to its bottom."""

        def field(t, u):
            return [u[0] - u[0] ** 3 / 3 - u[1] + y + 0.3125, 0.08 * (0.7 + u[0] - 0.8 * u[1])]

        def bottom(t, u):
            return field(t, u)[1]

        ends = []
        for bottom.direction in (1, -1):
            ends.append(shot(field, [0.8 * top - 0.7, top], bottom, bottom.direction)[1])
        return ends[0] - ends[1]

    y, top = found.offset.value, float(found.offset.solution.max("w"))
    fold = minimize_scalar(
        lambda top: brentq(splitting, y - 1e-4, y + 1e-4, (top,), 1e-14),
        bounds=(top - 0.05, top + 0.05),
        options={"xatol": 1e-3},
    )
    assert_allclose(y, fold.fun, rtol=0, atol=1e-10)


def test_the_fast_subsystem_is_in_fast_time():
    system, params = smst.models.van_der_pol(eps=0.01)
    whole = system.field([0.3, 0.2], params)
    fast = system.fast_subsystem()
    assert_allclose(fast.field(0.3, params | {system.names[1]: 0.2}), 0.01 * whole[0], 1e-14, 0)
    with pytest.raises(ValueError, match="is a parameter"):
        fast.field(0.3, params)
    with pytest.raises(TypeError, match="split"):
        fast.fast_subsystem()


def test_a_phase_plane_has_the_equilibria_and_no_nullcline_at_a_pole():
    system = smst.System(lambda t, z, p: [z[1], z[0] - z[0] ** 3 - 0.3 * z[1]], names=("x", "y"))
    ax = smst.plot.phase_plane(system, {}, {"y": (-1, 1), "x": (-2, 2)})
    marks = {(round(x.get_ydata()[0]), x.get_label()) for x in ax.lines if len(x.get_ydata()) == 1}
    assert marks == {(-1, "stable equilibrium"), (0, "saddle"), (1, "stable equilibrium")}
    pole = smst.System(lambda t, z, p: [1 / z[0] - z[1], 1 + 0 * z[0]], names=("x", "y"))
    ax = smst.plot.nullclines(pole, {}, {"x": (-1, 1), "y": (-3, 3)})
    x, y = np.vstack([line.get_xydata() for line in ax.lines]).T
    assert_allclose((x * y)[np.isfinite(x)], 1, rtol=1e-3, atol=0)
    plt.close("all")


def test_a_plateau_is_no_silent_phase_where_the_time_scales_are_too_close():
    system, params, _ = bursters.LACTOTROPH
    orbit = smst.periodic_orbit(*bursters.LACTOTROPH)
    phases = Phases(Model.of(system, params), orbit)
    name = Naming(system, params, phases).name()
    assert (len(orbit.peaks("v")), phases.silent, name.kind) == (5, [], None)
    assert "too close" in name.reason


def test_no_name_if_the_two_bifurcations_explain_little_of_the_slow_range():
    system, params, _ = bursters.SQUARE_WAVE
    phases = Phases(Model.of(system, params), smst.periodic_orbit(*bursters.SQUARE_WAVE))
    phases.units[2] *= 5
    name = Naming(system, params, phases).name()
    assert (name.kind, name.offset, "slow range lies between" in name.reason) == (None, None, True)


def test_irregular_bursts_whose_pauses_may_miss_the_equilibrium():
    """Sherman's beta cell. scipy's LSODA gives a median of 6 spikes between pauses of 1.5 s."""

    def cell(t, u, p):
        v, n, s = u
        gates = jax.nn.sigmoid((v - np.array([-20, -16, -38.6])) / np.array([12, 5.6, 10]))
        currents = 3.6 * gates[0] * (v - 25) + (10 * n + 4 * s) * (v + 75)
        return [-currents / 20, 0.85 * (gates[1] - n) / 20, (gates[2] - s) / 35000]

    system = smst.System(cell, names=("v", "n", "s")).split(["s"])
    run = smst.integrate(system, {}, [-60, 1e-4, 0.175], duration=2e5)
    name = Naming(system, {}, Phases(Model.of(system, {}), run)).name()
    assert (name.kind, 5 <= name.spikes <= 6) == ("fold/homoclinic", True)
