"""The singular strong canard of a folded node, and the funnel between it and the fold (Desroches
and others, *Mixed-mode oscillations with multiple time scales*, SIAM Review 54, 2012)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.trajectory import Trajectory, sampled
from smst_jax.core import display
from smst_jax.core.failure import NO_FAILURE, Reason, SolveError
from smst_jax.core.inputs import Array, ArrayLike, as_positive
from smst_jax.core.pytree import is_staged, pytree, stop_gradient
from smst_jax.core.result import Result, summary_of
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.critical.fields import Parts, desingularised, slow_field
from smst_jax.critical.points import FoldedSingularity, fast_fold, folded_singularity
from smst_jax.folded_node.geometry import NodeGeometry, geometry_of, rates_and_jacobians
from smst_jax.ivp.integrate import integrate
from smst_jax.ivp.run import DEFAULT_TOL
from smst_jax.numerics.roots import find_root
from smst_jax.system import Model, Section, SlowFast, System, as_state

#: The slow flow is 0/0 at the node. The canard starts at the first of these times before it from
#: which on, for a few, the flow is its tangent to within the last number.
_TIMES, _FEW, _TANGENT = np.geomspace(1e-18, 1e6, 49), 3, 1e-6
#: The fold is given at so many points, and so much farther than the weak canard's tangent goes.
_FOLD_POINTS, _FOLD_LENGTH = 41, 1.2
#: The slow flow is followed for so many weak times, so many times over, until it is this much
#: nearer to the node. Any nearer, and rounding would decide on which side of the fold it is.
_WEAK_TIMES, _MAX_RUNS, _ARRIVED = 4.0, 20, 1e-5


@pytree
class Funnel(Result):
    """The part of the attracting sheet whose slow flow ends in a folded node, at eps = 0.

    Attributes:
        node: The folded node.
        strong_canard: One edge: the slow flow along the strong eigenvector, backward from the node.
        fold: The other edge, as rows of states from the node on.
    """

    node: FoldedSingularity
    strong_canard: Trajectory
    fold: np.ndarray

    def contains(self, state: ArrayLike) -> bool:
        """Whether the slow flow reaches the node, and no other point of the fold, from the point
        of the critical manifold that is near this state and has its slow variables."""
        assert self.node.problem is not None
        model, node = stop_gradient((self.node.problem.model, self.node))
        z, error = _on_sheet(model, stop_gradient(as_state(state, model.names, "state")))
        if not np.isfinite(error):
            raise SolveError("The critical manifold was not found near this state. Give a nearer.")
        weak, edge = float(node.eigenvalues[0].real), stop_gradient(self.strong_canard.z)[-1]
        flow = System(lambda t, z, p: desingularised(model, z) / -weak, names=model.names)
        sheet, units = _unstable_dimensions(model, edge[None])[0], np.abs(edge - node.z)
        for _ in range(_MAX_RUNS):
            run = integrate(flow, {}, z, duration=_WEAK_TIMES, throw=False)
            if not run.success or (_unstable_dimensions(model, run.z) != sheet).any():
                return False
            z, units = run.z[-1], np.maximum(units, np.abs(run.z - node.z).max(axis=0))
            if (np.abs(z - node.z) <= _ARRIVED * units + DEFAULT_TOL * np.abs(node.z)).all():
                return True
        return False

    def to_dict(self) -> Columns:
        """A row for each point of the two edges: `edge`, and the variables."""
        canard = sampled(self.strong_canard, 200)[1]
        edges = np.repeat(["strong canard", "fold"], [len(canard), len(self.fold)])
        return table((), {"edge": edges}, by_name(np.vstack([canard, self.fold]), self.node.names))

    def _summary(self) -> str:
        return f"of the {summary_of(self.node)}"

    def _facts(self) -> dict[str, str]:
        start = display.state(self.strong_canard.z[-1], self.node.names)
        return {"folded singularity": summary_of(self.node), "strong canard": f"back to {start}"}


def funnel(
    system: SlowFast,
    params: Mapping[str, Any],
    node: FoldedSingularity | ArrayLike,
    *,
    until: Section | None = None,
    duration: ArrayLike = None,
    tol: float = DEFAULT_TOL,
) -> Funnel:
    """The singular strong canard of a folded node, differentiable in `params`, and its funnel.

    Args:
        system: The slow-fast system, with two slow variables.
        params: Its parameters.
        node: A folded node, or a state near one.
        until: The section up to which the canard is followed back, such as that of the returns.
        duration: In place of `until`, the slow time for which it is.
        tol: The bound on the canard's `error`, as in `integrate`.
    """
    point = folded_singularity(system, params, node)
    if is_staged(point):
        raise TypeError("funnel is a search, and cannot run under jit or vmap.")
    fixed = stop_gradient(dict(params))
    if isinstance(near := geometry_of(Model.of(system, fixed), stop_gradient(point)), Reason):
        raise SolveError(near.text())
    rates = np.asarray(slow_field(system, fixed, near.z - np.outer(_TIMES, near.velocity)))
    with np.errstate(all="ignore"):
        misses = np.nan_to_num(np.abs(rates @ near.gradient / near.growth - 1), nan=np.inf)
    misses = np.lib.stride_tricks.sliding_window_view(misses, _FEW).max(axis=1)
    time = _TIMES[np.argmin(np.maximum(misses, _TANGENT)) + _FEW - 1]
    flow = System(lambda t, z, p: slow_field(system, p, z), names=system.names)
    goal: dict[str, Any] = {"until": until, "backward": True}
    if duration is not None:
        goal = {"until": until, "duration": time - as_positive(duration, "duration")}
    canard = integrate(flow, params, point.z - time * near.velocity, t0=-time, tol=tol, **goal)
    end = np.asarray(stop_gradient(canard.z))[-1]
    folds = (_fold(system, fixed, near, end, name) for name in system.slow_names)
    return Funnel(NO_FAILURE, point, canard, max(folds, key=len))


def _fold(system: SlowFast, params: Any, near: NodeGeometry, end: Any, vary: str) -> np.ndarray:
    """Its points on the weak canard's side, for as long as they can be solved for."""
    weak, strong = (x / (near.gradient @ x) for x in (near.weak, near.velocity))
    step = _FOLD_LENGTH * near.gradient @ (end - near.z) * (weak - strong) / (_FOLD_POINTS - 1)
    points = [near.z - step, near.z]
    while len(points) <= _FOLD_POINTS:
        found = fast_fold(system, params, 2 * points[-1] - points[-2], vary=vary, throw=False)
        if not found.success:
            break
        points.append(np.asarray(found.z))
    return np.array(points[1:])


@shared_jit
def _on_sheet(model: Model, z: Array) -> tuple[Array, Array]:
    x, y = jnp.split(z, [model.fast_count])
    root = find_root(lambda x: Parts.of(model, jnp.append(x, y)).fast, x)
    return jnp.append(root.value, y), root.error


def _unstable_dimensions(model: Model, states: Any) -> np.ndarray:
    jacobians = np.asarray(rates_and_jacobians(model, states)[1])
    fast = slice(model.fast_count)
    return (np.linalg.eigvals(jacobians[:, fast, fast]).real > 0).sum(axis=1)
