"""The whole bifurcation diagram, in one call."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from smst_jax.analyses.diagram_result import Diagram, state_of
from smst_jax.analyses.line import Line
from smst_jax.analyses.plane import Plane
from smst_jax.analyses.survey import MAX_BRANCHES, Survey, TooManyBranches, junctions
from smst_jax.branches.continuation import MAX_STEPS
from smst_jax.branches.results import Branch, without_values
from smst_jax.core.inputs import ArrayLike, as_count, as_ranges, check_flags, index_of
from smst_jax.core.progress import progress_bar
from smst_jax.core.pytree import has_tracer, is_staged
from smst_jax.system import Model, System, as_state
from smst_jax.system.conservation import holding_totals
from smst_jax.system.systems import check_system

MAX_DOUBLINGS = 8


def diagram(
    system: System,
    params: Mapping[str, Any],
    start: ArrayLike,
    *,
    over: Mapping[str, Any],
    bounds: Mapping[str, Any] | None = None,
    doublings: int = 2,
    resume: Diagram | None = None,
    max_steps: int = 1000,
    progress: bool | None = None,
) -> Diagram:
    """The bifurcation diagram in one parameter or two.

    In one, it follows the equilibria both ways, switches at branch points, starts cycles at Hopf
    points and doublings, and looks for other attractors by simulation. In two, it follows the
    curves of the bifurcations on several lines across the box, and those that leave their points of
    codimension two. A failure or Ctrl-C keeps all that was found, and warns.

    Args:
        system: An autonomous system.
        params: Its parameters.
        start: A rough state.
        over: `(low, high)` for one or two parameters, by name.
        bounds: `(low, high)` for any variables, by name: where to look for branches that do not
            touch the first. Branches are followed beyond it.
        doublings: How many times in a row to start the cycles of twice the period.
        resume: An earlier diagram of the same call, saved or not. Its branches are kept, and what
            was unfinished goes on.
        max_steps: The most steps in each direction of a branch.
        progress: Whether to show a progress bar; by default after a few seconds.
    """
    check_flags(progress=progress)
    check_system(system)
    state = as_state(start, system.names, "start")
    if is_staged() or has_tracer((state, params, over)):
        raise TypeError("diagram is a Python loop, and cannot run under jit, vmap or grad.")
    ranges, limits = as_ranges(over, "over"), as_ranges({} if bounds is None else bounds, "bounds")
    for name in limits:
        index_of(name, system.names)
    counts = (
        as_count(doublings, "doublings", 0, MAX_DOUBLINGS),
        as_count(max_steps, "max_steps", 1, MAX_STEPS),
    )
    if not isinstance(resume, Diagram | None):
        raise TypeError(f"resume must be an earlier diagram, not {type(resume).__name__}.")
    model = holding_totals(functools.partial(Model.of, system), params, state, None)
    _check_over(model, ranges)
    notes = []
    with progress_bar(progress, "diagram", unit=" branches") as bar:
        survey = Survey(system, model, np.asarray(state), ranges, limits, *counts, bar)
        try:
            if resume is not None:
                _take_over(survey, resume)
            if len(ranges) == 1:
                Line(survey, next(iter(ranges)), {}, cycles=True).explore([])
            else:
                Plane(survey).explore()
        except KeyboardInterrupt:
            notes.append("Interrupted. Pass this diagram as resume= to go on.")
        except TooManyBranches:
            notes.append(f"It stopped at the limit of {MAX_BRANCHES} branches. Use smaller ranges.")
    if not (survey.lines or survey.failures or notes):
        notes.append("No equilibrium or cycle was found. Give another start, or bounds.")
    result = _assembled(survey, notes)
    if not result.success:
        count, first = len(result.unfinished), result.unfinished[0]
        message = f"The diagram has {count} entries in .unfinished. The first: {first}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def _check_over(model: Model, ranges: dict[str, tuple[float, float]]) -> None:
    if len(ranges) not in (1, 2):
        raise ValueError(f"over must name one parameter or two, not {len(ranges)}.")
    params = model.params.unpack()
    for name, (low, _) in ranges.items():
        if getattr(params.get(name), "shape", None) != ():
            raise ValueError(
                f"over names {name!r}, which is none of the numbers in {list(params)}."
            )
        if name == "eps" and model.has_eps and low <= 0:
            raise ValueError(f"eps must stay positive, but over starts at {low:g}.")


def _take_over(survey: Survey, earlier: Diagram) -> None:
    """An interrupted branch is followed anew, since it may lack its whole second direction."""
    params, lines = state_of(earlier)
    old, new = (jax.tree.leaves(x) for x in (params, survey.model.params.unpack()))
    is_same = len(old) == len(new) and all(
        np.array_equal(a, b) for a, b in zip(old, new, strict=True) if hasattr(b, "dtype")
    )
    has_names = all(line.names == survey.model.names for line, _ in lines)
    if not (is_same and has_names and list(earlier.over.items()) == list(survey.over.items())):
        raise ValueError(
            "resume has other variables, params or over than this call. Give the same."
        )
    curves = [(curve, None) for curve in earlier.branches if len(earlier.over) == 2]
    kept: list[tuple[Branch, Any]] = [x for x in (*lines, *curves) if x[0].ending != "interrupted"]
    for branch, depth in kept:
        survey.keep(branch, depth)
    for branch, depth in (x for x in kept if x[0].ending == "step_limit"):
        if survey.follow(branch, branch.name, depth) is not None:
            survey.lines[:] = [x for x in survey.lines if x[0] is not branch]
            survey.curves[:] = [x for x in survey.curves if x is not branch]


def _assembled(survey: Survey, notes: list[str]) -> Diagram:
    is_plane = len(survey.over) == 2
    lines = tuple((without_values(line), depth) for line, depth in survey.lines)
    branches = tuple(map(without_values, survey.curves)) if is_plane else tuple(x for x, _ in lines)
    found = [x for branch in branches for x in branch.events if not is_plane]
    found += [x for branch in branches for x in junctions(branch)]
    events = survey.same.once(filter(survey.holds, found))
    events.sort(key=lambda event: [float(event.params[name]) for name in survey.over])
    unfinished = (*notes, *survey.unfinished())
    return Diagram(
        branches, tuple(events), unfinished, survey.over, survey.model.params.unpack(), lines
    )
