"""A name for a traced function that lasts beyond the process, as a fingerprint does not."""

import functools
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

from smst_jax.core.jaxprs.parts import is_jaxpr


def digest(function: Callable[..., Any], args: Any, digest_of: Callable[[Any], str]) -> str:
    """The same text, in any process with this JAX, for the same arithmetic on the same constants.

    What the result does not depend on, such as `jax.debug.print`, does not count. `digest_of` is
    for arrays, and for the Python functions of callbacks.
    """

    @functools.cache
    def of_jaxpr(jaxpr: Any) -> str:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        names = {var: f"{at} {var.aval}" for at, var in enumerate(inputs)}
        constants = map(digest_of, getattr(jaxpr, "consts", ()))
        names |= zip(jaxpr.constvars, constants, strict=False)

        def name(atom: Any) -> str:
            return digest_of(atom.val) if isinstance(atom, Literal) else names[atom]

        effects = []
        for equation in jaxpr.eqns:
            kind = equation.primitive.name
            if kind.startswith("debug_"):
                continue
            settings = [(key, of_param(key, x)) for key, x in sorted(equation.params.items())]
            own = _hashed(kind, settings, list(map(name, equation.invars)))
            names |= {var: f"{own} {at}" for at, var in enumerate(equation.outvars)}
            effects += [own] if equation.effects else []
        return _hashed(list(map(name, jaxpr.outvars)), effects)

    def of_param(key: str, item: Any) -> Any:
        if is_jaxpr(item):
            return of_jaxpr(item)
        if isinstance(item, tuple | list):
            return [of_param(key, part) for part in item]
        if key == "callback":
            return digest_of(item)
        # Derivative rules have been used by now, and leave their mark in the equations.
        if key == "name" or callable(item) or hasattr(item, "call_wrapped"):
            return None
        return re.sub(r"0x[0-9a-f]+", "", repr(item))

    return of_jaxpr(jax.make_jaxpr(function)(*args))


def _hashed(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
