"""Failures as data, so that they pass through `jit` and `vmap`."""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.core.pytree import is_traced, library_for, pytree, static, stop_gradient, take


class SolveError(RuntimeError):
    """A solver found no answer that it can vouch for. The message has the cause and a remedy."""


@pytree
class Named:
    """Values that a message prints as `v = 0.1, w = 0.2`."""

    values: Any
    names: tuple[str, ...] = static()

    def __format__(self, spec: str) -> str:
        pairs = zip(self.names, np.atleast_1d(self.values), strict=True)
        return ", ".join(f"{name} = {value:{spec or '.4g'}}" for name, value in pairs)


@pytree
class Choice:
    """One of some texts."""

    index: Any
    texts: tuple[str, ...] = static()

    def __format__(self, spec: str) -> str:
        return self.texts[int(self.index)]


@pytree
class _Checks:
    happened: Array
    fields: dict[str, Any]
    messages: tuple[str, ...] = static()


@pytree
class Reason:
    """Things that can go wrong, in order of precedence, with the values that their messages print.

    `str(reason)` is the message of the first that happened, or "". After `vmap`, `reason[i]` is
    that of member i. `first + second` checks both.
    """

    groups: tuple[_Checks, ...] = ()

    @classmethod
    def of(cls, checks: Sequence[tuple[Any, str]], **fields: Any) -> Self:
        """From pairs of a condition and a message, which is a format string over `fields`."""
        happened = jnp.stack([jnp.asarray(condition, dtype=bool) for condition, _ in checks])
        return cls((_Checks(happened, stop_gradient(fields), tuple(text for _, text in checks)),))

    @classmethod
    def of_texts(cls, texts: tuple[str, ...], index: np.ndarray) -> Self:
        """From finished messages, of which each member has `texts[index]`; "" is a success."""
        happened: Any = np.array([bool(text) for text in texts], bool)[index[..., None]]
        return cls((_Checks(happened, {"text": Choice(index, texts)}, ("{text}",)),))

    @classmethod
    def because(cls, message: object) -> Self:
        """A failure that has happened, with its finished message."""
        return cls.of_texts((str(message),), np.zeros((), int))

    def __add__(self, other: "Reason") -> "Reason":
        return Reason(self.groups + other.groups)

    @property
    def failed(self) -> Array:
        happened: Any = stop_gradient([group.happened for group in self.groups] or [_NOTHING])
        return library_for(happened).concatenate(happened, axis=-1).any(axis=-1)

    def only_if(self, condition: Array) -> "Reason":
        """The same checks, which count only where `condition` holds."""
        return Reason(tuple(replace(one, happened=one.happened & condition) for one in self.groups))

    def prefixed(self, text: str, **fields: Any) -> "Reason":
        """The same checks, with a format string over more `fields` before each message."""
        return Reason(
            tuple(
                _Checks(one.happened, one.fields | fields, tuple(text + x for x in one.messages))
                for one in self.groups
            )
        )

    def is_one_of(self, *messages: str) -> Array:
        """Whether the failure that would be reported has one of these messages."""
        happened = jnp.concatenate([group.happened for group in self.groups])
        matches = [text in messages for group in self.groups for text in group.messages]
        return happened.any() & jnp.array(matches)[jnp.argmax(happened)]

    def __getitem__(self, member: Any) -> Any:
        return np.asarray(self.text())[member]

    def __repr__(self) -> str:
        return "Reason(traced)" if is_traced(self) else str(self.text())

    def text(self) -> Any:
        """The message, or an array of messages for a batch."""
        known = jax.tree.map(np.asarray, stop_gradient(self))
        texts = np.full(np.shape(known.failed), "", dtype=object)
        for member in map(tuple, np.argwhere(known.failed)):
            group = next(group for group in take(known, member).groups if group.happened.any())
            texts[member] = group.messages[np.argmax(group.happened)].format(**group.fields)
        return texts[()]

    def check(self) -> None:
        if is_traced(self):
            raise RuntimeError(
                "check() cannot raise under jit or vmap. Return the result, and check it outside."
            )
        failed = np.asarray(stop_gradient(self).failed)
        if failed.ndim == 0 and failed:
            raise SolveError(self.text())
        if failed.any():
            first = np.argwhere(failed)[0]
            raise SolveError(
                f"{failed.sum()} of the {failed.size} members of the batch failed. "
                f"Member {', '.join(map(str, first))}: {self[tuple(first)]}"
            )

    def raise_if_known(self, throw: bool) -> None:
        """Raise now where values are concrete. Under `jit` and `vmap` the result is NaN."""
        if throw and not is_traced(self):
            self.check()
        elif throw:
            self.report()

    def report(self) -> None:
        """Add a traced failure to the list of an enclosing `collecting_failures`, if any."""
        seen = _COLLECTED.get()
        if seen is not None and all(group.happened.ndim == 1 for group in self.groups):
            seen.append(stop_gradient(self))


_NOTHING: Any = np.zeros(1, bool)
NO_FAILURE = Reason()
_COLLECTED: ContextVar[list[Reason] | None] = ContextVar("collected", default=None)


@contextlib.contextmanager
def collecting_failures() -> Iterator[list[Reason]]:
    """Collect the traced failures that would raise with concrete values. Some may belong to an
    inner `jit`, `vmap` or loop, which they must not leave."""
    seen: list[Reason] = []
    token = _COLLECTED.set(seen)
    try:
        yield seen
    finally:
        _COLLECTED.reset(token)


T = TypeVar("T")


def mask_with_nan(tree: T, failed: Array, *, values: Any = True) -> T:
    """Where `failed`, make the derivatives NaN, and the values too if `values` is true."""
    return jax.tree.map(lambda leaf: _mask(leaf, failed, failed & values), tree)


@jax.custom_jvp
def _mask(value: Array, derivative_lost: Array, value_lost: Array) -> Array:
    return jnp.where(value_lost, jnp.nan, value)


@_mask.defjvp
def _mask_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # A product, unlike a `where`, is NaN in reverse mode too.
    return _mask(*primals), tangents[0] * jnp.where(primals[1], jnp.nan, 1.0)
