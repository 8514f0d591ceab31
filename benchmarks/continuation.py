"""Continuation through canards, with events on, beside AUTO-07p at its tuned constants."""

import tempfile
import time

import numpy as np

import smst_jax as smst
from benchmarks import auto
from benchmarks.timing import best_times, checked, duration, report

CANARD_EPS = 0.006368206307889
FOLD = 5  # AUTO's code for a fold of cycles.

VAN_DER_POL = {
    "rates": "F(1) = (U(2) - U(1)**3 / 3 + U(1)) / PAR(2)\nF(2) = PAR(1) - U(1)",
    "by_state": "DFDU(1, :) = (/ 1 - U(1)**2, 1D0 /) / PAR(2)\nDFDU(2, :) = (/ -1D0, 0D0 /)",
    "by_parameter": "DFDP(:, 1) = (/ 0D0, 1D0 /)",
    "start": "PAR(1:2) = (/ 1.2D0, EPS /)\nU = (/ 1.2D0, 1.2D0**3 / 3 - 1.2D0 /)",
}
MORRIS_LECAR = {
    "rates": """V = U(1); W = U(2); E = PAR(1)
        A = TANH((V + 0.01D0) / 0.15D0); B = TANH((V - 0.1D0) / 0.145D0)
        C = COSH((V - 0.1D0) / 0.29D0)
        F(1) = (U(3) - (V + 0.5D0) / 2 - 2 * W * (V + 0.7D0) - (1 + A) * (V - 1) / 2) / E
        F(2) = 1.15D0 * ((1 + B) / 2 - W) * C / E
        F(3) = -0.22D0 - V""",
    "by_state": """S = SINH((V - 0.1D0) / 0.29D0)
        D = -1 - 2 * W - A / 2 - (1 - A**2) * (V - 1) / 0.3D0
        DFDU(1, :) = (/ D, -2 * V - 1.4D0, 1D0 /) / E
        DFDU(2, :) = (/ ((1 - B**2) * C + ((1 + B) / 2 - W) * S) / 0.29D0, -C, 0D0 /) * 1.15D0 / E
        DFDU(3, :) = (/ -1D0, 0D0, 0D0 /)""",
    "by_parameter": "DFDP(:, 1) = (/ -F(1) / E, -F(2) / E, 0D0 /)",
    "start": "PAR(1) = 0.0066D0",
}

_EXPLOSION = {"ITNW": 20, "NWTN": 20, "DS": 1e-3, "DSMAX": 0.1, "THU": {1: 0}}
#: At eps = 1e-4, AUTO gets through only with detection off and a new mesh at every step.
EXPLOSIONS = {
    1e-3: _EXPLOSION | {"NTST": 150, "NCOL": 7, "EPSL": 1e-4, "EPSU": 1e-4, "THL": {11: 0}},
    1e-4: _EXPLOSION
    | {"NTST": 400, "NCOL": 5, "EPSL": 1e-5, "EPSU": 1e-5, "THL": {11: 1}}
    | {"ILP": 0, "ISP": 0, "IAD": 1},
}
SPIKE_ADDING = {"NTST": 110, "NCOL": 5, "ITNW": 10, "NWTN": 10, "EPSL": 1e-6, "EPSU": 1e-6}
SPIKE_ADDING |= {"DS": -1e-4, "DSMAX": 0.5, "IAD": 1, "THL": {11: 1}}
#: The largest median error of the parameter on the long canards with which a run counts.
_ACCURATE = 1e-9


def canard_value(eps):
    return 1 - eps / 8 - 3 * eps**2 / 32 - 173 * eps**3 / 1024 - 7593 * eps**4 / 16384


def _errors(differences):
    error = checked(np.median(np.abs(differences)), _ACCURATE)
    return f"{error} (worst {np.abs(differences).max():.0e})"


def _fastest_that_arrives(peer, constants):
    """Whether AUTO stops at its target or runs past it turns on rounding, and on the tolerance to
    which it locates events. So it gets several."""
    arrived = []
    for tolerance in (1e-3, 1e-4, 1e-5):
        start = time.perf_counter()
        peer.run(**constants | {"EPSS": tolerance})
        if abs(peer.branch()[-1, 4] / constants["UZSTOP"][1] - 1) < 1e-3:
            arrived.append((time.perf_counter() - start, tolerance))
    assert arrived, "AUTO did not reach its target."
    return constants | {"EPSS": min(arrived)[1]}


def _compare(what, ours, peer, constants, exact, least_period):
    """Errors are those of the parameter on the canards whose period is above `least_period`."""
    start = time.perf_counter()
    branch = ours()
    first = time.perf_counter() - start
    assert branch.ending == "target", branch.reason
    error = _errors(branch.params[branch.name][branch.period > least_period] - exact)
    folds = sum(event.kind == "fold" for event in branch.events)
    own = f"{len(branch)} points, {error}, {folds} folds, first call {duration(first)}"
    if peer is None:
        print(f"| {what} | | ours {duration(best_times(ours)[0])}, {own} |")
        return len(branch)
    constants = _fastest_that_arrives(peer, constants)
    times = best_times(ours, lambda: peer.run(**constants), least=2)
    rows = peer.branch()
    error = _errors(rows[rows[:, -1] > least_period, 4] - exact)
    theirs = (
        f"{len(rows)} steps to {rows[-1, 4]:.4g}, {error}, "
        f"{np.sum(rows[:, 2] % 10 == FOLD)} folds, compiled in {duration(peer.compile_time)}"
    )
    detail = f"ours {duration(times[0])}, {own}; AUTO {duration(times[1])}, {theirs}"
    report(f"speed-up, {what}", times[1] / times[0], detail)
    return len(branch)


def _hopf_point(eps):
    system, params = smst.models.van_der_pol(eps=eps, a=1.2)
    rest = smst.equilibrium(system, params, [1.2, -0.6])
    return smst.continuation(rest, "a", until=0.9, progress=False).events[0]


def _explosion(folder, eps):
    peer, hopf = None, _hopf_point(eps)
    constants = {"NDIM": 2, "IPS": 2, "IRS": 2, "ICP": [1, 11], "UZSTOP": {1: 0.9}}
    if auto.is_installed():
        start = VAN_DER_POL["start"].replace("EPS", f"{eps:e}".replace("e", "D"))
        peer = auto.Auto(folder, **VAN_DER_POL | {"start": start})
        exactly = {"EPSL": 1e-10, "EPSU": 1e-10, "EPSS": 1e-10, "ITMX": 30}
        peer.run(NDIM=2, IPS=1, ICP=[1], DS=-0.01, DSMAX=0.03, UZSTOP={1: 0.9}, **exactly)
        peer.keep_solutions()
    return _compare(
        f"van der Pol, eps = {eps:g}",
        lambda: smst.continuation(hopf, "a", until=0.9, progress=False),
        *(peer, constants | EXPLOSIONS[eps], canard_value(eps), 3.6),
    )


def _spike_adding(folder):
    system, params = smst.models.morris_lecar(eps=0.0066)
    peer, burst = None, smst.periodic_orbit(system, params, [-0.3, 0.0, 0.08])
    if auto.is_installed():
        peer = auto.Auto(folder, **MORRIS_LECAR)
        np.savetxt(
            peer.folder / "burst.dat", np.column_stack([*burst.to_dict(points=2000).values()])
        )
    constants = {"NDIM": 3, "IPS": 2, "ICP": [1, 11], "dat": "burst", "UZSTOP": {1: 0.0062}}
    _compare(
        "Morris-Lecar spike adding",
        lambda: smst.continuation(burst, "eps", until=0.0062, progress=False),
        *(peer, constants | SPIKE_ADDING, CANARD_EPS, 1.7),
    )


def run():
    with tempfile.TemporaryDirectory() as folder:
        points = _explosion(folder, 1e-3)
        _explosion(folder, 1e-4)
        _spike_adding(folder)
    most = len(smst.continuation(_hopf_point(1e-5), "a", until=0.9, progress=False))
    detail = f"{most} against {points}; log(1/eps) grows by 5/3"
    report("points, eps = 1e-5 over 1e-3", most / points, detail)
    if not auto.is_installed():
        print(f"\n{auto.INSTALL}")
