"""What importing the library changes in JAX."""

import os

import jax
import jaxlib

_EMITTERS = "--xla_cpu_use_fusion_emitters"


def configure() -> None:
    jax.config.update("jax_enable_x64", True)
    # XLA's older CPU emitters compile a solver's hundreds of small kernels in two thirds of the
    # time. XLA aborts on a flag that it does not know, so only versions that were tried get it.
    flags = os.environ.get("XLA_FLAGS", "")
    takes_more = flags.lstrip().startswith("-") or not flags.strip()  # Else it names a file.
    if jaxlib.__version__.startswith("0.10.") and takes_more and _EMITTERS not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_EMITTERS}=false".strip()
