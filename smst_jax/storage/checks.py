"""Whether a loaded result is whole: the types of its fields, and what they say of each other."""

import functools
import math
import sys
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from smst_jax.analyses.dissection import Dissection
from smst_jax.bifurcations.event import CRITICALITIES, Event, frequencies_of
from smst_jax.bifurcations.kinds import KINDS
from smst_jax.branches.results import CUT_SHORT, Branch
from smst_jax.collocation.trajectory import Trajectory, parameters_of
from smst_jax.core.inputs import Array, as_names
from smst_jax.core.parameters import Parameters
from smst_jax.core.result import Result
from smst_jax.core.tracing import Absent, Traced
from smst_jax.orbits.clock import ClockedModel
from smst_jax.orbits.equilibria import Equilibrium
from smst_jax.storage import kinds, shapes

_STABILITIES = ("attracting", "repelling", "saddle", "nonhyperbolic")
_ENDINGS = (
    *("target", "closed_loop", "hopf", "infinite_period", "period_halving", "bogdanov_takens"),
    *("bautin", "zero_hopf", "double_hopf", "saddle_node_loop", "unbounded", *CUT_SHORT),
)
_PROBLEMS = ("two_point", "sheet_run", "canard_setting")
_hints: Callable[[type], dict[str, Any]] = functools.cache(typing.get_type_hints)


def check(kind: str, result: Any) -> None:
    """Raise if the result would fail later. Its parts have been checked already."""
    hints = _hints(type(result))
    for name, field in kinds.fields_of(type(result)).items():
        if not _is_a(getattr(result, field.name), hints[field.name]):
            wanted = "array" if hints[field.name] in (Array, np.ndarray) else "value of its type"
            raise TypeError(f"the {name} of a {kind} is no {wanted}")
    names = set(_names_in(result))
    if len(names) > 1 or not all(as_names(own, f"the names of a {kind}") for own in names):
        raise ValueError(f"the parts of a {kind} have the variables {sorted(names)}")
    lengths = shapes.check(kind, result, len(names.pop()) if names else None)
    for holds, what in _conditions(kind, result, lengths):
        if not holds:
            raise ValueError(f"a {kind} has a wrong {what}")


def _is_a(value: Any, hint: Any) -> bool:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_is_a(value, part) for part in parts)
    if origin is tuple and isinstance(value, tuple):
        each = parts[:1] * len(value) if parts[-1] is ... else parts
        return len(each) == len(value) and all(map(_is_a, value, each))
    if origin is dict and isinstance(value, dict):
        return all(
            _is_a(x, part) for pair in value.items() for x, part in zip(pair, parts, strict=True)
        )
    if hint in (Array, np.ndarray):
        return kinds.is_numeric(value)
    if hint in (int, bool):  # Users give a direction or a flag as any kind of number.
        is_number = type(value) is bool or (kinds.is_numeric(value) and np.ndim(value) == 0)
        return is_number and (value in (-1, 0, 1) or isinstance(value, int | np.integer))
    cls = Absent if hint is Traced else origin or hint
    return hint is Any or not isinstance(cls, type) or isinstance(value, cls)


def _parts(result: Any) -> Iterator[Any]:
    for field in kinds.fields_of(type(result)).values():
        value = getattr(result, field.name)
        for part in value if type(value) is tuple else [value]:
            # A fit's state is whatever its function made it.
            # A dissection's orbit has the slow variables, which its other parts lack.
            is_whole = isinstance(result, Dissection) and field.name.startswith(("orbit", "folded"))
            if type(part) in kinds.NAMES and field.name != "state" and not is_whole:
                yield part


def _names_in(result: Any) -> Iterator[tuple[str, ...]]:
    """The variables' names, as the result and its parts each give them."""
    if "names" in vars(result):
        yield result.names[: -1 if isinstance(result, ClockedModel) else None]
    for part in _parts(result):
        yield from _names_in(part)


def _conditions(kind: str, x: Any, lengths: dict[str, int]) -> Iterator[tuple[Any, str]]:
    """Pairs of a condition and its subject. Each is looked at only if those before it hold."""
    if isinstance(x, Trajectory):
        yield lengths["m"] >= 2, "number of nodes"
    if kind in ("periodic_orbit", "forced_orbit", "homoclinic_orbit", "heteroclinic_orbit"):
        yield _forms(parameters_of(x)) == _forms(x.problem.model.params), "set of parameters"
    elif isinstance(x, Trajectory):
        yield x.problem is None or kinds.NAMES.get(type(x.problem)) in _PROBLEMS, "problem"
    if "free" in vars(x):
        params = x.model.params if hasattr(x, "model") else x.params
        yield set(x.free) <= set(_forms(params)), "free parameter"
    match kind:
        case "model":
            yield isinstance(x.params.unpack(), Mapping), "set of parameters"
            yield x.rates.size == len(x.names) and 0 <= x.fast_count <= len(x.names), "size"
            yield set(getattr(x.laws, "totals", ())) <= set(x.params.unpack()), "total"
        case "clocked_model":
            yield x.rates.size == len(x.names) - 1 and x.turns > 0, "size"
        case "forced_orbit":
            yield lengths["e"] == len(x.names) + 1, "phase"
        case "laws":
            yield len(x.totals) == len(x.pivots) == lengths["k"], "number of totals"
            yield kinds.are_indices(np.array(x.pivots + x.others), lengths["n"]), "variable"
        case "section":
            yield all(map(kinds.is_numeric, np.ravel(x.value))), "value"
        case "connection_setting" | "heteroclinic_setting":
            yield len(x.free) > 0, "free parameter"
        case "slow_surface":
            yield 0 < x._fast_count < len(x.names), "number of fast variables"
        case "critical_manifold":
            yield isinstance(x.folds, tuple) == isinstance(x.hopf_points, tuple), "form"
            yield x.folds is not None and x.hopf_points is not None, "form"
        case "sheet":
            yield x.stability in _STABILITIES, "stability"
            yield -1 <= x.unstable_dimension <= len(x.names), "unstable dimension"
            yield x.triangles is None or kinds.are_indices(x.triangles, lengths["n"]), "triangle"
        case "canards":
            yield len(x._trajectories) == lengths["n"], "number of trajectories"
        case "funnel":
            yield x.node.problem is not None, "node"
        case "family":
            yield x.kind in ("stable", "unstable"), "kind"
            yield all(kinds.are_indices(n, lengths["n"] + 1) for n in x._shape), "shape"
            yield math.prod(x._shape) == lengths["n"], "shape"
        case "event":
            yield from _of_event(x)
        case "branch":
            yield from _of_branch(x, lengths["n"])
        case "diagram":
            yield len(x.over) in (1, 2) and set(x.over) <= set(x._params), "set of parameters"
            yield all(set(x.over) <= set(one.params) for one in (*x.branches, *x.events)), "part"
        case "time_scales":
            yield np.shape(x.to_dict()["rate"]) == (len(x.names),), "number of rates"
            yield set(x.slow) <= set(x.names), "slow variable"
        case "dissection":
            yield isinstance(x.orbit, Trajectory | Equilibrium), "orbit"
            yield np.ndim(x.saddle_pieces) == 2, "list of pieces"
            yield x.slow_names == x.orbit.names[-len(x.slow_names) :], "slow variable"
            yield all(set(x.slow_names) <= set(y.params) for y in (*x.branches, *x.events)), "part"
        case "fit":
            yield from _of_fit(x, lengths)
        case "trace_fit":
            yield from _of_fit(x, lengths)
            yield isinstance(x.state, Trajectory) and set(x.observed) <= set(x.state.names), "orbit"
            yield {np.shape(y) for y in x.observed.values()} == {np.shape(x.t)}, "number of samples"


def _of_event(event: Event) -> Iterator[tuple[Any, str]]:
    yield isinstance(event.solution, Result), "solution"
    yield event.kind in KINDS, "kind"
    yield {event.name, event._second} <= {None, *_forms(event.solution.params)}, "parameter"
    yield all(map(kinds.is_numeric, (event.value, event.error, *frequencies_of(event)))), "number"
    yield all(map(kinds.is_numeric, (event._coefficients or {}).values())), "coefficient"
    yield kinds.are_indices(event._criticality, len(CRITICALITIES)), "criticality"
    yield np.shape(event.frequency) in ((), np.shape(event.value)), "frequency"
    yield np.shape(event._criticality) in ((), np.shape(event.value)), "criticality"
    yield kinds.are_indices(event.index, sys.maxsize), "index"


def _of_branch(branch: Branch, count: int) -> Iterator[tuple[Any, str]]:
    yield len(branch) == count > 0, "number of points"
    yield all(isinstance(point, Result) for point in branch), "point"
    yield len({(hasattr(point, "t"), hasattr(point, "period")) for point in branch}) == 1, "point"
    first = _forms(branch[0].params)
    yield branch.name in first and all(_forms(x.params) == first for x in branch), "parameter"
    yield all(x.index < count for x in (*branch.events, *branch.codim2, branch.end) if x), "event"
    yield branch.ending in _ENDINGS, "ending"


def _of_fit(fit: Any, lengths: dict[str, int]) -> Iterator[tuple[Any, str]]:
    yield fit.params.keys() >= fit.stderr.keys() >= {*fit.path, *fit.undetermined}, "parameter"
    yield all(map(kinds.is_numeric, jax.tree.leaves(fit.stderr))), "standard error"
    yield all(np.shape(x) == np.shape(fit.history) for x in fit.path.values()), "path"
    yield np.shape(fit.residuals) == np.shape(fit.first_residuals), "number of residuals"
    yield lengths["n"] > 0, "history"
    yield len(fit.labels) == lengths["k"], "number of labels"


def _forms(params: Any) -> dict[Any, Any]:
    """The shape of each parameter, by name."""
    tree = params.unpack() if isinstance(params, Parameters) else params
    pairs = tree.items() if isinstance(tree, Mapping) else ()
    return {name: getattr(value, "shape", ()) for name, value in pairs}
