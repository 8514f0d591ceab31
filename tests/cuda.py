"""Lowering for CUDA needs no GPU."""

import re

import jax

from smst_jax.core.compiling import platform


def assert_lowers_for_cuda(function, *args):
    """The function and its gradient lower, and call neither Python nor a CPU's library."""
    with platform("gpu"):
        exported = jax.export.export(jax.jit(jax.value_and_grad(function)), platforms=["cuda"])
        text = exported(*args).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    # JAX's "hybrid" routines copy their matrices to the host, and call LAPACK there.
    assert all(target.startswith("cu") and "hybrid" not in target for target in targets), targets
    return targets
