"""The sweeps whose checkpoints, in `version1/`, were written by the first release.

`python -m tests.sweeps.released` writes those that are missing. A file there stands for the files
that users have, so it is never written again.
"""

import contextlib
from pathlib import Path

import jax
import numpy as np

import smst_jax as smst
from tests.sweeps.problem import SYSTEM

FOLDER = Path(__file__).parent / "version1"
PARAMS = {"eps": 0.1, "a": 1.0, "b": 1, "note": "kept", "on": True, "gains": np.array([-65, 1e-7])}
#: One point in five has no equilibrium.
OVER = {"b": np.arange(1, 21), "a": np.tile([0.5, -1.0, 2.0, 3.0, 4.0], 2) * np.linspace(1, 2, 10)}
#: By file: whether the function was compiled, and the number of points that it holds.
FILES = {
    "compiled_whole": (True, 200),
    "compiled_part": (True, 120),
    "eager_whole": (False, 200),
    "eager_part": (False, 120),
}


def function(params):
    found = smst.equilibrium(SYSTEM, params, [1, 1])
    return {
        "z": found.z,
        "scaled": found.z[0] * params["gains"],
        "count": (found.z > 1.5).sum(),
        "solved": found.success,
        # Rounding noise, which no other machine need repeat.
        "error": found.error,
        "residual": found.z[0] ** 2 - params["a"],
    }


def _write(path, jit, count):
    def stop(a, b):
        if b > OVER["b"][count // len(OVER["a"]) - 1]:
            raise KeyboardInterrupt

    def interrupted(params):
        if jit:
            jax.debug.callback(stop, params["a"], params["b"])
        else:
            stop(params["a"], params["b"])
        return function(params)

    with contextlib.suppress(KeyboardInterrupt, jax.errors.JaxRuntimeError, ValueError):
        smst.sweep(interrupted, PARAMS, over=OVER, checkpoint=path, jit=jit, chunk=8 if jit else 1)


if __name__ == "__main__":
    for name, (jit, count) in FILES.items():
        if not (path := FOLDER / f"{name}.npz").exists():
            _write(path, jit, count)
            print(path)
