"""`jax.jit` for the library's large programs, with options of XLA that suit them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib

from smst_jax.core.pytree import has_tracer, is_staged

#: A solver is hundreds of small kernels. XLA's older CPU emitters compile them in two thirds of the
#: time, and calls to YNNPACK cost more than they save. XLA refuses an option that it does not know,
#: so only a version that was tried gets any.
_OPTIONS = {
    "0.10": {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""},
}.get(".".join(jaxlib.__version__.split(".")[:2]))


def tuned_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """JAX takes options only for a whole program, so a call that is being traced goes without."""
    plain = jax.jit(function, **settings)
    if _OPTIONS is None:
        return plain
    tuned = jax.jit(function, compiler_options=_OPTIONS, **settings)

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        return (plain if has_tracer((args, options)) or is_staged() else tuned)(*args, **options)

    return call
