"""The normal form at a Hopf point: its criticality, and the shape of the first cycles.

With `J q = iω q`, `p J = iω p`, `p q = 1`, and B and C the field's second and third derivatives,

    c₁ = p [C(q, q, q̄) + 2 B(q, h₁₁) + B(q̄, h₂₀)] / 2,

where `h₁₁ = -J⁻¹ B(q, q̄)` and `h₂₀ = (2iω - J)⁻¹ B(q, q)` (Kuznetsov, *Elements of Applied
Bifurcation Theory*, chapter 5). The point is supercritical if the real part of c₁ is negative.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from smst_jax.branches.results import CRITICALITIES, Event
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import frozen
from smst_jax.system import Model

#: For each of three complex vectors, whether its imaginary part is meant.
_PARTS = np.array(list(itertools.product([False, True], repeat=3)))


class NormalForm(NamedTuple):
    frequency: float
    #: The cycles are `z + a Re(mode exp(iωt))`, up to a relative error of about `a`.
    mode: np.ndarray
    #: A position in `results.CRITICALITIES`.
    criticality: int


def normal_form(rest: Any) -> NormalForm:
    """At an equilibrium whose pair of eigenvalues nearest to the imaginary axis lies on it."""
    jacobian, z = np.asarray(rest._jacobian), np.asarray(rest.z)
    rates, right = np.linalg.eig(jacobian)
    k = _critical_pair(rates)
    frequency, q, p = rates[k].imag, right[:, k], np.linalg.pinv(right, rcond=1e-30)[k]

    def forms(*vectors: np.ndarray) -> list[np.ndarray]:
        parts = np.where(_PARTS[..., None], np.imag(vectors), np.real(vectors))
        second, third = map(np.asarray, _derivatives(rest._model, z, parts))
        factors = 1j ** _PARTS.sum(axis=1)
        return [factors[::2] @ second[::2], factors @ third]

    (square, cubic), mixed = forms(q, q, q.conj()), forms(q, q.conj(), q)[0]
    h11 = -np.linalg.lstsq(jacobian, mixed, rcond=1e-30)[0]
    h20 = np.linalg.solve(2j * frequency * np.eye(len(z)) - jacobian, square)
    terms = p * np.array([cubic, 2 * forms(q, h11, q)[0], forms(q.conj(), h20, q)[0]]) / 2
    c1, size = terms.sum(), np.abs(terms).sum()
    kind = "supercritical" if c1.real < 0 else "subcritical"
    criticality = CRITICALITIES.index(kind if abs(c1.real) > 1e-10 * size else "degenerate")
    nonlinear = max(np.abs(p * square).sum(), np.abs(p * mixed).sum(), (frequency * size) ** 0.5)
    amplitude = frequency / nonlinear if nonlinear > 0 else 1 + np.abs(z).max()
    return NormalForm(frequency, amplitude * q, criticality)


def described(event: Event) -> Event:
    """A Hopf event with its frequency and its criticality."""
    form = normal_form(frozen(event.solution))
    frequency = event.frequency if np.any(frozen(event.frequency)) else form.frequency
    return dataclasses.replace(event, frequency=frequency, _criticality=np.int64(form.criticality))


def _critical_pair(rates: np.ndarray) -> int:
    """The eigenvalue with a positive imaginary part that is nearest to that axis in angle."""
    return int(np.argmin(np.where(rates.imag > 0, np.abs(rates.real / (rates + 1e-300)), np.inf)))


@jax.jit
def _derivatives(model: Model, z: Array, triples: Array) -> tuple[Array, Array]:
    def along(u: Array, v: Array, w: Array) -> tuple[Array, Array]:
        def second(z: Array) -> Array:
            return jax.jvp(lambda z: jax.jvp(model.field, (z,), (u,))[1], (z,), (v,))[1]

        return jax.jvp(second, (z,), (w,))

    return jax.vmap(along)(triples[:, 0], triples[:, 1], triples[:, 2])
