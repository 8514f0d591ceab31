"""How the library's large programs are compiled: for which platform, and with which options."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jaxlib

from smst_jax.core.pytree import has_tracer, is_staged

#: A solver is hundreds of small kernels. XLA's older CPU emitters compile them in two thirds of the
#: time. Calls to YNNPACK cost more than they save, and so does running kernels concurrently. XLA
#: refuses an option that it does not know, so only a version that was tried gets any.
_OPTIONS_BY_VERSION: dict[str, dict[str, Any]] = {
    "0.10": {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""},
    "0.12": {
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    },
}
OPTIONS = _OPTIONS_BY_VERSION.get(".".join(jaxlib.__version__.split(".")[:2]))
#: The platform whose linear solver is used; by default JAX's own. `with platform("gpu"):` changes
#: it, and compiled programs are kept apart by it.
platform = jax.make_user_context(os.environ.get("SMST_JAX_PLATFORM", ""))


def targets_gpu() -> bool:
    """Whether to prefer wide, parallel operations to small ones that fit a CPU's cache."""
    if platform.value not in ("", "cpu", "gpu"):
        raise ValueError(f'SMST_JAX_PLATFORM must be "cpu" or "gpu", not {platform.value!r}.')
    return (platform.value or jax.default_backend()) != "cpu"


def tuned_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """JAX takes options only for a whole program, so a call that is being traced goes without."""
    plain = jax.jit(function, **settings)
    if OPTIONS is None:
        return plain
    tuned = jax.jit(function, compiler_options=OPTIONS, **settings)

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        return (plain if has_tracer((args, options)) or is_staged() else tuned)(*args, **options)

    return call


def rounded_up(size: float, smallest: int, factor: int) -> int:
    """The first of `smallest`, `smallest * factor`, ... that is at least `size`. Each size of an
    array is compiled anew, so sizes are kept few."""
    while smallest < size:
        smallest *= factor
    return smallest
