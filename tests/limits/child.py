"""Calls that are far too large, in a process with 1 GiB: `python -m tests.limits.child`.

It prints, as JSON, what each raised and how many programs it compiled first.
"""

import json
import resource

import jax
import numpy as np

import smst_jax as smst
from smst_jax.core.pytree import is_staged

NEURON, PARAMS = smst.models.morris_lecar()
START, END = [-0.18, 0.02, 0.07], smst.Section("I", 0.0)
HUGE = 10**10


def wide(count):
    names = [f"x{k}" for k in range(count - 1)]
    system = smst.SlowFast(
        lambda x, y, p: y - x, lambda x, y, p: -y, fast_names=names, slow_names="y"
    )
    return system, {"eps": 0.01}, np.ones(count)


def two_point(size, free=0, points=2, **options):
    return smst.solve_bvp(
        lambda t, z, p: z,
        lambda a, b, p: [a - 1, p["k"]],
        np.linspace(0, 1, points),
        np.ones((points, size)),
        {"k": np.ones(free)},
        free=["k"] if free else [],
        **options,
    )


def manifold(params=PARAMS, **options):
    return smst.slow_manifold(NEURON, params, START, until=END, **options)


def surface(starts, **options):
    return smst.slow_surface(NEURON, PARAMS, np.tile(START, (starts, 1)), until=END, **options)


BOX = {"v": (-1, 1), "w": (0, 1), "I": (-1, 1)}
SEGMENT = [[0, 0.3, 0], [0.1, 0.3, 0]]
CALLS = {
    "intervals": lambda: manifold(intervals=HUGE),
    "intervals under jit": lambda: jax.jit(lambda p: manifold(p, intervals=HUGE))(PARAMS),
    "order": lambda: manifold(order=HUGE),
    "intervals times order": lambda: manifold(intervals=200_000, order=40),
    "an orbit's intervals": lambda: smst.periodic_orbit(NEURON, PARAMS, START, intervals=HUGE),
    "an orbit's intervals times order": lambda: smst.periodic_orbit(
        NEURON, PARAMS, START, intervals=200_000, order=40
    ),
    "an orbit's variables": lambda: smst.periodic_orbit(*wide(900)),
    "a manifold's variables": lambda: smst.slow_manifold(*wide(500), duration=1),
    "a system's variables": lambda: smst.equilibrium(*wide(100_000)),
    "integrate's variables": lambda: smst.integrate(*wide(500), duration=1),
    "a boundary value problem's variables": lambda: two_point(100_000),
    "a boundary value problem's free numbers": lambda: two_point(1, free=100_000),
    "a mesh that is given": lambda: two_point(1, points=1_000_000, adapt=False),
    "steps": lambda: smst.integrate(NEURON, PARAMS, START, duration=1, max_steps=HUGE),
    "a return map's points": lambda: smst.return_map(
        NEURON, PARAMS, SEGMENT, until=END, count=HUGE
    ),
    "resolution": lambda: smst.critical_manifold(NEURON, PARAMS, BOX, resolution=HUGE),
    "a surface's starts": lambda: surface(100_000),
    "a surface's starts times intervals": lambda: surface(20_000, intervals=10_000),
    "a sweep's grid": lambda: smst.sweep(manifold, PARAMS, over=dict.fromkeys(PARAMS, range(HUGE))),
    "a sweep's results": lambda: smst.sweep(
        lambda p: p["k"] * np.ones(10**5), PARAMS, over={"k": np.ones(10**5)}
    ),
    "a sweep's chunk": lambda: smst.sweep(manifold, PARAMS, over={"k": [0.0]}, chunk=HUGE),
    "a fit's free numbers": lambda: smst.fit(lambda p: p["k"], {"k": np.ones(10**5)}, free="k"),
    "a fit's starts": lambda: smst.fit(
        lambda p: p["k"], PARAMS, free="k", starts={"k": range(HUGE)}
    ),
}


def main():
    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
    is_staged()  # Every solver asks this, which compiles a constant once.
    compiled, report = [], {}
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    for name, call in CALLS.items():
        compiled.clear()
        try:
            call()
        except Exception as error:
            report[name] = type(error).__name__, str(error), sum(compiled)
    print(json.dumps(report))


if __name__ == "__main__":
    main()
