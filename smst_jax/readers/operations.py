"""What each operation of a formula computes. Truth is 1 and falsehood 0, as in XPP."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_UNARY = (
    *("neg", "abs", "sign", "floor", "ceil", "sqrt", "exp", "log", "erf", "erfc", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh"),
    "atanh",
)
_BINARY = ("add", "sub", "mul", "div", "min", "max", "atan2", "rem")
COMPARISONS = {"lt": "<", "gt": ">", "le": "<=", "ge": ">=", "eq": "==", "ne": "!="}
#: Below this size, the quotients that are 0/0 at zero are summed as series.
_SERIES = 0.5


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: test(*operands).astype(float)


def _mod(library: Any, a: Any, b: Any) -> Any:
    """XPP's, which differs from Python's for a negative `b`."""
    rest = (lax.rem if library is jnp else np.fmod)(a, b)
    return rest + (rest < 0) * b


def _power(x: Any, y: Any) -> Any:
    """JAX's derivative in `y` is NaN for a negative `x`, as in `v^n`, even if `n` is not varied."""
    fixed = lax.stop_gradient(y)
    return lax.pow(x, fixed) * lax.exp((y - fixed) * lax.log(jnp.where(x == 0, 1.0, lax.abs(x))))


def _by_series(u: Any, coefficients: list[Any], far: Callable[[Any], Any]) -> Any:
    # A plain comparison would count as a switch of the field, which is smooth here.
    is_far = lax.max(lax.abs(u), _SERIES) != _SERIES
    near: Any = jnp.where(is_far, 0.0, u)
    series = functools.reduce(lambda total, one: total * near + one, reversed(coefficients))
    return jnp.where(is_far, far(jnp.where(is_far, u, 1.0)), series)


def _exprel(u: Any, shift: Any) -> Any:
    """`(exp(u) - 1) / u`, divided by `exp(shift)`. The shift is zero for a small `u`."""
    coefficients = [1 / math.factorial(k + 1) for k in range(17)]
    return _by_series(u, coefficients, lambda u: (lax.exp(u - shift) - lax.exp(-shift)) / u)


def _sinc(u: Any) -> Any:
    coefficients = [(k % 2 == 0) * (-1) ** (k // 2) / math.factorial(k + 1) for k in range(17)]
    return _by_series(u, coefficients, lambda u: lax.sin(u) / u)


def _in_both(library: Any) -> dict[str, Callable[..., Any]]:
    return {
        **{kind: _truth(getattr(operator, kind)) for kind in COMPARISONS},
        "and": _truth(lambda a, b: (a != 0) & (b != 0)),
        "or": _truth(lambda a, b: (a != 0) | (b != 0)),
        "not": _truth(lambda a: a == 0),
        "heav": _truth(lambda x: x >= 0),
        "if": lambda test, a, b: library.where(test != 0, a, b),
        "mod": functools.partial(_mod, library),
    }


#: For JAX. Only the rewriting of formulas makes the last three.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{kind: getattr(lax, kind) for kind in (*_UNARY, *_BINARY)},
    **_in_both(jnp),
    "pow": _power,
    "log10": lambda x: lax.log(x) / np.log(10),
    "exprel": _exprel,
    "sinc": _sinc,
    "constant": jax.lax.stop_gradient,
}
_NUMPY_NAMES = {"neg": "negative", "sub": "subtract", "mul": "multiply", "div": "divide"}
_NUMPY_NAMES |= {"min": "minimum", "max": "maximum", "rem": "fmod"}
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **_in_both(np),
    **{"erf": math.erf, "erfc": math.erfc, "total": lambda *terms: sum(terms)},
    "lgamma": lambda x: np.inf if x > 1e305 or (x <= 0 and x % 1 == 0) else math.lgamma(x),
}


def on_numbers(kind: str, *operands: float) -> float:
    """In numpy, which compiles nothing."""
    function = _ON_NUMBERS.get(kind) or getattr(np, _NUMPY_NAMES.get(kind, kind))
    with np.errstate(all="ignore"):
        return float(function(*map(np.float64, operands)))
