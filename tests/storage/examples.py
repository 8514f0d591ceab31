"""One small result of each kind, and the check of what it must hold.

`python -m tests.storage.examples` writes those that `version1/` lacks. A file there stands for the
files that users have, so it is never written again.
"""

import dataclasses
import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import smst_jax as smst
from smst_jax import Section, models
from tests.analyses.bursters import RINGS, RINGS_PARAMS

FOLDER = Path(__file__).parent / "version1"
EPS, MU = 0.04, 1 / 4
LINE, LINE_PARAMS = models.linear(eps=EPS)
BURSTER, BURSTER_PARAMS = models.morris_lecar(eps=0.005)
NERVE, NERVE_PARAMS = models.fitzhugh_nagumo(s=1.246286468286029)
VAN_DER_POL, VAN_DER_POL_PARAMS = models.van_der_pol()
NODE = smst.SlowFast(
    lambda x, y, p: y[0] - x**2,
    lambda x, y, p: [-(1 + p["mu"]) * x[0] - y[1], p["mu"] / 2],
    fast_names="x",
    slow_names=("y", "z"),
)
NODE_PARAMS = {"eps": 0.01, "mu": MU}
PULSED = smst.System(lambda t, z, p: jnp.where(t % 2 < p["width"], 1.0, 0.0) - z, names="x")
EXCHANGE = smst.System(lambda t, z, p: (p["k"] * z[0] - z[1]) * np.array([-1, 1]), names=("a", "b"))
NAGUMO = smst.System(
    lambda t, z, p: [z[1], z[0] * (z[0] - 1) * (z[0] - 0.25) - p["c"] * z[1]], names=("u", "v")
)
EXAMPLES = {}


def example(make, measure, expected, atol=1e-9):
    EXAMPLES[make.__name__] = make, lambda r: assert_allclose(measure(r), expected, 0, atol)


def trajectory():
    return smst.solve_bvp(
        lambda t, z, p: [z[1], -p["rate"] * z[0]],
        lambda za, zb, p: [za[0], zb[0], za[1] - 1],
        *([0, 0.5, 1], [[0, 1], [0.3, 0], [0, -1]], {"rate": 8.0}),
        free="rate",
        intervals=8,
    )


def slow_manifold():
    return smst.slow_manifold(LINE, LINE_PARAMS, [0, 0, 0], duration=1)


def failure():
    until = Section("I", -0.05)
    return smst.slow_manifold(BURSTER, BURSTER_PARAMS, [-0.18, 0, 0.07], until=until, throw=False)


def slow_flow():
    return smst.slow_flow(LINE, LINE_PARAMS, [0, 0, 0], duration=1)


def slow_surface():
    return smst.slow_surface(LINE, LINE_PARAMS, [[0, 0, 0], [1, 0, 1]], duration=1)


def equilibrium():
    return smst.equilibrium(VAN_DER_POL, VAN_DER_POL_PARAMS | {"a": 2}, [2, 0])


def periodic_orbit():
    return smst.periodic_orbit(BURSTER, BURSTER_PARAMS, [-0.3, 0.0, 0.08])


def canard_orbit():
    params = VAN_DER_POL_PARAMS | {"a": 0.99}
    return smst.canard_orbit(VAN_DER_POL, params, free="a", depart=[0, 0], toward=[1])


def homoclinic_orbit():
    search = {"equilibrium": [0, 0, 0], "free": "s", "bracket": (1, 1.5)}
    return smst.homoclinic_orbit(NERVE, NERVE_PARAMS, **search)


def critical_manifold():
    return smst.critical_manifold(VAN_DER_POL, VAN_DER_POL_PARAMS, [(-2, 2), (-1, 1)])


def fast_fold():
    return smst.fast_fold(BURSTER, BURSTER_PARAMS, [-0.2, 0.0, 0.07])


def fast_hopf():
    return smst.fast_hopf(BURSTER, BURSTER_PARAMS, [0.04, 0.3, 0.07])


def folded_singularity():
    return smst.folded_singularity(NODE, NODE_PARAMS, [0.01, 0.0, 0.01])


def canards():
    found = smst.maximal_canards(NODE, NODE_PARAMS, [0.01, 0.0, 0.01])
    return smst.maximal_canards(NODE, NODE_PARAMS, found.node, guess=found)


def funnel():
    return smst.funnel(NODE, NODE_PARAMS, [0.01, 0.0, 0.01], duration=1)


def maximal_canard():
    return smst.maximal_canards(NODE, NODE_PARAMS, [0.01, 0.0, 0.01], count=0)[0]


def folded_singularity_with_problem():
    return folded_singularity()


def trace_fit():
    circle = smst.System(
        lambda t, z, p: (1 - z @ z) * z + p["w"] * z[::-1] * np.array([-1, 1]), names=("x", "y")
    )
    t = np.linspace(0, 10, 60)
    return smst.fit_trace(circle, {"w": 1.7}, [1, 0], t, {"x": np.sin(2 * t)}, free="w")


def fibres():
    return smst.fibres(LINE, slow_manifold(), [0.4, 0.6])


def expansion():
    return smst.expansion(LINE, slow_manifold())


def family():
    until = Section("x2", 0.5)
    return smst.unstable_manifold(LINE, slow_manifold(), [0.4, 0.6], until=until, toward=[0, 1])


def intersection():
    right = smst.slow_manifold(NERVE, NERVE_PARAMS, [1, 0, 0.05], until=Section("y", 0.12))
    left = smst.slow_manifold(NERVE, NERVE_PARAMS, [-0.3, 0, 0.15], until=Section("y", 0.07))
    until = Section("x1", 11 / 30, -1)
    return smst.intersection(
        smst.unstable_manifold(NERVE, right, until=until, toward=[-1, 0]),
        smst.stable_manifold(NERVE, left, until=until, toward=[1, 0]),
    )


def return_map():
    segment = [[v, 1.2107 * v + 0.35959, 0.075] for v in (0.007, 0.01)]
    sections = {"until": Section("I", 0.075, -1), "spike": Section("v", 0, 1)}
    return smst.return_map(BURSTER, BURSTER_PARAMS | {"eps": 0.006366}, segment, **sections)


def bracketing():
    point = [-0.109854033586602, 0.052299738361417, 0.025187193494031]
    return smst.bracketing_test(BURSTER, point, params=BURSTER_PARAMS | {"eps": 0.002})


def fit():
    def residuals(params):
        gamma = smst.slow_manifold(LINE, params, [0, 0, 0], duration=1)
        return gamma(np.array([0.2, 0.6]))[:, 0] - np.array([0.2 - 0.03, 0.6 - 0.01])

    return smst.fit(residuals, LINE_PARAMS, free="eps")


def branch():
    return smst.continuation(equilibrium(), "a", until=0.5)


def event():
    return branch().events[0]


def cycle_branch():
    cycle = smst.periodic_orbit(VAN_DER_POL, VAN_DER_POL_PARAMS | {"a": 0.01}, [2, 0])
    return smst.continuation(cycle, "a", until=0)


def forced_orbit():
    return smst.periodic_orbit(PULSED, {"width": 1.0}, [0], period=2)


def equilibrium_with_total():
    return smst.equilibrium(EXCHANGE, {"k": 2.0}, [3, 0])


def time_scales():
    return smst.time_scales(EXCHANGE, {"k": 20.0}, [3, 0])


def heteroclinic_orbit():
    search = {"source": [1, 0], "target": [0, 0], "free": "c", "bracket": (0, 1)}
    return smst.heteroclinic_orbit(NAGUMO, {"c": 0.0}, **search)


def phase_response():
    circle = smst.System(
        lambda t, z, p: (1 - z @ z) * z + z[::-1] * np.array([-2, 2]), names=("x", "y")
    )
    return smst.phase_response(smst.periodic_orbit(circle, {}, [1, 0]))


def diagram():
    cusp = smst.System(lambda t, z, p: p["a"] + p["b"] * z - z**3, names="x")
    found = smst.diagram(cusp, {"a": 0.0, "b": 0.1}, 1.0, over={"a": (-1, 1), "b": (-1, 0.1)})
    # The lines across the box would make the file large.
    return dataclasses.replace(found, _lines=())


def dissection():
    found = smst.dissect(RINGS, RINGS_PARAMS | {"a": 1.5}, [1, 0, 0])
    # The cycles would make the file large.
    (zero,) = (event for event in found.events if event.kind == "averaged_equilibrium")
    return dataclasses.replace(found, branches=(), events=(zero,))


example(dissection, lambda r: [r.events[0].value, r.kind == "tonic"], [-0.75, 1])
example(heteroclinic_orbit, lambda r: [r.params["c"], *r.source, *r.target], [8**-0.5, 1, 0, 0, 0])
example(phase_response, lambda r: [r.max("x"), r.period, r(9.0) @ r(9.0)], [0.5, math.pi, 0.25])
example(diagram, lambda r: [r.events[0].value, r.branches[0].codim2[0].coefficients["c"]], [0, -1])
example(forced_orbit, lambda r: [r.max("x"), *r.log_multipliers], [1 / (1 + 1 / math.e), -2])
example(
    equilibrium_with_total, lambda r: [*r.z, *r.eigenvalues, r.params["total(a)"]], [1, 2, -3, 3]
)
example(time_scales, lambda r: [r.rates["a"], r.gap, r.slow == ("b",)], [20, 20, 1])
example(branch, lambda r: [*r[-1].z, r.events[0].value, r.stable[0]], [0.5, 1 / 24 - 0.5, 1, 1])
example(event, lambda r: [r.value, r.frequency, r.criticality == "supercritical"], [1, 10, 1])
example(
    cycle_branch,
    lambda r: [r.period[-1], r[-1].log_multipliers[0] / 1e3, r.stable.all()],
    [1.907836956693901, -0.311844219286228, 1],
)
example(fit, lambda r: [r.params["eps"], r.stderr["eps"], r.success], [0.02, 0.01, 1])
example(trajectory, lambda r: [r.params["rate"], r.max(0)], [math.pi**2, 1 / math.pi])
example(slow_manifold, lambda r: [*r(0.3), r.unstable_dimension], [0.3 - EPS, 0, 0.3, 1])
example(failure, lambda r: [r.success, "reaches a fold at I = -0.02073" in r.reason], [0, 1])
example(slow_flow, lambda r: r.crossing(Section("y", 0.3)), [0.3, 0, 0.3])
example(slow_surface, lambda r: r.trajectory(1)(0.5), [1.5 - EPS, 0, 1.5])
example(equilibrium, lambda r: [*r.z, r.eigenvalues.sum()], [2, 2 / 3, -300])
example(
    periodic_orbit,
    lambda r: [r.period, *r.log_multipliers],
    [0.42134325468293, -6.507282478 + math.pi * 1j, -143.45695514 + math.pi * 1j],
    atol=1e-4,
)
example(canard_orbit, lambda r: r.params["a"], 0.99874045124595558)
example(homoclinic_orbit, lambda r: [r.params["s"], r.max("y")], [1.246286468286, 0.12833257135])
example(critical_manifold, lambda r: np.sort(r.folds[:, 1]), [-2 / 3, 2 / 3])
example(fast_fold, lambda r: r["I"], 0.083256568943219)
example(fast_hopf, lambda r: r["I"], 0.075658786450424)
example(folded_singularity, lambda r: [r.ratio, r.kind == "node"], [MU, 1])
example(canards, lambda r: [len(r), *r[0].crossing(Section("z", 0))], [2, 0, -0.01 / 2, 0])
example(funnel, lambda r: [*r.strong_canard.z[-1], r.fold[-1, 0]], [0.5, 0.25, -MU / 2, 0])
example(maximal_canard, lambda r: [*r.crossing(Section("z", 0)), r.ambiguity], [0, -0.005, 0, 0])
example(folded_singularity_with_problem, lambda r: [r.ratio, r.params["mu"]], [MU, MU])
example(trace_fit, lambda r: [r.params["w"], *r(0.0)], [2, 0, -1], atol=1e-7)
example(fibres, lambda r: r.unstable[..., 0], [[0, 1, 0]] * 2)
example(expansion, lambda r: r.logs[-1], [1 / EPS, -1 / EPS], atol=1e-4)
example(family, lambda r: r.trace() @ np.array([[1, 0], [0, 1], [-1, 0]]), [[-EPS, 0.5]] * 2)
example(intersection, lambda r: r.z, [11 / 30, -0.077296071908, 0.128049386497])
example(return_map, lambda r: r.jumps[:, 0], [0.007177802328, 0.007981863708])
example(bracketing, lambda r: np.log10(r.distance), -11)

if __name__ == "__main__":
    for name, (make, check) in EXAMPLES.items():
        if not (path := FOLDER / f"{name}.npz").exists():
            check(result := make())
            smst.save(path, result)
            print(path)
