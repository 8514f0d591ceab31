"""What importing the library changes in JAX."""

import os

import jax
import jaxlib

#: A solver is hundreds of small kernels. XLA's older CPU emitters compile them in two thirds of the
#: time, and calls to YNNPACK cost more than they save.
_XLA_FLAGS = {
    "--xla_cpu_use_fusion_emitters": "false",
    "--xla_cpu_experimental_ynn_fusion_type": "",
}


def configure() -> None:
    jax.config.update("jax_enable_x64", True)
    given = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = given and not given.startswith("-")
    # XLA aborts on a flag that it does not know, so only versions that were tried get any.
    if jaxlib.__version__.startswith("0.10.") and not names_a_file:
        added = [f"{flag}={value}" for flag, value in _XLA_FLAGS.items() if flag not in given]
        os.environ["XLA_FLAGS"] = " ".join([given, *added]).strip()
