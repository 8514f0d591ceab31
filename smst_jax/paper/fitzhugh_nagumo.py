"""The FitzHugh-Nagumo fast wave: its jump back from the right slow manifold to the left one."""

import numpy as np

import smst_jax as smst
from smst_jax import plot
from smst_jax.paper.experiment import Experiment, panels
from smst_jax.plot.axes import legend
from smst_jax.plot.style import BLACK, GREEN, GREY


def fitzhugh_nagumo_intersection(*, s: float = 1.246286468286029) -> Experiment:
    """W^u(S_r) meets W^s(S_l) on x1 = 11/30. The default speed is the fast wave's."""
    system, params = smst.models.fitzhugh_nagumo(s=s)
    right = smst.slow_manifold(system, params, [1.0, 0, 0.05], until=smst.Section("y", 0.12))
    left = smst.slow_manifold(system, params, [-0.3, 0, 0.15], until=smst.Section("y", 0.07))
    section = smst.Section("x1", 11 / 30, -1)
    unstable = smst.unstable_manifold(system, right, until=section, toward=[-1, 0])
    stable = smst.stable_manifold(system, left, until=section, toward=[1, 0])
    meeting = smst.intersection(unstable, stable)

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
    for leg in (meeting.unstable, meeting.stable):
        plot.phase_portrait(leg, ax=space, color=GREEN, linewidth=2, label="the jump back")
    x2, y = np.meshgrid([-0.2, 0], [0.05, 0.16])
    space.plot_surface(np.full_like(y, 11 / 30), x2, y, color=GREY, alpha=0.2, label="Σ")
    legend(space, loc="upper right", bbox_to_anchor=(0, 1))
    plot.trace(unstable, ax=plane)
    plot.trace(stable, ax=plane)
    plane.plot(*np.asarray(meeting.z)[1:], "o", color=GREEN, label="intersection")
    legend(plane).set_title("on Σ")
    return Experiment(figure, {"unstable": unstable, "stable": stable, "intersection": meeting})
