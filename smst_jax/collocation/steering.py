"""Further unknowns and equations that steer Newton's corrections, and leave its roots alone.

**Sliding.** When a parameter changes, the spikes of an orbit move in time. On a fixed mesh that is
a huge change, and Newton's method fails once it exceeds a spike's width. So the logarithms of the
intervals' widths are unknowns too. Of the many corrections that then solve the linearised
equations, we take the one that minimises

    Σ |correction at a mesh point|² + STIFFNESS Σ (change of a log width)².

The root is still an exact collocation solution, on a mesh that has moved.

**Border.** A problem with a free number to spare has a curve of roots. Corrections are then kept
normal to a given row, as in pseudo-arclength continuation. The product with that row is carried
along the mesh as a running sum: on a canard, the direction of the curve is exponentially small at
both ends, where a boundary condition would not see it.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.equations import Blocks, Equations
from smst_jax.collocation.linear import Extension
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, static

STIFFNESS = 0.01
_RIPPLE = 0.02
#: Units count squared, so a drifting variable has a thousandth of the others' weight.
_DRIFT = 30.0


@pytree
class Border:
    """A row: weights on the mesh points' states, on the log widths and on the free numbers."""

    points: Array
    stretches: Array
    free: Array
    #: Jacobians that Newton's method may factorise. With 0, the guess is only examined.
    max_steps: Array
    #: The orbit is closed and has no phase condition: its first point slides like the others.
    is_closed: bool = static(default=False)


def stretched(equations: Equations, logarithms: Array) -> Equations:
    return dataclasses.replace(equations, widths=equations.widths * jnp.exp(logarithms))


def orbit_units(points: Any, scale: Any) -> Any:
    """Each variable's extent on an orbit. One that only ripples must not steer the mesh, so it
    gets a share of what the widest has, relative to their scales."""
    library: Any = np if isinstance(points, np.ndarray) else jnp
    extents = library.ptp(points, axis=0) / scale
    return scale * library.maximum(extents, _RIPPLE * extents.max() + 1e-14)


def drift_units(values: Array) -> Array:
    """For the guess of a closed orbit: units in which a variable that drifts and does not come back
    hardly counts, and 0 for the others. The orbit may lie far off in such a variable."""
    gap = jnp.abs(values[-1, -1] - values[0, 0])
    return jnp.where(2 * gap > jnp.ptp(values, axis=(0, 1)), _DRIFT * gap, 0.0)


def extension(
    equations: Equations,
    blocks: Blocks,
    scale: Array,
    is_vanishing: Array,
    slides: bool,
    border: Border | None,
) -> Extension | None:
    """The extras at a mesh point are the change of the log width before it, then the sum."""
    if not slides and border is None:
        return None
    size, count = equations.dimension, len(blocks.free)
    extras = {"stretch": int(slides), "sum": int(border is not None)}
    widths = {f"left_{name}": width for name, width in extras.items()}
    widths |= {"left": size, "free": count, **extras, "right": size}

    def row(shape: tuple[int, ...], **parts: Any) -> Array:
        columns = [jnp.broadcast_to(parts.get(k, 0.0), (*shape, n)) for k, n in widths.items() if n]
        return jnp.concatenate(columns, axis=-1)

    each, rows, end_rows = equations.widths.shape, [], []
    if slides:
        changes = blocks.stages - blocks.stages[:, :1]
        units = orbit_units(blocks.stages[:, 0], scale[:size])
        units = jnp.where(is_vanishing, _DRIFT * scale[:size], units)
        if equations.problem.has_pace:
            units = jnp.maximum(units, drift_units(blocks.stages))
        pull = (equations.slopes[..., None] * changes).sum(axis=1) * scale[:size] / units**2
        ratio = (equations.widths / jnp.roll(equations.widths, 1))[:, None]
        gauge = row(each, left_stretch=STIFFNESS * ratio, left=pull, stretch=-STIFFNESS)
        rows.append(gauge / jnp.abs(gauge).max(axis=1, keepdims=True))
        # The widths do the work of an orbit's pace. An orbit without one has a loose end.
        held = {"free": np.eye(count)[0]} if equations.problem.has_pace else {"stretch": 1.0}
        end_rows.append(row((), **held))
    if border is not None:
        if border.is_closed:
            end_rows.append(row((), left_stretch=1.0, stretch=-1.0))
        parts = border.points * scale[:size], border.stretches[:, None], border.free * scale[size:]
        largest = jnp.abs(jnp.concatenate([part.ravel() for part in parts])).max()
        points, stretches, free = (part / largest for part in parts)
        rows.append(row(each, left_sum=1.0, left=points[:-1], stretch=stretches, sum=-1.0))
        end_rows += [row((), left_sum=1.0), row((), free=free, sum=1.0, right=points[-1])]
    by_extra = blocks.rates[..., None] * np.array([1.0] * slides + [0.0] * extras["sum"])
    return Extension(by_extra, jnp.stack(rows, axis=1), jnp.stack(end_rows))
