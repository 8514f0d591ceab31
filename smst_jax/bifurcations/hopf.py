"""The normal form at a Hopf point: its criticality, and the shape of the first cycles.

With `J q = iω q`, `p J = iω p`, `p q = 1`, and B and C the field's second and third derivatives,

    c₁ = p [C(q, q, q̄) + 2 B(q, h₁₁) + B(q̄, h₂₀)] / 2,

where `h₁₁ = -J⁻¹ B(q, q̄)` and `h₂₀ = (2iω - J)⁻¹ B(q, q)` (Kuznetsov, *Elements of Applied
Bifurcation Theory*, chapter 5). The first Lyapunov coefficient is `Re c₁ / ω`, and the point is
supercritical if that is negative. It is degenerate if the terms of c₁ cancel to the default `tol`,
or if another pair has the same frequency, as in a symmetric model: one number cannot decide then.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from smst_jax.bifurcations.centre_manifold import Mode
from smst_jax.bifurcations.event import CRITICALITIES, Event
from smst_jax.bifurcations.normal_forms import manifold_at
from smst_jax.collocation.options import DEFAULT_TOL
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.dense import solve_keeping_zeros
from smst_jax.orbits.equilibria import held_jacobian
from smst_jax.system import Model

#: The Jacobian is shifted by this fraction of the frequency, so that it is never singular.
_SHIFT = 1e-13
#: An eigenvalue within this fraction of the frequency of another, or of the axis, is on it.
_SAME = 1e-8


class NormalForm(NamedTuple):
    """On the centre manifold, `z + 2 Re(w q) + |w|² h₁₁ + Re(w² h₂₀)`, with `w' = iωw + c₁ w |w|²`.
    q is so long that the terms are alike at `|w| = 1`."""

    frequency: float
    q: np.ndarray
    p: np.ndarray
    h11: np.ndarray
    h20: np.ndarray
    c1: complex
    #: A position in `CRITICALITIES`.
    criticality: int


def normal_form(point: Any, frequency: float) -> NormalForm:
    """At an equilibrium with a pair of eigenvalues at about ±i `frequency`."""
    manifold = manifold_at(point, [Mode("hopf", frequency)])
    rate, q, p = manifold.rates[0], manifold.q[0], manifold.p[0]
    c1, size = manifold.g(2, 1), np.abs(p * manifold.terms(2, 1)).sum()
    kind = "supercritical" if c1.real < 0 else "subcritical"
    rates = np.linalg.eigvals(np.asarray(held_jacobian(point)))
    is_simple = (np.abs(rates - rate) < _SAME * rate.imag).sum() == 1
    is_decided = is_simple and abs(c1.real) > DEFAULT_TOL * size
    criticality = CRITICALITIES.index(kind if is_decided else "degenerate")
    square, mixed = (np.abs(p * manifold.terms(*power)).sum() for power in ((2, 0), (1, 1)))
    nonlinear = max(2 * square, mixed, (rate.imag * size) ** 0.5)
    w = rate.imag / nonlinear if nonlinear > 0 else 1 + np.abs(np.asarray(point.z)).max()
    h11, h20 = manifold.h(1, 1).real, 2 * manifold.h(2, 0)
    return NormalForm(rate.imag, w * q, p / w, w**2 * h11, w**2 * h20, w**2 * c1, criticality)


def unfolding(point: Any, form: NormalForm, name: str) -> tuple[float, np.ndarray, float]:
    """By how much the cycles' parameter, centre and frequency shift, per `|w|²`. The eigenvalue's
    real part makes up for that of c₁."""
    model, z, jacobian = point.problem.model, np.asarray(point.z), np.asarray(held_jacobian(point))
    regular = jacobian - _SHIFT * form.frequency * np.eye(len(z))
    drift = -solve_keeping_zeros(regular, np.asarray(_by_parameter(model, name, z, 0 * z)[0]))
    speed = form.p @ np.asarray(_by_parameter(model, name, z, drift)[1]) @ form.q
    shift = -form.c1.real / speed.real if speed.real else 0.0
    return shift, form.h11 + shift * drift, form.c1.imag + shift * speed.imag


def described(event: Event) -> Event:
    """A Hopf event that has its frequency, with its criticality and its coefficient."""
    form = normal_form(*stop_gradient((event.solution, event.frequency)))
    first = {"l1": np.float64(form.c1.real / form.frequency / np.linalg.norm(form.q) ** 2)}
    return dataclasses.replace(event, _criticality=np.int64(form.criticality), _coefficients=first)


def cycle_dimension(event: Event) -> int | None:
    """The unstable dimension of the smallest cycles at a described Hopf point, if theory has it."""
    rates = np.linalg.eigvals(np.asarray(held_jacobian(event.solution)))
    is_neutral = np.abs(rates.real) < _SAME**0.5 * np.minimum(np.abs(rates), event.frequency)
    if is_neutral.sum() != 2 or event.criticality not in ("subcritical", "supercritical"):
        return None
    return int((rates.real[~is_neutral] > 0).sum()) + (event.criticality == "subcritical")


@shared_jit(statics=["name"])
def _by_parameter(model: Model, name: str, z: Array, drift: Array) -> tuple[Array, Array]:
    """The derivatives of the field and of its Jacobian by a parameter, which moves z by `drift`."""

    def at(z: Array, value: Array) -> tuple[Array, Array]:
        return model.with_values((name,), value).field_and_jacobian(z)

    return jax.jvp(at, (z, model.params.values_of((name,))), (drift, np.ones(1)))[1]
