"""Parameters of the user's own classes. A file holds their numbers, but not their code."""

import collections
import dataclasses
import functools
import keyword
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class Unsaved:
    """What a loaded result holds in place of a parameter that was not data, such as a function."""

    name: str

    def __call__(self, *args: Any, **options: Any) -> Any:
        raise ValueError(
            f"The parameter {self.name} is code, which files do not hold. "
            "Supply it with load(path, like=params)."
        )


def children(node: Any) -> dict[str, Any] | None:
    """The children of a pytree node by name, in order; None for a leaf."""
    is_root = iter([True])
    pairs, _ = jax.tree.flatten_with_path(node, lambda _: not next(is_root, False))
    if pairs and not pairs[0][0]:
        return None
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}


def record(name: str, fields: dict[str, Any]) -> Any:
    """A stand-in with the same leaves in the same order: a named tuple if the names allow."""
    words = [name, *fields]
    if all(w.isidentifier() and not keyword.iskeyword(w) and w[0] != "_" for w in words):
        is_mapping = name in ("OrderedDict", "defaultdict")
        if not is_mapping:
            return _tuple_class(name, tuple(fields))(*fields.values())
    return collections.OrderedDict(fields)


@functools.lru_cache(maxsize=256)
def _tuple_class(name: str, fields: tuple[str, ...]) -> Any:
    """One class for all records of a form, or each would be a new pytree and compile again."""
    return collections.namedtuple(name, fields)


def rebuilt(stand_in: Any, template: Any) -> Any:
    """The saved numbers in the template's classes, with the template's code; None if they differ
    in form."""
    saved, (own, form) = jax.tree.leaves(stand_in), jax.tree.flatten(template)
    if len(saved) != len(own):
        return None
    pairs = zip(saved, own, strict=True)
    return jax.tree.unflatten(
        form, [new if isinstance(old, Unsaved) else old for old, new in pairs]
    )
