"""Derivatives of a solution, by the implicit function theorem on the collocation equations.

If `R(u, θ) = 0`, then `du = -(∂R/∂u)⁻¹ (∂R/∂θ) dθ`, on a mesh that is held fixed. The rule is
linear in `dθ`, so JAX transposes it for reverse mode. It is written in terms of its own result, so
JAX differentiates it again for higher derivatives. Newton's iterations are never differentiated.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from smst_jax.collocation.curve import Curve, dense_values
from smst_jax.collocation.engine import Solution
from smst_jax.collocation.equations import Equations
from smst_jax.collocation.linear import factorise
from smst_jax.collocation.problem import BoundaryValueProblem
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import stop_gradient


def attach(problem: BoundaryValueProblem, solution: Solution) -> tuple[Curve, Array]:
    """The solution's core and its free numbers, as differentiable functions of `problem`."""
    if solution.attached is not None:
        return solution.attached
    _, values, free = _root(problem, stop_gradient(solution))
    core = solution.layout.core
    return Curve(solution.attempt.curve.mesh[core.start : core.stop + 1], values[core]), free


@jax.custom_jvp
def _root(problem: BoundaryValueProblem, solution: Solution) -> tuple[Array, Array, Array]:
    last = solution.attempt
    return last.unknowns, last.curve.values, last.free


def _root_jvp(
    primals: tuple[BoundaryValueProblem, Solution], tangents: tuple[Any, Any]
) -> tuple[Any, Any]:
    problem, solution = primals
    outputs = _root(problem, solution)
    unknowns, layout = outputs[0], solution.layout
    mesh, size = solution.attempt.curve.mesh, solution.attempt.curve.values.shape[-1]
    equations = Equations.of(problem, layout, mesh, size)

    # Only the leaves that vary: zero times an infinite partial derivative would be NaN.
    structure: Any
    leaves, structure = jax.tree.flatten(problem)
    changes = {
        at: change
        for at, change in enumerate(structure.flatten_up_to(tangents[0]))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }

    def residual_at(u: Array, varied: dict[int, Array]) -> Array:
        changed = structure.unflatten(varied.get(at, leaf) for at, leaf in enumerate(leaves))
        return _scaled_residual(dataclasses.replace(equations, problem=changed), u)

    _, linear = jax.linearize(residual_at, unknowns, {at: leaves[at] for at in changes})
    fixed = stop_gradient(equations)
    factors = factorise(fixed, fixed.blocks(stop_gradient(unknowns)), solution.attempt.scale)

    def correct(change: Array, _: None) -> tuple[Array, None]:
        return change - jax.lax.custom_linear_solve(
            lambda step: jax.jvp(lambda u: _scaled_residual(equations, u), (unknowns,), (step,))[1],
            linear(change, changes),
            solve=lambda _, rhs: factors.solve(rhs),
            transpose_solve=lambda _, rhs: jax.vjp(factors.solve, rhs)[1](rhs)[0],
        ), None

    # One solve loses the square of the fast rates' spread in accuracy. A step of iterative
    # refinement recovers it, as Newton's further steps do for the values.
    change, _ = jax.lax.scan(correct, jnp.zeros_like(unknowns), length=2)
    stages, free = layout.unpack(change, size)
    return outputs, (change, dense_values(layout, equations.widths, stages), free)


def _scaled_residual(equations: Equations, unknowns: Array) -> Array:
    """The residual, with the same value but the derivatives of its row-scaled form."""
    residual, scaling = equations.residual(unknowns), equations.problem.row_scaling()
    if scaling is None:
        return residual
    layout = equations.layout
    factors = jnp.append(jnp.tile(scaling[0], layout.total * layout.stages), scaling[1])
    return residual * (factors / stop_gradient(factors))


_root.defjvp(_root_jvp, symbolic_zeros=True)
