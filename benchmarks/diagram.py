"""Whole diagrams: the A → B reaction beside a script for AUTO-07p, and Morris-Lecar in two
parameters, in units of B: the time of a process that only sums an array in JAX."""

import tempfile

import jax.numpy as jnp

import smst_jax as smst
from benchmarks import auto
from benchmarks.timing import BASELINE, best_times, checked, duration, process_time, report

#: The two folds and the Hopf point; and the homoclinic orbit, to the digits that are published.
POINTS, HOMOCLINIC = (0.088931846186, 0.105738978272, 0.130900044820), 0.1055071
REACTION = {
    "rates": "E = PAR(1) * EXP(U(2)); R = E * (1 - U(1))\nF = (/ R - U(1), 14 * R - 3 * U(2) /)",
    "by_state": "DFDU(1, :) = (/ -E - 1, R /)\nDFDU(2, :) = (/ -14 * E, 14 * R - 3 /)",
    "by_parameter": "DFDP(:, 1) = (/ 1, 14 /) * EXP(U(2)) * (1 - U(1))",
    "start": "PAR(1) = 0\nU = 0",
}
_EXACT = {"NDIM": 2, "EPSL": 1e-10, "EPSU": 1e-10, "EPSS": 1e-10, "ITMX": 30}
#: AUTO's codes for a fold and a Hopf point of equilibria.
_FOLD, _HOPF = 2, 3

_MORRIS_LECAR = """
import jax.numpy as jnp
import smst_jax as smst

def field(t, z, p):
    (v, w), u = z, z[0] - p["V3"]
    calcium = 2 * (1 + jnp.tanh((v + 1.2) / 18)) * (v - 120)
    return [
        (p["I"] - 2 * (v + 60) - calcium - 8 * w * (v + 84)) / 20,
        jnp.cosh(u / 34.8) * ((1 + jnp.tanh(u / 17.4)) / 2 - w) / 15,
    ]

over = {"I": (-50, 300), "V3": (-5, 25)}
found = smst.diagram(smst.System(field, names=("v", "w")), {"I": 0, "V3": 12}, [-60, 0], over=over)
(point,) = (x for x in found.check().events if x.kind == "bogdanov_takens")
assert abs(point.params["V3"] - 5.1528117) < 1e-7
"""


def _reaction(t, u, p):
    rate = p["p"] * (1 - u[0]) * jnp.exp(u[1])
    return [rate - u[0], 14 * rate - 3 * u[1]]


def _ours():
    system = smst.System(_reaction, names=("u1", "u2"))
    found = smst.diagram(system, {"p": 0}, [0, 0], over={"p": (0, 0.2)}, progress=False)
    low, loop, high, hopf = (float(event.value) for event in found.events)
    return (low, high, hopf), loop


def _script(peer):
    """Equilibria, then the cycles from the Hopf point up to a period of 100."""
    peer.run(IPS=1, ICP=[1], DS=0.01, DSMAX=0.2, UZSTOP={1: 0.2}, **_EXACT)
    rows = peer.branch()
    special = rows[(rows[:, 2] == _FOLD) | (rows[:, 2] == _HOPF)]
    peer.keep_solutions()
    cycles = {"IPS": 2, "IRS": int(special[-1, 3]), "ICP": [1, 11], "NTST": 40, "NCOL": 5}
    peer.run(DS=0.02, DSMAX=0.5, THL={11: 0}, UZSTOP={11: 100}, **cycles, **_EXACT | {"EPSS": 1e-4})
    return sorted(special[:, 4]), peer.branch()[-1, 4]


def _errors(points, loop):
    checked(loop - HOMOCLINIC, 5e-8)
    return checked(max(abs(a - b) for a, b in zip(points, POINTS, strict=True)), 1e-10)


def run():
    with tempfile.TemporaryDirectory() as folder:
        if auto.is_installed():
            peer = auto.Auto(folder, **REACTION)
            ours, theirs = best_times(_ours, lambda: _script(peer))
            detail = f"ours {duration(ours)}, {_errors(*_ours())}; "
            detail += f"AUTO {duration(theirs)}, {_errors(*_script(peer))}"
            report("speed-up on AUTO's script, A → B", theirs / ours, detail)
        else:
            print(f"| A → B | | ours {duration(best_times(_ours)[0])}. {auto.INSTALL} |")
        bare = min(process_time(BASELINE) for _ in range(3))
        for what in ("nothing cached", "programs cached"):
            seconds = process_time(_MORRIS_LECAR, f"{folder}/cache")
            report(
                f"Morris-Lecar, {what}", seconds / bare, f"{duration(seconds)}; B {duration(bare)}"
            )
