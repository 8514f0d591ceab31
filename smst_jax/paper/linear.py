"""The boundary conditions of the SMST algorithm, on the linear system."""

from typing import Any

import numpy as np

import smst_jax as smst
from smst_jax import plot
from smst_jax.paper.experiment import Experiment, panels
from smst_jax.plot.style import BLUE, GREEN, VERMILION


def boundary_conditions() -> Experiment:
    """A trajectory from the plane B_l, along the saddle slow manifold S, to the line B_r."""
    eps = 0.04
    system, params = smst.models.linear(eps=eps)
    manifold = smst.slow_manifold(system, params, [0, 0, 0], duration=1)
    ends: Any = {"left": {"x1": 0.6}, "right": {"x2": 0.5, "y": 1.0}}
    gamma = smst.smst_trajectory(system, params, manifold, **ends)

    # The paper's own scheme, on intervals of length eps.
    t = np.linspace(0, 1, round(1 / eps) + 1)
    coarse = smst.smst_trajectory(
        system, params, (t, manifold(t)), order=4, adapt=False, tol=0.1, **ends
    )
    offsets = coarse["y"] - coarse["x1"] - eps

    figure, (ax,) = panels("The boundary conditions of the SMST algorithm", space=True)
    plot.phase_portrait(manifold, ("y", "x2", "x1"), ax=ax, linewidth=3, label="$S$")
    plot.phase_portrait(gamma, ax=ax, color=BLUE, linewidth=1.5, label="trajectory")
    y, x2 = np.meshgrid([-0.12, 0.12], [-0.15, 0.15])
    ax.plot_surface(y, x2, np.full_like(y, 0.6), color=GREEN, alpha=0.3, label="$B_l$")
    ax.plot([1, 1], [0.5, 0.5], [0.7, 1.2], color=VERMILION, linewidth=2, label="$B_r$")
    ax.legend(loc="upper left")
    numbers = {"decay ratio": offsets[1] / offsets[0], "lag": (0.5 - manifold(0.5)[0]) / eps}
    return Experiment(figure, {"manifold": manifold, "trajectory": gamma, **numbers})
