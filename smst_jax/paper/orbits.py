"""The paper's closed orbits. It glues them from pieces; here each is solved whole, and its pieces
are found afterwards by their distance from the slow manifolds."""

from typing import Any

import numpy as np

import smst_jax as smst
from smst_jax import plot
from smst_jax.paper.experiment import Experiment, panels
from smst_jax.plot.axes import legend
from smst_jax.plot.style import BLACK, BLUE, GREEN, ORANGE, PURPLE, VERMILION
from smst_jax.plot.trajectories import sampled

_BURSTER_BOX = {"v": (-0.5, 0.2), "w": (0, 1), "I": (-0.03, 0.1)}
_NERVE_BOX = {"x1": (-0.45, 1.1), "x2": (-1, 1), "y": (-0.02, 0.15)}


def morris_lecar_coexisting_bursts() -> Experiment:
    """Stable bursts of two and of three spikes, which coexist in a window of eps 2e-10 wide."""
    system, params = smst.models.morris_lecar(k=-0.24, eps=0.00412234944)
    starts = {
        "2 spikes": [-0.25, 0.007883081099582, 0.084293822316035],
        "3 spikes": [-0.25, 0.007883081050749, 0.084293823217174],
    }
    # So thin a window amplifies rounding to about 1e-7.
    bursts = {name: smst.periodic_orbit(system, params, z, tol=1e-6) for name, z in starts.items()}

    figure, (series, plane) = panels("Morris-Lecar: coexisting bursts", 2)
    near = smst.critical_manifold(system, params, _BURSTER_BOX | {"I": (0.055, 0.095)})
    plot.critical_manifold(near, ("I", "v"), ax=plane)
    for (name, burst), colour in zip(bursts.items(), (BLACK, ORANGE), strict=True):
        t, start = np.linspace(0, 1.5, 6000), burst.crossing_time(smst.Section("v", -0.25, 1))
        series.plot(t, burst(t + start - 0.1)[:, 0], color=colour, linewidth=1.2, label=name)
        plot.phase_portrait(burst, ax=plane, color=colour, label=name)
    series.set(xlabel="t", ylabel="v")
    legend(series, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return Experiment(figure, bursts)


def morris_lecar_canard() -> Experiment:
    """A canard between two and three spikes: a piece in W^u(S), one in W^s(S), and one on S."""
    system, params = smst.models.morris_lecar(eps=0.006366)
    orbit = smst.canard_orbit(system, params, free="eps", depart=[-0.09, 0.07, 0.01], toward=[1, 0])
    saddle = smst.slow_manifold(system, orbit.params, [-0.2, 0, 0.078], until=smst.Section("I", 0))

    t, z = (part[0] for part in sampled(orbit))
    is_early = t <= float(orbit.crossing_time(smst.Section("I", 0.075, -1)))
    on_saddle = _is_near(z, saddle) & ~is_early
    figure, (ax,) = panels(f"Morris-Lecar: a canard at eps = {orbit.params['eps']:.12f}")
    pieces = {"$W^u(S)$": (is_early, BLUE), "$W^s(S)$": (~is_early & ~on_saddle, VERMILION)}
    for name, (inside, colour) in (pieces | {"$S$": (on_saddle, BLACK)}).items():
        ax.plot(*_where(inside, z)[:, [2, 0]].T, color=colour, label=name)
    ax.set(xlabel="I", ylabel="v")
    ax.legend()
    return Experiment(figure, {"orbit": orbit, "manifold": saddle})


def fitzhugh_nagumo_fast_wave() -> Experiment:
    """The fast pulse: two jumps, and slow pieces on S_r and S_l."""
    system, params = smst.models.fitzhugh_nagumo()
    orbit = smst.homoclinic_orbit(system, params, equilibrium=[0, 0, 0], free="s", bracket=(1, 1.5))
    right = smst.slow_manifold(system, orbit.params, [1, 0, 0], until=smst.Section("y", 0.124))
    left = smst.slow_manifold(system, orbit.params, [-0.3, 0, 0.14], until=smst.Section("y", 1e-5))

    escape = _simulation(system, orbit)

    z = sampled(orbit)[1][0]
    is_slow = _is_near(z, right) | _is_near(z, left)
    title = f"FitzHugh-Nagumo: the fast wave, s = {orbit.params['s']:.12f}"
    figure, (parts, pieces, whole) = panels(title, 3, space=True)
    for manifold in (left, right):
        plot.phase_portrait(manifold, system.names, ax=parts, color=BLACK, label="$S_l$, $S_r$")
    plot.phase_portrait(escape, ax=parts, color=VERMILION, label="$W^u(q)$, simulated")
    critical = smst.critical_manifold(system, params, _NERVE_BOX)
    for sheet in critical.sheets:
        pieces.plot(*sheet.z.T, ":", color=BLUE, label="critical manifold")
    pieces.plot(*_where(is_slow, z).T, color=BLACK, label="on $S_l$ and $S_r$")
    pieces.plot(*_where(~is_slow, z).T, color=VERMILION, label="jumps")
    whole.plot(*z.T, color=GREEN, label="homoclinic orbit")
    for ax in (parts, pieces, whole):
        ax.plot(*np.asarray(orbit.equilibrium)[:, None], "o", color=PURPLE, label="equilibrium q")
        ax.set(xlabel="x1", ylabel="x2", zlabel="y", xlim=(-0.45, 1.2), ylim=(-0.1, 0.1))
        legend(ax).set_zlim(-0.02, 0.15)
    return Experiment(figure, {"orbit": orbit, "left": left, "right": right})


def _simulation(system: smst.SlowFast, orbit: Any) -> smst.Trajectory:
    """The run from the wave's start until it has left S_r. Rounding decides on which side."""
    for edge in (smst.Section("x1", 1.1, 1), smst.Section("x1", 0.7, -1)):
        run = smst.integrate(system, orbit.params, orbit.z[0], until=edge, throw=False)
        if run.success:
            break
    return run.check()


def fitzhugh_nagumo_slow_waves() -> Experiment:
    """The paper's "single pulse" and "double pulse", which have three and four humps."""
    system, params = smst.models.fitzhugh_nagumo()
    search = {"equilibrium": [0, 0, 0], "free": "s", "bracket": (0.29, 0.3)}
    figure, axes = panels("FitzHugh-Nagumo: slow waves", 2)
    critical, waves = smst.critical_manifold(system, params, _NERVE_BOX), {}
    for ax, name, humps in zip(axes, ("single pulse", "double pulse"), (3, 4), strict=True):
        waves[name] = wave = smst.homoclinic_orbit(system, params, humps=humps, **search)  # type: ignore[arg-type]
        plot.critical_manifold(critical, ("x1", "y"), ax=ax)
        plot.phase_portrait(wave, ax=ax, color=BLACK, label="wave")
        ax.plot(*np.asarray(wave.equilibrium)[::2], "o", color=PURPLE, label="equilibrium q")
        legend(ax, loc="upper left", bbox_to_anchor=(0.13, 1)).set_title(
            f"{name}, s = {wave.params['s']:.12f}"
        )
    return Experiment(figure, waves)


def _is_near(z: np.ndarray, manifold: smst.Trajectory) -> np.ndarray:
    gaps = (z[:, None] - sampled(manifold, 800)[1]) / np.ptp(z, axis=0)
    return np.abs(gaps).max(axis=2).min(axis=1) < 0.01


def _where(inside: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The points of a piece and the next one, so that pieces join; NaN elsewhere."""
    return np.where((inside | np.append(False, inside[:-1]))[:, None], z, np.nan)
