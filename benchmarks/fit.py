"""eps and k from 40 points of the Morris-Lecar saddle manifold, a factor of 3 and 20% off."""

import jax
import numpy as np
from scipy.optimize import least_squares

import smst_jax as smst
from benchmarks import scipy_manifold as peer
from benchmarks.manifold import END, START, SYSTEM
from benchmarks.timing import best_times, checked, duration, report

TRUTH, FIRST = np.array([2e-3, -0.22]), np.array([6e-3, -0.264])
CURRENTS = np.linspace(0.005, 0.06, 40)
DATA = peer.plain(*TRUTH, CURRENTS)


def residuals(params, **options):
    gamma = smst.slow_manifold(SYSTEM, params, START, until=END, **options)
    return jax.vmap(lambda I: gamma.crossing(smst.Section("I", I))[0])(CURRENTS) - DATA


def ours(function=residuals):
    result = smst.fit(function, {"eps": FIRST[0], "k": FIRST[1]}, free=["eps", "k"], jit=True)
    return np.array([result.check().params["eps"], result.params["k"]])


def scipys(method):
    """The residuals are of order 1e-4, so the default `gtol` would stop it far from the truth."""
    return least_squares(
        lambda x: peer.plain(*x, CURRENTS) - DATA,
        FIRST,
        method=method,
        x_scale=np.abs(FIRST),
        gtol=1e-15,
    ).x


def run():
    calls = [ours, lambda: scipys("trf"), lambda: scipys("lm")]
    times = best_times(*calls)
    details = [
        f"{duration(time)}, {checked(np.abs(call() / TRUTH - 1).max(), 1e-7)}"
        for time, call in zip(times, calls, strict=True)
    ]
    best = 1 + np.argmin(times[1:])
    detail = f"ours {details[0]}; scipy {details[best]}"
    report("speed-up on scipy's least_squares", times[best] / times[0], detail)
