"""A result from its JSON description and its arrays. Only the classes in `KINDS` are built."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np

from smst_jax.core.failure import Reason
from smst_jax.core.files import LoadError
from smst_jax.core.parameters import Parameters
from smst_jax.core.tracing import Absent
from smst_jax.storage import checks, foreign, kinds


class Decoder:
    def __init__(self, read: Callable[[str], np.ndarray], like: Mapping[str, Any]) -> None:
        self._read, self._like = read, like
        self._used: set[str] = set()
        self._passed_over: set[str] = set()
        self._stand_ins = 0
        self._may_be_params = True

    def whole(self, node: Any, members: Collection[str]) -> Any:
        """The file's result, which must account for all of its arrays."""
        result = self.decode(node)
        if unused := set(members) - self._used - self._passed_over:
            raise ValueError(f"nothing refers to the array {min(unused)}")
        return result

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "float":
                return float(_of_type(node["value"], str))
            case "complex":
                return complex(_of_type(node["value"], str))
            case "tuple":
                return tuple(map(self.decode, _of_type(node["items"], list)))
            case "dict":
                return _distinct([self._entry(*pair) for pair in _pairs(node)])
            case "array":
                array = self._array(node["name"])
                is_number = array.ndim == 0 and kinds.is_numeric(array)
                if node["as"] not in ("jax", "numpy", "scalar" if is_number else "numpy"):
                    raise ValueError(f"{node['name']} cannot be read as {node['as']!r}")
                if node["as"] == "jax":
                    return jax.device_put(array)
                return array[()] if node["as"] == "scalar" else array
            case "texts":
                texts, index = self._texts(node)
                return np.array(texts, dtype=object)[index.ravel()].reshape(index.shape)
            case "reason":
                return Reason.of_texts(*self._texts(node))
            case "function":
                return Absent(_of_type(node["size"], int))
            case "parameters":
                return _parameters(self._part(node["value"], is_params=True))
            case "unsaved":
                self._stand_ins += 1
                return foreign.Unsaved(_of_type(node["name"], str))
            case "record":
                self._stand_ins += 1
                fields = _distinct([(name, self.decode(child)) for name, child in _pairs(node)])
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
            return (_of_type(node["text"], str),), np.zeros((), int)
        texts = tuple(_of_type(text, str) for text in _of_type(node["texts"], list))
        if not kinds.are_indices(index := self._array(node["index"]), len(texts)):
            raise ValueError(f"{node['index']} points outside its texts")
        return texts, index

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
        values, saved = {}, _of_type(node["fields"], dict)
        fields = kinds.fields_of(kinds.KINDS[kind])
        for name in saved.keys() - fields.keys():
            self._pass_over(saved[name])
        for name, field in fields.items():
            if name in saved:
                values[field.name] = self._part(saved[name], is_params=name == "params")
            elif field.default is field.default_factory is dataclasses.MISSING:
                if not kinds.allows_none(field):
                    raise KeyError(f"the {name} of a {kind}")
                values[field.name] = None
        result = kinds.KINDS[kind](**values)
        checks.check(kind, result)
        return kinds.upgraded(result)

    def _pass_over(self, node: Any) -> None:
        """A field from a later release, whose arrays are not read."""
        if isinstance(node, dict):
            self._passed_over.add(str(node.get("name", node.get("index"))))
            node = list(node.values())
        for part in node if isinstance(node, list) else ():
            self._pass_over(part)


def _of_type(value: Any, cls: type) -> Any:
    if type(value) is not cls:
        raise TypeError(f"a {type(value).__name__} stands in place of a {cls.__name__}")
    return value


def _pairs(node: Any) -> list[Any]:
    return [_of_type(pair, list) for pair in _of_type(node["items"], list)]


def _distinct(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise ValueError("a key stands twice")
    return entries


def _parameters(tree: Any) -> Parameters:
    """Unlike `Parameters.of`, it takes the NaN that a failed solve leaves in a free parameter."""
    leaves, structure = jax.tree.flatten(tree)
    is_number = [isinstance(leaf, np.ndarray | np.number | jax.Array) for leaf in leaves]
    numbers = tuple(leaf if kept else None for leaf, kept in zip(leaves, is_number, strict=True))
    others = tuple(None if kept else leaf for leaf, kept in zip(leaves, is_number, strict=True))
    return Parameters(numbers, others, structure)
