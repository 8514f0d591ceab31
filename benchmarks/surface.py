"""The saddle sheet of reciprocal inhibition: a `slow_surface` of 200 trajectories against single
calls of `slow_manifold` for the same trajectories, all at the default `tol`."""

import jax
import numpy as np

import smst_jax as smst
from benchmarks.timing import best_times, duration, report

SYSTEM, PARAMS = smst.models.reciprocal_inhibition()
POINT = np.array([-0.1684960763026, 0.8588668781392, -0.412889991934926, -0.063136110645928])
STARTS = POINT + np.linspace(-1, 1, 200)[:, None] * [0, 0, 0.02, -0.02]


def single(params, start, time):
    return smst.slow_manifold(SYSTEM, params, start, duration=time)


JITTED = jax.jit(single)


def against_single_solves(what, time):
    """The single solves are told where to stop, which the surface has to find out."""

    def surface():
        return smst.slow_surface(SYSTEM, PARAMS, STARTS, duration=time)

    sheet = surface()
    runs = list(zip(STARTS, np.asarray(sheet.t[:, -1]), strict=True))[::2]
    ends = np.array([JITTED(PARAMS, *run).z[-1] for run in runs])
    difference = np.abs(ends - sheet.z[::2, -1]).max()
    assert difference < 1e-10
    ours, jitted, plain = best_times(
        surface,
        lambda: [JITTED(PARAMS, *run) for run in runs],
        lambda: [single(PARAMS, *run) for run in runs],
    )
    for kind, hundred in (("jitted", jitted), ("plain", plain)):
        detail = (
            f"{duration(ours)} against {duration(hundred / 100)}; ends differ by {difference:.0e}"
        )
        report(f"surface {what}, in {kind} solves", 100 * ours / hundred, detail)


def run():
    against_single_solves("for t = 0.1", 0.1)
    against_single_solves("up to the fold", 1.0)
