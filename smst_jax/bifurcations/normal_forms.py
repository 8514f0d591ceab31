"""The coefficients of the normal forms, as Kuznetsov's *Elements of Applied Bifurcation Theory*
defines them in chapters 5 and 8."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smst_jax.bifurcations.centre_manifold import CentreManifold, Mode, null_vector, typical_rate
from smst_jax.bifurcations.derivatives import Derivatives
from smst_jax.bifurcations.kinds import KINDS
from smst_jax.core.pytree import library_for, stop_gradient
from smst_jax.orbits.equilibria import held_jacobian

#: The kinds of events that have coefficients.
WITH_NORMAL_FORM = ("hopf", *(name for name, kind in KINDS.items() if kind.modes))
#: A Jordan block feels the square of a shift, which must be above rounding.
_JORDAN_SHIFT = 1e-6


def manifold_at(point: Any, modes: Sequence[Mode], order: int = 3) -> CentreManifold:
    model = point.problem.model
    return CentreManifold(model, point.z, held_jacobian(point), modes, Derivatives.of(model, order))


def modes_of(kind: str, frequencies: Sequence[Any]) -> list[Mode]:
    kinds = KINDS[kind].modes or (kind,)
    return [Mode(x, frequencies[at] if x == "hopf" else 0.0) for at, x in enumerate(kinds)]


def coefficients(kind: str, point: Any, frequencies: Sequence[Any]) -> dict[str, Any]:
    """At an equilibrium of this kind."""
    if kind == "bogdanov_takens":
        return dict(zip("ab", jordan_block(point)[1:], strict=True))
    g = manifold_at(point, modes_of(kind, frequencies), 5 if kind == "bautin" else 3).g
    if kind == "cusp":
        return {"c": g(3).real}
    if kind in ("hopf", "bautin"):
        powers: dict[str, Any] = {"l1": (2, 1)} | ({"l2": (3, 2)} if kind == "bautin" else {})
        return {name: g(*power).real / frequencies[0] for name, power in powers.items()}
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "zero_hopf":
            b, c, d = (g(*power).real for power in ((0, 0, 2), (1, 1, 0), (1, 0, 1)))
            cubic = g(2, 1, 0).real / c - 1.5 * g(0, 0, 3).real / b + g(1, 1, 1).real / (2 * c)
            e = g(1, 0, 2).real + d * cubic - g(2, 1, 0).real * b / c
            return {"s": library_for(b).sign(b * c), "theta": d / b, "e": e}
        powers = {
            "p11": (2, 1, 0, 0),
            "p12": (1, 0, 1, 1),
            "p21": (1, 1, 1, 0),
            "p22": (0, 0, 2, 1),
        }
        p = {name: g(*power).real for name, power in powers.items()}
        return p | {"theta": p["p12"] / p["p22"], "delta": p["p21"] / p["p11"]}


def jordan_block(point: Any) -> tuple[Any, Any, Any]:
    """At a Bogdanov-Takens point: the unit eigenvector, and a and b in `w'' = a w² + b w w'`."""
    model, xp = point.problem.model, library_for(point)
    jacobian, forms = xp.asarray(held_jacobian(point)), Derivatives.of(model, 3)
    fixed = stop_gradient(jacobian)
    right, left = (null_vector(x, _JORDAN_SHIFT * typical_rate(fixed)) for x in (fixed, fixed.T))
    bordered = xp.vstack([xp.column_stack([jacobian, left]), xp.append(right, 0.0)])
    inverse = xp.linalg.inv(bordered)
    q0, p1 = inverse[:-1, -1] / xp.linalg.norm(inverse[:-1, -1]), inverse[-1, :-1]
    q1 = inverse[:-1, :-1] @ q0
    q1, p1 = q1 - (q1 @ q0) * q0, p1 / (p1 @ q1)
    p0 = p1 @ inverse[:-1, :-1]
    p0 = p0 - (p0 @ q1) * p1
    square, mixed = (forms(model.params, point.z, [q0, x]).real for x in (q0, q1))
    return q0, p1 @ square / 2, p0 @ square + p1 @ mixed
