"""The Radau IIA methods: L-stable collocation of order 2s - 1 with s stages (Hairer and Wanner,
*Solving Ordinary Differential Equations II*, section IV.5)."""

import functools
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from smst_jax.core.pytree import library_for
from smst_jax.numerics.polynomials import differentiation


@functools.cache
def radau_nodes(stages: int) -> np.ndarray:
    """The zeros of `Pₛ(2x - 1) - Pₛ₋₁(2x - 1)`. The last is 1."""
    zeros = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    return np.append((zeros[:-1] + 1) / 2, 1.0)


@functools.cache
def radau_matrix(stages: int) -> np.ndarray:
    """The matrix `a` of the stage equations `zᵢ = z₀ + h Σⱼ aᵢⱼ F(zⱼ)`."""
    return np.linalg.inv(differentiation(np.append(0.0, radau_nodes(stages)))[1:, 1:])


def stage_matrix(jacobians: Any) -> Any:
    """`δᵢⱼ I - aᵢⱼ h Jⱼ`, the Jacobian of the stage equations, from `h J` at each stage."""
    *batch, stages, size, _ = jacobians.shape
    blocks = radau_matrix(stages)[:, None, :, None] * jacobians.swapaxes(-3, -2)[..., None, :, :, :]
    return np.eye(stages * size) - blocks.reshape(*batch, stages * size, stages * size)


def radau_transition(jacobians: Any) -> Any:
    """The matrix of a step of `u' = J(t) u`, from `h J` at each stage, in numpy or in JAX. It damps
    a fast decay of any rate, but less than it should."""
    *batch, stages, size, _ = jacobians.shape
    starts = np.tile(np.eye(size), (*batch, stages, 1))
    return library_for(jacobians).linalg.solve(stage_matrix(jacobians), starts)[..., -size:, :]
