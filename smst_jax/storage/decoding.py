"""A result from its JSON description and its arrays. Only the classes in `KINDS` are built."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array
from smst_jax.core.parameters import Parameters
from smst_jax.core.tracing import Absent
from smst_jax.storage import foreign, kinds
from smst_jax.storage.archive import LoadError


class Decoder:
    def __init__(self, read: Callable[[str], np.ndarray], like: Mapping[str, Any]) -> None:
        self._read, self._like = read, like
        self._used: set[str] = set()
        self._stand_ins = 0
        self._may_be_params = True

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "float":
                return float(node["value"])
            case "complex":
                return complex(node["value"])
            case "tuple":
                return tuple(map(self.decode, node["items"]))
            case "dict":
                return dict(self._entry(*pair) for pair in node["items"])
            case "array":
                array = self._array(node["name"])
                if node["as"] == "jax":
                    return jax.device_put(array)
                return array[()] if node["as"] == "scalar" else array
            case "texts":
                texts, index = self._texts(node)
                return np.array(texts, dtype=object)[index.ravel()].reshape(index.shape)
            case "reason":
                return Reason.of_texts(*self._texts(node))
            case "function":
                return Absent(int(node["size"]))
            case "parameters":
                return _parameters(self._part(node["value"], is_params=True))
            case "unsaved":
                self._stand_ins += 1
                return foreign.Unsaved(str(node["name"]))
            case "record":
                self._stand_ins += 1
                fields = {name: self.decode(child) for name, child in node["items"]}
                return foreign.record(node["name"], fields)
            case kind:
                return self._instance(kind, node)

    def _part(self, node: Any, *, is_params: bool) -> Any:
        """`like` is for parameters alone: a fit's standard errors have the same keys."""
        outside, self._may_be_params = self._may_be_params, is_params
        value = self.decode(node)
        self._may_be_params = outside
        return value

    def _array(self, name: str) -> np.ndarray:
        # Otherwise a small file could fill the memory with copies of one array.
        if name in self._used:
            raise ValueError(f"the array {name} is used twice")
        self._used.add(name)
        return self._read(name)

    def _texts(self, node: Any) -> tuple[tuple[str, ...], np.ndarray]:
        if "text" in node:
            return (str(node["text"]),), np.zeros((), int)
        return tuple(map(str, node["texts"])), self._array(node["index"])

    def _entry(self, key_node: Any, node: Any) -> tuple[Any, Any]:
        before = self._stand_ins
        key, value = self.decode(key_node), self.decode(node)
        if self._may_be_params and self._stand_ins > before and key in self._like:
            if (value := foreign.rebuilt(value, self._like[key])) is None:
                raise LoadError(
                    f"like[{key!r}] has another number of leaves than the saved parameter. Give "
                    "parameters of the form that was saved, or leave out like."
                )
            self._stand_ins = before
        return key, value

    def _instance(self, kind: str, node: Any) -> Any:
        if kind not in kinds.KINDS:
            raise LoadError(
                f"it holds a {kind!r}, which this smst-jax does not know. Upgrade smst-jax."
            )
        values, saved = {}, node["fields"]
        for name, field in kinds.fields_of(kinds.KINDS[kind]).items():
            if name in saved:
                values[field.name] = value = self._part(saved[name], is_params=name == "params")
                if field.type is Array and isinstance(value, str | list | dict):
                    raise TypeError(f"the {name} of a {kind} is no array")
            elif not kinds.has_default(field):
                if not kinds.allows_none(field):
                    raise KeyError(f"the {name} of a {kind}")
                values[field.name] = None
        return kinds.KINDS[kind](**values)


def _parameters(tree: Any) -> Parameters:
    """Unlike `Parameters.of`, it takes the NaN that a failed solve leaves in a free parameter."""
    leaves, structure = jax.tree.flatten(tree)
    is_number = [isinstance(leaf, np.ndarray | np.number | jax.Array) for leaf in leaves]
    numbers = tuple(leaf if kept else None for leaf, kept in zip(leaves, is_number, strict=True))
    others = tuple(None if kept else leaf for leaf, kept in zip(leaves, is_number, strict=True))
    return Parameters(numbers, others, structure)
