"""The one way to report a failure. It is data, so it passes through `jit` and `vmap`."""

import contextlib
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core import display
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import frozen, is_traced, pytree, static
from smst_jax.core.tables import Tabular


class SolveError(RuntimeError):
    """A solver found no answer that it can vouch for. The message has the cause and a remedy."""


@pytree
class Named:
    """Values that a message prints as `v = 0.1, w = 0.2`."""

    values: Array
    names: tuple[str, ...] = static()

    def __format__(self, spec: str) -> str:
        pairs = zip(self.names, np.atleast_1d(self.values), strict=True)
        return ", ".join(f"{name} = {value:{spec or '.4g'}}" for name, value in pairs)


@pytree
class _Choice:
    """One of some finished messages."""

    index: Any
    texts: tuple[str, ...] = static()

    def __format__(self, spec: str) -> str:
        return self.texts[int(self.index)]


@pytree
class _Checks:
    happened: Array
    figures: dict[str, Any]
    messages: tuple[str, ...] = static()


@pytree
class Reason:
    """Things that can go wrong, in order of precedence, with the figures for their messages.

    `str(reason)` is the message of the first that happened, or "". After `vmap`, `reason[i]` is
    that of member i. `first + second` checks both.
    """

    groups: tuple[_Checks, ...]

    @classmethod
    def of(cls, checks: Sequence[tuple[Any, str]], **figures: Any) -> Self:
        """From pairs of a condition and a message, which is a format string over `figures`."""
        happened = jnp.stack([jnp.asarray(condition, dtype=bool) for condition, _ in checks])
        return cls((_Checks(happened, frozen(figures), tuple(text for _, text in checks)),))

    @classmethod
    def of_texts(cls, texts: tuple[str, ...], index: np.ndarray) -> Self:
        """From finished messages, of which each member has `texts[index]`; "" is a success."""
        happened: Any = np.array([bool(text) for text in texts], bool)[index[..., None]]
        return cls((_Checks(happened, {"text": _Choice(index, texts)}, ("{text}",)),))

    def __add__(self, other: "Reason") -> "Reason":
        return Reason(self.groups + other.groups)

    @property
    def failed(self) -> Array:
        library: Any = jnp if is_traced(self) else np
        return library.concatenate([group.happened for group in self.groups], axis=-1).any(axis=-1)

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
        known = jax.tree.map(np.asarray, frozen(self))
        texts = np.full(np.shape(known.failed), "", dtype=object)
        for member in map(tuple, np.argwhere(known.failed)):
            texts[member] = jax.tree.map(lambda leaf, at=member: leaf[at], known)._first_message()
        return texts[()]

    def _first_message(self) -> str:
        group = next(group for group in self.groups if group.happened.any())
        return group.messages[int(np.argmax(group.happened))].format(**group.figures)

    def check(self) -> None:
        if is_traced(self):
            raise RuntimeError(
                "check() cannot raise under jit or vmap. Return the result, and check it outside."
            )
        failed = np.asarray(frozen(self).failed)
        if failed.ndim == 0 and failed:
            raise SolveError(self.text())
        if failed.any():
            first = np.argwhere(failed)[0]
            raise SolveError(
                f"{failed.sum()} of the {failed.size} members of the batch failed. "
                f"Member {', '.join(map(str, first))}: {self[tuple(first)]}"
            )

    def raise_if_known(self, throw: bool) -> None:
        """Raise now where values are concrete. Under `jit` and `vmap`, NaN tells instead."""
        if throw and not is_traced(self):
            self.check()
        elif throw:
            self.report()

    def report(self) -> None:
        """Hand a traced failure to whoever is `watching`."""
        seen = _WATCHER.get()
        if seen is not None and all(group.happened.ndim == 1 for group in self.groups):
            seen.append(frozen(self))


_WATCHER: ContextVar[list[Reason] | None] = ContextVar("watcher", default=None)


@contextlib.contextmanager
def watching() -> Iterator[list[Reason]]:
    """Collect the traced failures that would raise with concrete values. Some may belong to an
    inner `jit`, `vmap` or loop, which they must not leave."""
    seen: list[Reason] = []
    token = _WATCHER.set(seen)
    try:
        yield seen
    finally:
        _WATCHER.reset(token)


@pytree
class Result(Tabular):
    """What every solver's result can say about its success."""

    _reason: Reason

    @property
    def success(self) -> Array:
        """Whether the solve met its tolerance; an array of flags after `vmap`."""
        return ~frozen(self._reason).failed

    @property
    def reason(self) -> Any:
        """Why the solve failed, or "". After `vmap`, an array of such strings.

        Inside `jit` or `vmap` it is an object that can be returned, then printed or indexed.
        """
        return self._reason if is_traced(self._reason) else self._reason.text()

    def check(self) -> Self:
        """Raise `SolveError` if the solve, or any member of its batch, failed."""
        self._reason.check()
        return self

    def _facts(self) -> dict[str, str]:
        """The rows of the summary of one successful result, but for its parameters and error."""
        return {}

    def _repr_html_(self) -> str | None:
        if is_traced(self):
            return None
        this, failed = frozen(self), ~np.asarray(self.success)
        facts = {"variables": ", ".join(this.names)} if hasattr(this, "names") else {}
        if failed.ndim:
            facts["batch"] = f"shape {failed.shape}, {failed.sum()} failed"
        elif (params := getattr(this, "params", None)) is not None:
            facts["parameters"] = display.assignments(params)
        if failed.any():
            facts["first failure" if failed.ndim else "failed"] = np.ravel(this.reason)[
                failed.argmax()
            ]
        elif not failed.ndim:
            facts |= this._facts()
        if hasattr(this, "error") and not failed.all():
            facts["error"] = f"{np.max(np.asarray(this.error)[~failed]):.1e}"
        return display.card(type(self).__name__, facts)


T = TypeVar("T")


def spoil(tree: T, failed: Array, *, values: Any = True) -> T:
    """Where `failed`, make the derivatives NaN, and the values too if `values` is true."""
    return jax.tree.map(lambda leaf: _spoil(leaf, failed, failed & values), tree)


@jax.custom_jvp
def _spoil(value: Array, derivative_lost: Array, value_lost: Array) -> Array:
    return jnp.where(value_lost, jnp.nan, value)


@_spoil.defjvp
def _spoil_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # A product, unlike a `where`, is NaN in reverse mode too.
    return _spoil(*primals), tangents[0] * jnp.where(primals[1], jnp.nan, 1.0)


def literal(text: object) -> str:
    """Text, such as a user's name for a variable, made safe to put in a message."""
    return str(text).replace("{", "{{").replace("}", "}}")
