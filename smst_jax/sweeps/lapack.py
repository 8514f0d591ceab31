"""Keeps the LAPACK calls of older jaxlibs from waiting for each other for ever.

Before 0.11.2, a call on a batch of matrices hands parts of it to XLA's pool of threads, and waits.
But it runs in that pool itself, which has one thread for each core. With a device on each core, or
with independent calls in one program, all threads can be waiting. A call on one matrix does its own
work, so each batch becomes a loop.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jaxlib

from smst_jax.core import jaxprs

#: The primitives of `jax.lax.linalg` that call LAPACK on a CPU.
_LAPACK = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)


def can_deadlock(device: Any) -> bool:
    version = tuple(map(int, re.findall(r"\d+", jaxlib.__version__)[:3]))
    return device.platform == "cpu" and version < (0, 11, 2)


def one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, with no batched LAPACK call at any depth."""
    return jaxprs.with_substitutes(function, _loop)


def _loop(
    name: str, operation: Callable[..., Any], shapes: Sequence[tuple[int, ...]]
) -> Callable[..., Any] | None:
    if name not in _LAPACK:
        return None
    batch = max(shapes, key=len)[:-2]
    if (count := math.prod(batch)) <= 1:
        return None

    def loop(*operands: jax.Array) -> Any:
        rows = [x.reshape(count, *x.shape[len(batch) :]) for x in operands]
        results = jax.lax.map(lambda row: operation(*row), rows)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    return loop
