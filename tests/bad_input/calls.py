"""One good set of arguments for every public call, from which the tests change one at a time."""

import functools
from dataclasses import replace

import numpy as np

import smst_jax as smst
from smst_jax import Section
from tests.storage.examples import BURSTER, BURSTER_PARAMS, FOLDER, NODE, NODE_PARAMS, VAN_DER_POL


@functools.cache
def saved(name):
    """A result that costs no compilation."""
    return smst.load(FOLDER / f"{name}.npz")


def _burster(**arguments):
    return {"system": BURSTER, "params": BURSTER_PARAMS, **arguments}


def _node(**arguments):
    return {"system": NODE, "params": NODE_PARAMS, **arguments}


_START, _END = [-0.18, 0.02, 0.07], Section("I", 0.0)
_ALONG = {"system": smst.models.linear()[0], "gamma": saved("slow_manifold")}

CALLS = {
    "slow_manifold": _burster(start=_START, until=_END),
    "slow_flow": _burster(start=_START, until=_END),
    "slow_surface": _burster(starts=[_START], until=_END),
    "smst_trajectory": _burster(guess=([0, 0.1], [_START] * 2), left=["v", "I"], right=["w"]),
    "integrate": _burster(start=_START, duration=0.1),
    "return_map": _burster(segment=[_START, [-0.17, 0.02, 0.07]], until=Section("I", 0.07, -1)),
    "critical_manifold": _burster(box=[(-0.6, 0.3), (0, 1), (-0.1, 0.15)]),
    "fast_fold": _burster(guess=_START),
    "fast_hopf": _burster(guess=[0.04, 0.3, 0.07]),
    "slow_field": _burster(z=_START),
    "desingularised_field": _burster(z=_START),
    "folded_singularity": _node(guess=[0.01, 0, 0.01]),
    "maximal_canards": _node(node=[0.01, 0, 0.01]),
    "funnel": _node(node=[0.01, 0, 0.01], duration=1.0),
    "fit_trace": _burster(start=_START, t=np.arange(20), observed={"v": np.arange(20)}, free="k"),
    "equilibrium": _burster(guess=_START),
    "conservation_laws": _burster(start=_START),
    "time_scales": _burster(start=_START),
    "periodic_orbit": _burster(guess=_START),
    "canard_orbit": _burster(free="eps", depart=[-0.1, 0.06, 0.02], toward=[1, 0]),
    "homoclinic_orbit": _burster(equilibrium=_START, free="k", bracket=(-0.23, -0.2)),
    "heteroclinic_orbit": _burster(source=_START, target=_START, free="k", bracket=(-0.23, -0.2)),
    "phase_response": {"orbit": saved("periodic_orbit"), "system": BURSTER},
    "diagram": _burster(start=_START, over={"k": (-0.3, -0.2)}),
    "dissect": _burster(start=_START),
    "averaged_flow": {
        "system": smst.SlowFast(
            lambda x, y, p: p["k"] * x, lambda x, y, p: y, fast_names=("x", "y"), slow_names="z"
        ),
        "params": BURSTER_PARAMS,
        "cycles": saved("dissection").events[0].solution,
    },
    "bracketing_test": _burster(result=_START),
    "fibres": _ALONG,
    "expansion": _ALONG,
    "unstable_manifold": _ALONG | {"duration": 0.1},
    "stable_manifold": _ALONG | {"duration": 0.1},
    "intersection": {
        "unstable": saved("family"),
        "stable": replace(saved("family"), kind="stable"),
    },
    "continuation": {"start": saved("equilibrium"), "name": "a", "until": 3, "system": VAN_DER_POL},
    "bifurcation_point": {
        "system": VAN_DER_POL,
        "params": {"eps": 0.01, "a": 1},
        "guess": saved("event"),
    },
    "solve_bvp": {
        "field": lambda t, z, p: [z[1], -p["k"] * z[0]],
        "boundary": lambda za, zb, p: [za[0], zb[0] - 1],
        "t": [0, 1],
        "z": np.zeros((2, 2)),
        "params": {"k": 1.0},
    },
    "fit": {"residuals": lambda p: p["k"] - np.ones(2), "params": {"k": 0.0}, "free": "k"},
    "sweep": {"function": lambda p: p["k"], "params": {"k": 0.0}, "over": {"k": [1.0, 2.0]}},
}
