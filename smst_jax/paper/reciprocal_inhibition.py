"""Two neurons that inhibit each other: a saddle slow manifold with two slow variables."""

import numpy as np

import smst_jax as smst
from smst_jax import plot
from smst_jax.paper.experiment import Experiment, panels
from smst_jax.plot.style import BLACK, BLUE, VERMILION

PAPER_POINT = [-0.16851015831, 0.85854544475, -0.41290838536, -0.062963871]
#: The paper's point, moved along q onto the critical manifold.
START = [-0.16851015831, 0.85854544475, -0.412889991934926, -0.063136110645928]


def reciprocal_inhibition_fibres() -> Experiment:
    """A trajectory on the saddle sheet, with its strong fibres from offsets of 1e-8."""
    system, params = smst.models.reciprocal_inhibition()
    gamma = smst.slow_manifold(system, params, START, duration=0.15, tol=1e-12)
    found = smst.fibres(system, gamma, np.linspace(0, 0.15, 20))

    title = "Reciprocal inhibition: a saddle slow manifold and its fibres"
    figure, (ax,) = panels(title, space=True)
    plot.phase_portrait(gamma, ("v1", "v2", "q1"), ax=ax, color=BLACK, linewidth=3, label="$S$")
    # The unstable fibres run nearly along v1, and the stable ones along v2.
    kinds = (found.unstable, 0, VERMILION, "unstable"), (found.stable, 1, BLUE, "stable")
    for frames, column, colour, label in kinds:
        for z, frame in zip(np.asarray(found.z), np.asarray(frames), strict=True):
            for offset in (1e-8 * frame[:, 0], -1e-8 * frame[:, 0]):
                edge = smst.Section(column, z[column] + 0.05 * np.sign(offset[column]))
                fibre = smst.integrate(system, params, z + offset, until=edge, backward=column == 1)
                plot.phase_portrait(fibre, ax=ax, color=colour, linewidth=0.8, label=label)
    theirs = smst.slow_manifold(system, params, PAPER_POINT, duration=0.15, tol=1e-12)
    return Experiment(figure, {"trajectory": gamma, "fibres": found, "through the point": theirs})
