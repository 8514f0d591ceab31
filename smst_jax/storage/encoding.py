"""A result as a JSON description and named arrays."""

import contextlib
import dataclasses
import math
import re
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from smst_jax.branches.results import Branch
from smst_jax.core.failure import Reason, SolveError
from smst_jax.core.inputs import refuse_masked
from smst_jax.core.parameters import Parameters
from smst_jax.core.tracing import Absent, Traced
from smst_jax.orbits.cycles import PeriodicOrbit
from smst_jax.storage import foreign, kinds
from smst_jax.storage.archive import DTYPE_KINDS
from smst_jax.system.piecewise import Piecewise


class Encoder:
    """`encode` gives a value's description, and adds its arrays to `arrays`."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self._completes = True

    def encode(self, value: Any, where: str, *, in_params: bool = False) -> Any:
        """`where` names the value's arrays. Among parameters, what is not data is left out."""

        def part(name: Any, child: Any) -> Any:
            inside = in_params or name == "params"
            return self.encode(child, f"{where}.{name}".lstrip("."), in_params=inside)

        if isinstance(value, np.ndarray | np.number | np.bool_ | jax.Array):
            if (node := self._array(value, where)) is not None:
                return node
        elif value is None or isinstance(value, bool | int | str):
            return value
        elif isinstance(value, float):
            return value if math.isfinite(value) else {"type": "float", "value": str(value)}
        elif isinstance(value, complex):
            return {"type": "complex", "value": repr(value)}
        elif isinstance(value, Traced | Piecewise | Absent):
            return {"type": "function", "size": value.size}
        elif isinstance(value, Reason):
            return {"type": "reason", **self._texts(value.text(), where)}
        elif isinstance(value, Parameters):
            tree = self.encode(value.unpack(), where, in_params=True)
            return {"type": "parameters", "value": tree}
        elif type(value) in kinds.NAMES:
            outside, fields = self._completes, kinds.fields_of(type(value))
            whole = _completed(value) if outside else value
            # Whoever spared a branch the cost of its multipliers does not want it here.
            if isinstance(value, Branch) and (value.unstable_dimension < 0).all():
                self._completes = False
            saved = {name: part(name, getattr(whole, field.name)) for name, field in fields.items()}
            self._completes = outside
            return {"type": kinds.NAMES[type(value)], "fields": saved}
        elif type(value) in (list, tuple):
            items = [part(at, child) for at, child in enumerate(value)]
            return items if type(value) is list else {"type": "tuple", "items": items}
        elif isinstance(value, Mapping) and not isinstance(value, OrderedDict):
            pairs = [[self.encode(key, where), part(key, child)] for key, child in value.items()]
            return {"type": "dict", "items": pairs}
        elif isinstance(value, foreign.Unsaved):
            return {"type": "unsaved", "name": value.name}
        elif type(value).__module__.startswith("smst_jax."):
            return self._left_out(value, where, in_params and not jax.tree.leaves(value))
        elif (children := foreign.children(value)) is not None:
            pairs = [[name, part(name, child)] for name, child in children.items()]
            return {"type": "record", "name": type(value).__name__, "items": pairs}
        return self._left_out(value, where, in_params)

    def _left_out(self, value: Any, where: str, allowed: bool) -> Any:
        if not allowed:
            raise TypeError(
                f"Cannot save a {type(value).__name__}{f' (at {where})' if where else ''}. Files "
                "hold results, arrays, numbers and strings, but no code: keep a model in a script."
            )
        return {"type": "unsaved", "name": getattr(value, "__name__", type(value).__name__)}

    def _array(self, value: Any, where: str) -> Any:
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return None
        refuse_masked(value, f"The array {where}".strip())
        array = np.asarray(value)
        if array.dtype == object and all(isinstance(text, str) for text in array.flat):
            return {"type": "texts", **self._texts(array, where)}
        if array.dtype.kind not in DTYPE_KINDS:
            return None
        form = "numpy" if isinstance(value, np.ndarray) else "scalar"
        form = "jax" if isinstance(value, jax.Array) else form
        return {"type": "array", "name": self._add(array, where), "as": form}

    def _texts(self, texts: Any, where: str) -> dict[str, Any]:
        """A string, or an array of them as its distinct strings and an array of positions."""
        if isinstance(texts, str):
            return {"text": texts}
        position = {text: at for at, text in enumerate(dict.fromkeys(texts.flat))}
        index = np.array([position[text] for text in texts.flat], int).reshape(texts.shape)
        return {"texts": list(position), "index": self._add(index, where)}

    def _add(self, array: np.ndarray, where: str) -> str:
        name = re.sub(r"[^A-Za-z0-9_.-]", "_", where)[:200] or "result"
        if name in self.arrays:
            name = f"{name}~{len(self.arrays)}"
        self.arrays[name] = array
        return name


def _completed(value: Any) -> Any:
    """The value with all that it would otherwise compute from its model on request."""
    if isinstance(value, PeriodicOrbit):
        # Past the limit on their cost, the orbit has no multipliers to keep.
        with contextlib.suppress(SolveError):
            if not isinstance(value.problem.model.rates, Absent):
                return dataclasses.replace(value, _log_multipliers=value.log_multipliers)
    return value
