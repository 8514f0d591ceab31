"""The travelling waves of the FitzHugh-Nagumo equation."""

import numpy as np

import smst_jax as smst
from smst_jax import plot
from smst_jax.paper.experiment import Experiment, is_near, panels, piece_of
from smst_jax.plot.axes import legend
from smst_jax.plot.style import BLACK, BLUE, GREEN, GREY, PURPLE, VERMILION
from smst_jax.plot.trajectories import smooth_curves

_BOX = {"x1": (-0.45, 1.1), "x2": (-1, 1), "y": (-0.02, 0.15)}


def fitzhugh_nagumo_intersection(*, s: float = 1.246286468286029) -> Experiment:
    """The jump back, where W^u(S_r) meets W^s(S_l) on x1 = 11/30; by default the fast wave's."""
    system, params = smst.models.fitzhugh_nagumo(s=s)
    right = smst.slow_manifold(system, params, [1.0, 0, 0.05], until=smst.Section("y", 0.12))
    left = smst.slow_manifold(system, params, [-0.3, 0, 0.15], until=smst.Section("y", 0.07))
    section = smst.Section("x1", 11 / 30, -1)
    unstable = smst.unstable_manifold(system, right, until=section, toward=[-1, 0])
    stable = smst.stable_manifold(system, left, until=section, toward=[1, 0])
    intersection = smst.intersection(unstable, stable)

    figure, (first, plane) = panels(
        "FitzHugh-Nagumo: $W^u(S_r)$ meets $W^s(S_l)$ on $x_1 = 11/30$", 2
    )
    first.remove()
    space = figure.add_subplot(plane.get_gridspec()[0], projection="3d")
    space.locator_params(nbins=4)
    plot.family(unstable, ("x1", "x2", "y"), ax=space)
    plot.family(stable, ax=space)
    for manifold in (left, right):
        plot.phase_portrait(manifold, ax=space, color=BLACK, linewidth=3, label="$S_l$, $S_r$")
    for half in (intersection.unstable, intersection.stable):
        plot.phase_portrait(half, ax=space, color=GREEN, linewidth=2, label="the jump back")
    x2, y = np.meshgrid([-0.2, 0], [0.05, 0.16])
    space.plot_surface(np.full_like(y, 11 / 30), x2, y, color=GREY, alpha=0.2, label="Σ")
    legend(space, loc="upper right", bbox_to_anchor=(0, 1))
    plot.trace(unstable, ax=plane)
    plot.trace(stable, ax=plane)
    plane.plot(*np.asarray(intersection.z)[1:], "o", color=GREEN, label="intersection")
    legend(plane).set_title("on Σ")
    return Experiment(
        figure, {"unstable": unstable, "stable": stable, "intersection": intersection}
    )


def fitzhugh_nagumo_fast_wave() -> Experiment:
    """The fast pulse: two jumps, and slow pieces on S_r and S_l."""
    system, params = smst.models.fitzhugh_nagumo()
    orbit = smst.homoclinic_orbit(system, params, equilibrium=[0, 0, 0], free="s", bracket=(1, 1.5))
    right = smst.slow_manifold(system, orbit.params, [1, 0, 0], until=smst.Section("y", 0.124))
    left = smst.slow_manifold(system, orbit.params, [-0.3, 0, 0.14], until=smst.Section("y", 1e-5))
    # The run from the wave's start until it has left S_r. Rounding decides on which side.
    for edge in (smst.Section("x1", 1.1, 1), smst.Section("x1", 0.7, -1)):
        escape = smst.integrate(system, orbit.params, orbit.z[0], until=edge, throw=False)
        if escape.success:
            break
    escape.check()

    z = smooth_curves(orbit)[1][0]
    is_slow = is_near(z, right) | is_near(z, left)
    title = f"FitzHugh-Nagumo: the fast wave, s = {orbit.params['s']:.12f}"
    figure, (parts, pieces, whole) = panels(title, 3, space=True)
    for manifold in (left, right):
        plot.phase_portrait(manifold, system.names, ax=parts, color=BLACK, label="$S_l$, $S_r$")
    plot.phase_portrait(escape, ax=parts, color=VERMILION, label="$W^u(q)$, simulated")
    critical = smst.critical_manifold(system, params, _BOX)
    for sheet in critical.sheets:
        pieces.plot(*sheet.z.T, ":", color=BLUE, label="critical manifold")
    pieces.plot(*piece_of(is_slow, z).T, color=BLACK, label="on $S_l$ and $S_r$")
    pieces.plot(*piece_of(~is_slow, z).T, color=VERMILION, label="jumps")
    whole.plot(*z.T, color=GREEN, label="homoclinic orbit")
    for ax in (parts, pieces, whole):
        ax.plot(*np.asarray(orbit.equilibrium)[:, None], "o", color=PURPLE, label="equilibrium q")
        ax.set(xlabel="x1", ylabel="x2", zlabel="y", xlim=(-0.45, 1.2), ylim=(-0.1, 0.1))
        legend(ax).set_zlim(-0.02, 0.15)
    return Experiment(figure, {"orbit": orbit, "left": left, "right": right})


def fitzhugh_nagumo_slow_waves() -> Experiment:
    """The paper's "single pulse" and "double pulse", which have three and four humps."""
    system, params = smst.models.fitzhugh_nagumo()
    search = {"equilibrium": [0, 0, 0], "free": "s", "bracket": (0.29, 0.3)}
    figure, axes = panels("FitzHugh-Nagumo: slow waves", 2)
    critical, waves = smst.critical_manifold(system, params, _BOX), {}
    for ax, name, humps in zip(axes, ("single pulse", "double pulse"), (3, 4), strict=True):
        waves[name] = wave = smst.homoclinic_orbit(system, params, humps=humps, **search)  # type: ignore[arg-type]
        plot.critical_manifold(critical, ("x1", "y"), ax=ax)
        plot.phase_portrait(wave, ax=ax, color=BLACK, label="wave")
        ax.plot(*np.asarray(wave.equilibrium)[::2], "o", color=PURPLE, label="equilibrium q")
        legend(ax, loc="upper left", bbox_to_anchor=(0.13, 1))
        ax.set_title(f"{name}, s = {wave.params['s']:.12f}")
    return Experiment(figure, waves)


def fitzhugh_nagumo_homoclinic_curve(*, eps: float = 0.01) -> Experiment:
    """The pulses in the plane of p and s, which form a closed curve."""
    system, params = smst.models.fitzhugh_nagumo(eps=eps)
    search = {"equilibrium": [0, 0, 0], "free": "s", "bracket": (0.92, 1.3)}
    pulse = smst.homoclinic_orbit(system, params, **search)  # type: ignore[arg-type]
    curve = smst.continuation(pulse, "p", within={"p": (-0.5, 0.5)}).check()

    figure, (plane, shapes) = panels(f"FitzHugh-Nagumo: homoclinic orbits at eps = {eps:g}", 2)
    plot.branch(curve, "s", ax=plane)
    for at in np.linspace(0, len(curve) - 1, 5, endpoint=False).astype(int):
        label = "p = {p:.3f}, s = {s:.3f}".format(**curve[at].params)
        plot.phase_portrait(curve[at], ("x1", "y"), ax=shapes, linewidth=1, label=label)
    legend(shapes, loc="upper left", bbox_to_anchor=(1, 1))
    return Experiment(figure, {"curve": curve})
