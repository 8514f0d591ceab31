"""All that the library knows of jaxprs: how to make, run, compare, inspect and rewrite one."""

from smst_jax.core.jaxprs.digests import digest
from smst_jax.core.jaxprs.program import Program
from smst_jax.core.jaxprs.rewriting import with_substitutes

__all__ = ["Program", "digest", "with_substitutes"]
