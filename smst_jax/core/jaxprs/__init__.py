"""All that the library knows of jaxprs: how to make, run, compare, inspect and rewrite one."""

from smst_jax.core.jaxprs.dependence import depends_on_time
from smst_jax.core.jaxprs.digests import digest
from smst_jax.core.jaxprs.external import External, Kernels, jets_in, kernels_of
from smst_jax.core.jaxprs.flattening import STATE, TIME
from smst_jax.core.jaxprs.intervals import may_switch
from smst_jax.core.jaxprs.program import Program
from smst_jax.core.jaxprs.rewriting import with_substitutes
from smst_jax.core.jaxprs.switches import Switches
from smst_jax.core.jaxprs.tangents import tangent

__all__ = [
    "STATE",
    "TIME",
    "External",
    "Kernels",
    "Program",
    "Switches",
    "depends_on_time",
    "digest",
    "jets_in",
    "kernels_of",
    "may_switch",
    "tangent",
    "with_substitutes",
]
