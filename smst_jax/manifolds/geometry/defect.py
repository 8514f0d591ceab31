"""Whether a step along the critical manifold has passed over something narrow.

A step has four equally spaced nodes on the manifold. The field and one derivative of it are sampled
densely along the cubic through them, which costs far less than Newton's method or eigenvalues do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.manifolds.geometry.box import Box, Terrain, in_chunks
from smst_jax.system import Model

#: The greatest distance between samples, as a share of the box: five in a feature 1e-4 wide.
SPACING = 2e-5
NODES = np.linspace(0, 1, 4)
#: A rate's defect may be this share of the changes that cancel in it along the step.
_DEFECT = 1e-2
#: A defect below this distance is rounding, or the tail of a vanishing variable.
_NEGLIGIBLE = 1e-10
#: The derivative may depart from a polynomial by this share, as at the knots of a table.
_ROUGHNESS = 0.1
#: A smaller departure is rounding. A larger one can matter to an eigenvalue that is near the axis.
_SMOOTH = 1e-9
_BLOCK, _DEGREE = 128, 6

_TO_POWERS = np.linalg.inv(np.vander(NODES))
_FIT = np.linalg.pinv(np.vander((2 * np.arange(_BLOCK) + 1) / _BLOCK - 1, _DEGREE + 1))


class Defect(NamedTuple):
    #: Above 1, the step is too long: for the rates, and for their derivative.
    excess: np.ndarray
    roughness: np.ndarray
    #: The fraction of the step at which the field is least like a polynomial; NaN if it is smooth.
    roughest: np.ndarray


def cubic_weights(fractions: np.ndarray) -> np.ndarray:
    """For each fraction of a step, the weights of the four nodes in the cubic through them."""
    return np.vander(fractions, len(NODES)) @ _TO_POWERS


def measure_defect(terrain: Terrain, nodes: np.ndarray, slopes: np.ndarray) -> Defect:
    """`slopes` holds the magnitudes of the Jacobian's entries on each step."""
    count = terrain.model.fast_count
    spans = np.ptp(nodes, axis=1) + _NEGLIGIBLE / _DEFECT
    # No rational weights, so that changes in two columns do not cancel.
    direction = np.pad(1 + np.sin(np.arange(count)) / 2, (0, terrain.dimension))
    scales = np.zeros((len(nodes), 2, nodes.shape[2]))
    scales[:, 0, :count] = np.einsum("kij,kj->ki", slopes, spans)
    scales[:, 1, :count] = slopes @ direction
    inputs = np.concatenate([_TO_POWERS @ nodes, scales], axis=1)
    defect, roughness, place = in_chunks(_scan, terrain, inputs, direction).T
    roughest = np.where(roughness > _SMOOTH, place, np.nan)
    return Defect(defect / _DEFECT, roughness / _ROUGHNESS, roughest)


@jax.jit
def _scan(model: Model, box: Box, inputs: Array, used: Array, direction: Array) -> Array:
    """For each step: the largest scaled defect, the largest roughness, and the place of that."""
    count = model.fast_count

    def sample(u: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda u: model.field(box.states(u))[:count], (u,), (direction,))

    def one(at: Array, table: Array) -> Array:
        powers, scales = inputs[at, : len(NODES)], inputs[at, len(NODES) :, :count] + 1e-300
        blocks = 1 + (jnp.abs(powers[:-1].sum(axis=0)).max() / (SPACING * _BLOCK)).astype(int)

        def block(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # Each block spans the step, so the first gives the polynomial for all.
            t = (np.arange(_BLOCK) + (0.5 + number / blocks) % 1) / _BLOCK
            rates, derivatives = jax.vmap(sample)(jnp.polyval(powers, t[:, None]))
            defects, derivatives = jnp.abs(rates) / scales[0], derivatives / scales[1]
            fit = jnp.where(number == 0, _FIT @ jnp.nan_to_num(derivatives), carry[0])
            rough = jnp.abs(derivatives - jnp.polyval(fit, 2 * t[:, None] - 1))
            # A fit errs most at its ends, wherever the cause lies.
            rough *= 2 * jnp.sqrt(t * (1 - t))[:, None]
            # The cubic may leave the field's domain where the curve does not, so NaN only
            # marks the place at which the walk is to look.
            is_finite = jnp.isfinite(defects + rough).all(axis=1)
            defect = jnp.where(is_finite, defects.max(axis=1), 0.0).max()
            rough = jnp.where(is_finite.all(), rough.max(axis=1), ~is_finite * _ROUGHNESS / 2)
            worst = carry[1]
            place = jnp.where(rough.max() > worst[1], t[rough.argmax()], worst[2])
            return fit, jnp.append(jnp.maximum(worst[:2], jnp.stack([defect, rough.max()])), place)

        start = jnp.zeros((_DEGREE + 1, count)), jnp.zeros(3)
        return table.at[at].set(jax.lax.fori_loop(0, blocks, block, start)[1])

    return jax.lax.fori_loop(0, used, one, jnp.zeros((len(inputs), 3)))
