"""Checkpoints of the first release resume, and what they hold is not computed again."""

import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smst_jax as smst
from tests.sweeps.released import FILES, FOLDER, OVER, PARAMS, function


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("name", FILES)
def test_it_resumes(name, jit, tmp_path):
    path, held, seen = shutil.copy(FOLDER / f"{name}.npz", tmp_path), FILES[name][1], set()

    def noted(params):
        jax.debug.callback(lambda a, b: seen.add((float(b), float(a))), params["a"], params["b"])
        return function(params)

    options = {"over": OVER, "reasons": True, "checkpoint": path, "jit": jit, "chunk": 4}
    values, reasons = smst.sweep(noted, PARAMS, **options)
    jax.effects_barrier()

    b, a = np.meshgrid(OVER["b"], OVER["a"], indexing="ij")
    root = np.where(a > 0, np.sqrt(np.abs(a)), np.nan)
    assert_allclose(values["z"], np.stack([root, b + 0 * root], axis=-1), rtol=1e-14, atol=0)
    assert_allclose(values["scaled"], root[..., None] * PARAMS["gains"], rtol=1e-14, atol=0)
    assert_array_equal(values["solved"], a > 0)
    assert_array_equal(reasons != "", a < 0)
    points = list(zip(b.ravel(), a.ravel(), strict=True))
    assert seen >= set(points[held:])
    # Some serve to recognise the function.
    assert len(seen & set(points[:held])) < held / 3
