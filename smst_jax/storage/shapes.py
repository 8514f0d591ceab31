"""The shapes that the arrays of a loaded result must have, so that they fit each other."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from smst_jax.core.result import reason_of
from smst_jax.storage import kinds

_CURVE = {"t": "n", "z": "n d", "values": "n-1 m d", "error": "", "newton_steps": ""}
_MANIFOLD = _CURVE | {"ambiguity": "", "unstable_dimension": ""}
_POINT = {"z": "d", "error": ""}

#: By kind and field, the last axes of each array. Those before them belong to a batch, and are the
#: same for all. A letter is one length throughout a result, and d is the number of variables.
#: Dots lead into parts, and `*` to each item of a tuple, in which only d is shared.
SHAPES: dict[str, dict[str, str]] = {
    "trajectory": _CURVE,
    "slow_flow": _CURVE,
    "slow_manifold": _MANIFOLD | {"problem.start": "d", "problem.goal.plane.normal": "d"},
    "slow_surface": _MANIFOLD | {"stopped": ""},
    "equilibrium": _POINT | {"jacobian": "d d", "held_jacobian": "d d"},
    "periodic_orbit": _CURVE | {"period": "", "log_multipliers": "k"},
    "forced_orbit": _CURVE
    | {"period": "", "log_multipliers": "k", "phases": "p", "states": "p-1 m e"},
    "homoclinic_orbit": _CURVE | {"equilibrium": "d"},
    "heteroclinic_orbit": _CURVE | {"source": "d", "target": "d"},
    "phase_response": _CURVE | {"period": ""},
    "critical_manifold": {"folds": "f d", "hopf_points": "h d"}
    | {"folds.*": "n d", "hopf_points.*": "n d", "sheets.*.z": "n d"},
    "fast_fold": _POINT,
    "fast_hopf": _POINT | {"frequency": ""},
    "folded_singularity": _POINT | {"eigenvalues": "2", "ratio": ""},
    "canards": {"points": "n d", "normal": "d", "predicted": "", "error": "", "ambiguity": ""},
    "maximal_canard": _CURVE | {"ambiguity": ""},
    "funnel": {"fold": "n d", "node.error": "", "strong_canard.error": ""},
    "canard_setting": {"node": "d", "rows": "k 2 3 d", "targets": "k", "units": "d"},
    "fibres": {"t": "", "z": "d", "stable": "d s", "unstable": "d u", "error": ""},
    "expansion": {"t": "n", "logs": "n d-1", "error": ""},
    "family": {"t": "n", "z": "n d", "side": "n u", "trajectories.t": "n m"}
    | {"goal.plane.normal": "d"},
    "intersection": _POINT | {"t": "2", "unstable.t": "m", "stable.t": "n", "sides.*": "n"},
    "return_map": {"start": "n d", "end": "n d", "t": "n", "spikes": "n", "error": ""}
    | {"jumps": "m d", "jump_spikes": "m 2"},
    "bracketing": {"z": "d", "distance": "", "unstable": "", "stable": "", "distances": "n"},
    "branch": {"unstable_dimension": "n", "points.*.error": "", "events.*.value": ""},
    "event": {"value": "", "error": "", "solution.error": ""},
    "dissection": {"saddle_pieces": "n 2"},
    "fit": {"history": "n", "correlation": "k k"},
    "trace_fit": {"history": "n", "correlation": "k k", "t": "s", "shift": ""},
    "plane": {"normal": "n", "value": "", "direction": ""},
    "goal": {"duration": "", "plane.value": ""},
    "two_point": {"ends": "2"},
    "sheet": {"z": "n d", "triangles": "m 3"},
    "launch": {"sign": "", "distance": "", "size": ""},
    "along": {"t": "n", "values": "n-1 m d", "error": ""},
    "cycle_setting": {"departure.state": "d", "departure.axis": "d"},
    "model": {"laws.found": "k d"},
    "forced_setting": {"model.forcing_period": "", "model.pieces.count": ""},
    "laws": {"found": "k n", "decay": "", "states": "r n", "weights": "r w"},
    "pieces": {"fractions": "n-1", "switches": "n-1", "levels": "n-1", "modes": "n k", "count": ""},
    "departure": {"state": "n", "axis": "n", "toward": "m", "distance": ""},
    "connection_setting": {"head": "d", "gauge": "d", "divide": ""},
    "heteroclinic_setting": {"head": "d", "gauge": "d"},
}


def check(kind: str, result: Any, size: int | None) -> dict[str, int]:
    """The length for each letter. `size` is the number of variables, if the result has names."""
    known = {} if size is None else {"d": size}
    lengths, batch = dict(known), None
    for path, axes in SHAPES.get(kind, {}).items():
        for array in _found(result, path.split(".")):
            if isinstance(array, tuple) and f"{path}.*" in SHAPES[kind]:
                continue
            shape, words = np.shape(array), axes.split()
            leading = shape[: max(0, len(shape) - len(words))]
            batch = leading if batch is None else batch
            own = dict(known) if "*" in path else lengths
            pairs = zip(words, shape[len(leading) :], strict=False)
            fits = len(shape) >= len(words) and all(_fits(*pair, own) for pair in pairs)
            if not (kinds.is_numeric(array) and fits and leading == batch):
                raise ValueError(
                    f"the {path} of a {kind} has the shape {shape}, which does not fit"
                )
    if batch is not None and hasattr(result, "_reason"):
        outcomes = np.shape(reason_of(result).failed)
        # One reason serves the fibres at all times.
        if outcomes != (batch[: len(outcomes)] if kind == "fibres" else batch):
            raise ValueError(f"a {kind} has reasons of shape {outcomes} for a batch of {batch}")
    return lengths


def _fits(word: str, length: int, lengths: dict[str, int]) -> bool:
    if word.isdigit():
        return length == int(word)
    letter, _, less = word.partition("-")
    return lengths.setdefault(letter, length + int(less or 0)) == length + int(less or 0)


def _found(item: Any, path: list[str]) -> Iterator[Any]:
    """What lies at the end of a path, if it leads anywhere."""
    if item is None:
        return
    if not path:
        yield item
    elif path[0] == "*":
        for part in item if isinstance(item, tuple) else ():
            yield from _found(part, path[1:])
    elif type(item) in kinds.NAMES and (field := kinds.fields_of(type(item)).get(path[0])):
        yield from _found(getattr(item, field.name), path[1:])
