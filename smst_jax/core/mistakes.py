"""Advice on what goes wrong in a user's function while it is traced."""

import contextlib
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
from jax import errors

from smst_jax.core.inputs import Array

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "smst_jax", "contextlib")
_TO_NUMPY = errors.TracerArrayConversionError, errors.ConcretizationTypeError

SAFE_FORMS = (
    "The usual cause is an overflow inside a formula: write 1/(1 + exp(x)) as jax.nn.sigmoid(-x), "
    "and 1/cosh(x)**2 as 4*jax.nn.sigmoid(2*x)*jax.nn.sigmoid(-2*x). Others are sqrt at zero, and "
    "a jnp.where whose other branch is not finite."
)
NO_JACOBIAN = f"The field is finite {{place}}, but its Jacobian is NaN or infinite. {SAFE_FORMS}"


def lacks_jacobian(rates: Array, jacobian: Array) -> Array:
    """The condition for `NO_JACOBIAN`."""
    return jnp.isfinite(rates).all() & ~jnp.isfinite(jacobian).all()


@contextlib.contextmanager
def explaining(what: str, args: tuple[Any, ...]) -> Iterator[None]:
    """Replace JAX's long errors in a call of `what` by advice, and the user's own line.

    Any other error keeps its type and its traceback, and gains a note on the arguments.
    """
    try:
        yield
    except Exception as error:
        if (advice := _advice(error)) is not None:
            kind, text = advice
            raise kind(f"{what} {text}{_line(error)}") from None
        if not hasattr(error, "__notes__") and not _is_ours(error):
            error.add_note(f"{what} was called with {', '.join(map(_described, args))}.")
        raise


def _advice(error: Exception) -> tuple[type[Exception], str] | None:
    if isinstance(error, errors.TracerBoolConversionError | errors.NonConcreteBooleanIndexError):
        return TypeError, (
            "branches in Python (if, and, or, min, max, a mask) on a value that JAX traces. "
            "Use jnp.where, jnp.minimum or jnp.maximum."
        )
    is_float_count = isinstance(error, TypeError) and "Only integer scalar" in str(error)
    if is_float_count or isinstance(error, errors.TracerIntegerConversionError):
        return TypeError, (
            "uses a value that JAX traces as a count or an index. Numbers in params are traced "
            "floats: write a count into the function itself."
        )
    # numpy wraps the error from an assignment to one entry.
    if isinstance(error, _TO_NUMPY) or isinstance(error.__cause__, _TO_NUMPY):
        return TypeError, (
            "hands a value that JAX traces to numpy, scipy, math or float(). Use jax.numpy: "
            "jnp.exp for np.exp or math.exp, and a list in place of an array that is filled in."
        )
    if isinstance(error, TypeError) and "JAX arrays are immutable" in str(error):
        return TypeError, "assigns to an entry of a JAX array. Return a list of the values."
    if isinstance(error, TypeError) and str(error).startswith("xor does not accept"):
        return TypeError, "uses ^, which in Python is no power. Write x**2."
    if isinstance(error, KeyError):
        return ValueError, f"reads the key {error}, which is missing. Add it to params."
    return None


def _packages(error: Exception) -> list[str]:
    frames = traceback.walk_tb(error.__traceback__)
    return [str(frame.f_globals.get("__name__")).partition(".")[0] for frame, _ in frames]


def _is_ours(error: Exception) -> bool:
    """Whether a check of this library raised it, as against a call with the wrong arguments."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return _packages(error)[-1] == "smst_jax" and last.name != "call_user"


def _line(error: Exception) -> str:
    frames = zip(_packages(error), traceback.extract_tb(error.__traceback__), strict=True)
    for package, frame in reversed(list(frames)):
        if package not in _LIBRARIES:
            return f"\n  {Path(frame.filename).name}, line {frame.lineno}: {frame.line}"
    return ""


def _described(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"a dict of {', '.join(map(repr, value)) or 'nothing'}"
    if shape := getattr(value, "shape", None):
        return f"an array of length {shape[0]}"
    return "a number" if shape == () else f"a {type(value).__name__}"
