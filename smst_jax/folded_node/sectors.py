"""The sectors into which the secondary canards cut the funnel (Brøns, Krupa and Wechselberger,
*Mixed mode oscillations due to the generalized canard phenomenon*, 2006)."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from smst_jax.collocation import measures
from smst_jax.collocation.trajectory import Trajectory, curve_of, sampled
from smst_jax.core.failure import SolveError
from smst_jax.system import Plane

#: They are compared at this height, or just inside the boundary line. Nearer, the trajectories
#: begin to turn; farther, an orbit has had less time to reach the slow manifold.
_HEIGHT, _INSIDE = -3.0, 0.9


class Heights(NamedTuple):
    """A state's signed distance from the fold, in the strong canard's times τ."""

    node: np.ndarray
    normal: np.ndarray

    @classmethod
    def of(cls, strong: Trajectory, node: Any, gradient: Any) -> Self:
        """From the gradient of the critical eigenvalue, which grows like `t / τ²`."""
        (t, z), unscaled = sampled(strong, 400), cls(np.asarray(node), np.asarray(gradient))
        growth = np.gradient(unscaled(z), t)[np.abs(unscaled(z)).argmin()]
        return unscaled._replace(normal=unscaled.normal / np.sqrt(growth))

    def __call__(self, z: Any) -> np.ndarray:
        return (np.asarray(z) - self.node) @ self.normal


def sectors(
    orbit: Trajectory,
    heights: Heights,
    canards: Sequence[Trajectory],
    along: np.ndarray,
    is_whole: bool,
) -> tuple[int, ...]:
    """`along` is a coordinate on the fold. If the canards are not `is_whole`, the sectors beyond
    the last are unknown."""
    if orbit.names != canards[0].names or orbit.t[-1] < orbit.t[0]:
        raise ValueError(
            f"The orbit must run forward, with the variables {', '.join(canards[0].names)} in this "
            "order. Compute it with the system of the canards."
        )
    strong = sampled(canards[0], 400)[1]
    level = max(_HEIGHT, _INSIDE * heights(strong[0])) + heights.normal @ heights.node
    plane = Plane(heights.normal, level, np.ones(()))  # type: ignore[arg-type]
    # The weak canard lies behind the strong one on its way along the fold.
    back = -along * np.sign(np.gradient(strong @ along)[np.abs(heights(strong)).argmin()])

    def positions(trajectory: Trajectory) -> np.ndarray:
        return np.asarray(measures.crossings(curve_of(trajectory), plane)[1]) @ back

    found = np.searchsorted([positions(canard)[0] for canard in canards], positions(orbit))
    if not is_whole and (found == len(canards)).any():
        raise SolveError(
            f"The orbit enters beyond the last of the {len(canards) - 1} secondary canards, and "
            "theory predicts more. Find those with a larger count, if rounding allows."
        )
    return tuple(found.tolist())
