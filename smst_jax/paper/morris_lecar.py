"""The bursting neuron: its saddle slow manifold S, and what S organises."""

from typing import Any

import jax
import numpy as np

import smst_jax as smst
from smst_jax import plot
from smst_jax.core.pytree import take
from smst_jax.paper.experiment import Experiment, is_near, panels, piece_of
from smst_jax.plot.axes import legend
from smst_jax.plot.style import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, VERMILION
from smst_jax.plot.trajectories import smooth_curves

#: Near this eps, the bursts gain their third spike.
EPS = 0.006366
SECTION, SPIKE = smst.Section("I", 0.075, -1), smst.Section("v", 0.0, 1)
#: The paper's point of S at eps = 0.002.
POINT = (-0.109854033586602, 0.052299738361417, 0.025187193494031)
#: The paper's segment of the section, near W^s(S).
SEGMENT = [0.007, 1.2107 * 0.007 + 0.35959, 0.075], [0.01, 1.2107 * 0.01 + 0.35959, 0.075]
SPACE = ("I", "w", "v")


def saddle_manifold(eps: float, **options: Any) -> tuple[smst.SlowFast, smst.Trajectory]:
    system, params = smst.models.morris_lecar(eps=eps)
    end = smst.Section("I", -0.005)
    return system, smst.slow_manifold(system, params, [-0.2, 0.02, 0.078], until=end, **options)


def times_between(saddle: smst.Trajectory, first: float, last: float, count: int) -> np.ndarray:
    """Times at which S runs from one value of I to another."""
    ends = (saddle.crossing_time(smst.Section("I", current)) for current in (first, last))
    return np.linspace(*ends, count)  # type: ignore[call-overload]


def _draw_critical(ax: Any, currents: tuple[float, float]) -> None:
    system, params = smst.models.morris_lecar()
    box = {"v": (-0.6, 0.2), "w": (-0.1, 1), "I": currents}
    for sheet in smst.critical_manifold(system, params, box).sheets:
        columns = [sheet[name] for name in (SPACE if ax.name == "3d" else ("w", "v"))]
        ax.plot(*columns, ":", color=GREY, linewidth=1.5, zorder=5, label="critical manifold")


def morris_lecar_manifolds() -> Experiment:
    """W^s(S) and W^u(S) cross near the fast subsystem's homoclinic orbit, at eps = 0.002."""
    system, saddle = saddle_manifold(0.002)
    t, top = times_between(saddle, 0.0775, 0.0695, 20), smst.Section("v", 0.05, -1)
    unstable = smst.unstable_manifold(system, saddle, t, until=top, toward=[1, 0])
    stable = smst.stable_manifold(system, saddle, t - t[0] + t[8], until=top, toward=[1, 0])
    intersection = smst.intersection(unstable, stable)

    figure, (ax,) = panels("Morris-Lecar: $W^u(S)$ meets $W^s(S)$", space=True)
    plot.family(unstable, SPACE, ax=ax, linewidth=0.4)
    plot.family(stable, ax=ax, linewidth=0.4)
    shown = saddle(times_between(saddle, 0.0779, 0.064, 50))
    ax.plot(*shown[:, ::-1].T, color=BLACK, linewidth=3, label="$S$")
    sides = (-1e-4, GREEN, "from just below in w"), (1e-4, PURPLE, "from just above")
    for shift, colour, label in sides:
        start = intersection.z + np.array([0, shift, 0])
        gamma = smst.integrate(system, saddle.params, start, duration=0.03)
        plot.phase_portrait(gamma, ax=ax, color=colour, linewidth=2, label=label)
    return Experiment(
        figure, {"unstable": unstable, "stable": stable, "intersection": intersection}
    )


def morris_lecar_bracketing() -> Experiment:
    """Offsets of 1e-4 to 1e-13 from the paper's point of S leave it in opposite directions."""
    system, saddle = saddle_manifold(0.002, tol=1e-13)
    t = saddle.crossing_time(smst.Section("I", POINT[2]))
    test, here = smst.bracketing_test(system, saddle, t), smst.fibres(system, saddle, t)

    figure, (ax,) = panels(f"Morris-Lecar: the bracketing test passes at {test.distance:g}")
    plot.phase_portrait(saddle, ("w", "v"), ax=ax, color=BLACK, linewidth=3, label="$S$")
    branches = [
        (here.unstable, smst.Section("v", -0.06), False, BLUE, "forward, +"),
        (-here.unstable, smst.Section("v", -0.16), False, GREEN, "forward, -"),
        (here.stable, smst.Section("w", 0.09), True, VERMILION, "backward, +"),
        (-here.stable, smst.Section("w", 0.02), True, ORANGE, "backward, -"),
    ]
    for direction, edge, backward, colour, label in branches:
        for distance in np.logspace(-4, -13, 10):
            start = here.z + distance * direction[:, 0]
            gamma = smst.integrate(system, saddle.params, start, until=edge, backward=backward)
            plot.phase_portrait(gamma, ax=ax, color=colour, linewidth=0.6, label=label)
    _draw_critical(ax, (0.0, 0.05))
    ax.plot(here.z[1], here.z[0], "o", color=BLACK, zorder=6, label="the point")
    ax.set(xlim=(0.04, 0.066), ylim=(-0.125, -0.09))
    legend(ax)
    theirs = smst.bracketing_test(system, POINT, params=saddle.params)
    return Experiment(figure, {"test": test, "paper": theirs})


def _families(eps: float) -> tuple[smst.Trajectory, Any, Any]:
    """W^u(S), and the part of W^s(S) that passes near it on the section."""
    system, saddle = saddle_manifold(eps)
    unstable = smst.unstable_manifold(
        system, saddle, times_between(saddle, 0.07, 0.0, 20), until=SECTION
    )
    t = times_between(saddle, 0.0721, 0.0713, 9)
    return saddle, unstable, smst.stable_manifold(system, saddle, t, until=SECTION, toward=[1, 0])


def morris_lecar_unstable_manifold() -> Experiment:
    """Both sides of W^u(S), and W^s(S), as far as the section I = 0.075."""
    saddle, unstable, stable = _families(EPS)
    figure, (ax,) = panels("Morris-Lecar: $W^u(S)$ and $W^s(S)$ up to I = 0.075", space=True)
    _draw_critical(ax, (-0.025, 0.09))
    up = np.asarray(unstable.side)[:, 0] > 0
    for members, colour, way in ((up, VERMILION, "up"), (~up, GREEN, "down")):
        side = take(jax.device_get(unstable.trajectories), members)
        label = f"$W^u$, leaving {way}"
        plot.phase_portrait(side, SPACE, ax=ax, color=colour, linewidth=0.4, label=label)
    plot.family(stable, ax=ax, linewidth=1, zorder=5)
    plot.phase_portrait(saddle, ax=ax, color=BLACK, linewidth=3, label="$S$")
    return Experiment(figure, {"unstable": unstable, "stable": stable})


def morris_lecar_sections() -> Experiment:
    """On I = 0.075, the trace of W^u(S) passes through that of W^s(S) as eps grows."""
    figure, axes = panels("Morris-Lecar: the section I = 0.075", 3)
    gaps = {}
    for ax, eps in zip(axes, (0.006362, EPS, 0.00637), strict=True):
        saddle, unstable, stable = _families(eps)
        v, w, _ = unstable.trace()[-1]
        system, t = smst.models.morris_lecar()[0], _time_at(stable, v)
        for width in (2e-4, 1e-5):
            times = t + np.linspace(-width, width, 9)
            near = smst.stable_manifold(system, saddle, times, until=SECTION, toward=[1, 0])
            t = _time_at(near, v)
        gaps[eps] = w - np.polyval(np.polyfit(near.trace()[:, 0] - v, near.trace()[:, 1], 3), 0)
        plot.trace(unstable, ax=ax, linestyle="none")
        plot.trace(near, ax=ax)
        ax.set(title=f"eps = {eps}: gap {gaps[eps]:.3e}", xlim=(v - 6e-5, v + 6e-5))
        ax.set(ylim=(w - 8e-5, w + 8e-5))
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(axis="x", nbins=3)
    intersection = smst.intersection(unstable, stable, free="eps")
    return Experiment(figure, {"gaps": gaps, "intersection": intersection})


def _time_at(stable: Any, v: Any) -> Any:
    """Roughly, the time on S of the member whose trace has this v."""
    return np.interp(v, stable.trace()[:, 0], stable.t)


def morris_lecar_return_map() -> Experiment:
    """The return map of a segment near W^s(S), and the trajectories beside its two jumps."""
    system, params = smst.models.morris_lecar(eps=EPS)
    result = smst.return_map(system, params, SEGMENT, until=SECTION, spike=SPIKE)

    figure, (left, right) = panels("Morris-Lecar: the return map to I = 0.075", 2)
    plot.return_map(result, ax=left)
    after = np.searchsorted(result.start[:, 0], result.jumps[:, 0])
    highest = after[0] + np.argmax(result.end[after[0] : after[1], 0])
    for start in result.start[np.sort([*after - 1, *after, highest])]:
        gamma = smst.integrate(system, params, start, until=SECTION)
        plot.phase_portrait(gamma, ax=right, linewidth=0.8, label=f"from v = {start[0]:.5f}")
    right.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return Experiment(figure, {"return_map": result})


def morris_lecar_contraction() -> Experiment:
    """Where W^u(S) arrives on I = 0.075, against where it leaves S: mostly in one point."""
    system, saddle = saddle_manifold(EPS)
    unstable = smst.unstable_manifold(
        system, saddle, times_between(saddle, 0.072, 0.0, 40), until=SECTION
    )
    leaves, arrives = unstable.z[:, 0].reshape(2, -1), unstable.trace()[:, 0].reshape(2, -1)

    figure, (left, right) = panels("Morris-Lecar: the contraction of $W^u(S)$", 2)
    for side, (look, colour, label) in enumerate((("x", BLUE, "up"), ("o", GREEN, "down"))):
        style = {"color": colour, "markersize": 4, "label": f"leaves with v going {label}"}
        left.plot(leaves[side], arrives[side], look, **style)
        right.semilogy(
            leaves[side, :-1], abs(arrives[side] - arrives[side, -1])[:-1], look, **style
        )
    left.set(xlabel="v on S", ylabel="v on the section")
    right.set(xlabel="v on S", ylabel="distance in v from the last arrival")
    left.legend()
    right.legend()
    return Experiment(figure, {"unstable": unstable})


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
    box = {"v": (-0.5, 0.2), "w": (0, 1), "I": (0.055, 0.095)}
    plot.critical_manifold(smst.critical_manifold(system, params, box), ("I", "v"), ax=plane)
    for (name, burst), colour in zip(bursts.items(), (BLACK, ORANGE), strict=True):
        t, start = np.linspace(0, 1.5, 6000), burst.crossing_time(smst.Section("v", -0.25, 1))
        series.plot(t, burst(t + start - 0.1)[:, 0], color=colour, linewidth=1.2, label=name)
        plot.phase_portrait(burst, ax=plane, color=colour, label=name)
    series.set(xlabel="t", ylabel="v")
    legend(series, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return Experiment(figure, bursts)


def morris_lecar_canard() -> Experiment:
    """A canard between two and three spikes: a piece in W^u(S), one in W^s(S), and one on S."""
    system, params = smst.models.morris_lecar(eps=EPS)
    orbit = smst.canard_orbit(system, params, free="eps", depart=[-0.09, 0.07, 0.01], toward=[1, 0])
    saddle = smst.slow_manifold(system, orbit.params, [-0.2, 0, 0.078], until=smst.Section("I", 0))

    t, z = (part[0] for part in smooth_curves(orbit))
    is_early = t <= float(orbit.crossing_time(smst.Section("I", 0.075, -1)))
    on_saddle = is_near(z, saddle) & ~is_early
    figure, (ax,) = panels(f"Morris-Lecar: a canard at eps = {orbit.params['eps']:.12f}")
    pieces = {"$W^u(S)$": (is_early, BLUE), "$W^s(S)$": (~is_early & ~on_saddle, VERMILION)}
    for name, (inside, colour) in (pieces | {"$S$": (on_saddle, BLACK)}).items():
        ax.plot(*piece_of(inside, z)[:, [2, 0]].T, color=colour, label=name)
    ax.set(xlabel="I", ylabel="v")
    ax.legend()
    return Experiment(figure, {"orbit": orbit, "manifold": saddle})
