"""The paper's 300-point Morris-Lecar return map, against a loop over scipy's `solve_ivp`."""

from math import cosh, tanh

import numpy as np
from scipy.integrate import solve_ivp

import smst_jax as smst
from benchmarks.timing import best_times, checked, duration, report

EPS, K, LEVEL = 0.006366, -0.22, 0.075
SYSTEM, PARAMS = smst.models.morris_lecar(eps=EPS, k=K)
SEGMENT = [[v, 1.2107 * v + 0.35959, LEVEL] for v in (0.007, 0.01)]
STARTS = np.linspace(*SEGMENT, 300)
#: The points on which scipy's method and tolerance are chosen, and both errors are measured.
SAMPLE = slice(4, None, 10)
METHODS = ("DOP853", "LSODA", "RK45")


def ours(**options):
    until = smst.Section("I", LEVEL, -1)
    return smst.return_map(SYSTEM, PARAMS, SEGMENT, until=until, **options).end


def field(t, z):
    v, w, current = z.tolist()
    calcium = 0.5 * (1 + tanh((v + 0.01) / 0.15))
    w_at_rest = 0.5 * (1 + tanh((v - 0.1) / 0.145))
    return [
        (current - 0.5 * (v + 0.5) - 2 * w * (v + 0.7) - calcium * (v - 1)) / EPS,
        1.15 * (w_at_rest - w) * cosh((v - 0.1) / 0.29) / EPS,
        K - v,
    ]


def section(t, z):
    return z[2] - LEVEL if t > 0 else -1.0


section.terminal, section.direction = True, -1


def loop(starts, method, tol):
    options = {"method": method, "rtol": tol, "atol": tol / 100, "events": section}
    return np.array([solve_ivp(field, (0, 10), z, **options).y[:, -1] for z in starts])


def best_method(exact, error):
    """scipy's quickest method, at the loosest tolerance that has at most twice our error."""
    able = []
    for method in METHODS:
        for tol in 10 ** np.arange(-8, -13.1, -0.5):
            # Lazily, so that a tolerance that is too loose is dropped at its first miss.
            errors = (
                np.abs(loop([start], method, tol) - end).max()
                for start, end in zip(STARTS[SAMPLE], exact, strict=True)
            )
            if all(found <= 2 * error for found in errors):
                able.append((method, tol))
                break
    times = best_times(*(lambda c=c: loop(STARTS[::30], *c) for c in able), seconds=0, least=2)
    return able[np.argmin(times)]


def run():
    exact = loop(STARTS[SAMPLE], "DOP853", 2.3e-14)
    error = np.abs(ours(jumps=False)[SAMPLE] - exact).max()
    method, tol = best_method(exact, error)
    their_error = np.abs(loop(STARTS[SAMPLE], method, tol) - exact).max()
    plain, whole, theirs = best_times(
        lambda: ours(jumps=False),
        lambda: ours(spike=smst.Section("v", 0.0, 1)),
        lambda: loop(STARTS, method, tol),
        least=2,
    )
    detail = (
        f"ours {duration(plain)}, {checked(error, 1e-9)}; "
        f"{method} at rtol {tol:.0e} {duration(theirs)}, {checked(their_error, 2 * error)}"
    )
    report("speed-up on scipy's best method", theirs / plain, detail)
    detail = f"ours {duration(whole)}; scipy does neither"
    report("the same, with spikes counted and jumps located", theirs / whole, detail)
