"""The one derivative rule: the implicit function theorem on the collocation equations.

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
from smst_jax.collocation.problem import Problem
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import frozen


def attach(problem: Problem, solution: Solution) -> tuple[Curve, Array]:
    """The solution's core and its free numbers, as differentiable functions of `problem`."""
    if solution.attached is not None:
        return solution.attached
    _, values, free = _root(problem, frozen(solution))
    core = solution.layout.core
    return Curve(solution.attempt.curve.mesh[core.start : core.stop + 1], values[core]), free


@jax.custom_jvp
def _root(problem: Problem, solution: Solution) -> tuple[Array, Array, Array]:
    last = solution.attempt
    return last.unknowns, last.curve.values, last.free


def _root_jvp(primals: tuple[Problem, Solution], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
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
        return _balanced(dataclasses.replace(equations, problem=changed), u)

    _, linear = jax.linearize(residual_at, unknowns, {at: leaves[at] for at in changes})
    fixed = frozen(equations)
    factors = factorise(fixed, fixed.blocks(frozen(unknowns)), solution.attempt.scale)

    def correct(change: Array, _: None) -> tuple[Array, None]:
        return change - jax.lax.custom_linear_solve(
            lambda step: jax.jvp(lambda u: _balanced(equations, u), (unknowns,), (step,))[1],
            linear(change, changes),
            solve=lambda _, rhs: factors.solve(rhs),
            transpose_solve=lambda _, rhs: jax.vjp(factors.solve, rhs)[1](rhs)[0],
        ), None

    # One solve loses the square of the fast rates' spread in accuracy. A second wins it back, as
    # Newton's further steps do for the values.
    change, _ = jax.lax.scan(correct, jnp.zeros_like(unknowns), length=2)
    stages, free = layout.unpack(change, size)
    return outputs, (change, dense_values(layout, equations.widths, stages), free)


def _balanced(equations: Equations, unknowns: Array) -> Array:
    """The residual, with the same value but the derivatives of its balanced form."""
    residual, balance = equations.residual(unknowns), equations.problem.balance()
    if balance is None:
        return residual
    layout = equations.layout
    factors = jnp.append(jnp.tile(balance[0], layout.total * layout.stages), balance[1])
    return residual * (factors / frozen(factors))


_root.defjvp(_root_jvp, symbolic_zeros=True)
