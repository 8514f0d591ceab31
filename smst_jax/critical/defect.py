"""Whether a step along the critical manifold has passed over something narrow.

A step has four equally spaced nodes on the manifold. The field and one derivative of it are sampled
densely along the cubic through them, which costs far less than Newton's method or eigenvalues do.
"""

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.core.sharing import shared_jit
from smst_jax.critical.domain import SearchDomain, in_chunks
from smst_jax.numerics.scales import TINY

#: The greatest distance between samples: five in a feature 1e-4 of the box wide.
_SPACING = 2e-5
NODES = np.linspace(0, 1, 4)
#: A rate's defect may be this fraction of the changes that cancel in it along the step.
_DEFECT = 1e-2
#: A defect below this distance is rounding, or the tail of a vanishing variable.
_NEGLIGIBLE = 1e-10
#: The derivative may depart from a polynomial by this fraction, as at the knots of a table.
_ROUGHNESS = 0.1
#: A smaller departure is rounding. A larger one can matter to an eigenvalue that is near the axis.
_SMOOTH = 1e-9
_BLOCK, _DEGREE = 128, 6

_TO_POWERS = np.linalg.inv(np.vander(NODES))
_FIT = np.linalg.pinv(np.vander((2 * np.arange(_BLOCK) + 1) / _BLOCK - 1, _DEGREE + 1))


def measure_defect(
    domain: SearchDomain, nodes: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For steps on which `slopes` bounds the Jacobian's entries: the defect (the fast rates on the
    cubic) and the roughness (their derivative's departure from a polynomial), each over what is
    allowed; and the fraction of the step at which it is roughest, or NaN if it is smooth."""
    count = domain.model.fast_count
    spans = np.ptp(nodes, axis=1) + _NEGLIGIBLE / _DEFECT
    # The derivative's direction has irrational ratios, so that changes in two columns never cancel.
    direction = np.pad(1 + np.sin(np.arange(count)) / 2, (0, domain.dimension))
    scales = np.zeros((len(nodes), 2, nodes.shape[2]))
    scales[:, 0, :count] = np.einsum("kij,kj->ki", slopes, spans)
    scales[:, 1, :count] = slopes @ direction
    inputs = np.concatenate([_TO_POWERS @ nodes, scales], axis=1)
    defect, roughness, place = in_chunks(_scan, domain, inputs, direction).T
    return defect / _DEFECT, roughness / _ROUGHNESS, np.where(roughness > _SMOOTH, place, np.nan)


@shared_jit
def _scan(domain: SearchDomain, inputs: Array, used: Array, direction: Array) -> Array:
    """For each step: the largest scaled defect, the largest roughness, and the place of that."""
    count = domain.model.fast_count

    def sample(u: Array) -> tuple[Array, Array]:
        return jax.jvp(domain.fast_rates, (u,), (direction,))

    def one(at: Array, table: Array) -> Array:
        powers, scales = inputs[at, : len(NODES)], inputs[at, len(NODES) :, :count] + TINY
        blocks = 1 + (jnp.abs(powers[:-1].sum(axis=0)).max() / (_SPACING * _BLOCK)).astype(int)

        def block(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # The blocks interleave, so the first gives the least-squares polynomial for all.
            t = (np.arange(_BLOCK) + (0.5 + number / blocks) % 1) / _BLOCK
            rates, derivatives = jax.vmap(sample)(jnp.polyval(powers, t[:, None]))
            defects, derivatives = jnp.abs(rates) / scales[0], derivatives / scales[1]
            fit = jnp.where(number == 0, _FIT @ jnp.nan_to_num(derivatives), carry[0])
            rough = jnp.abs(derivatives - jnp.polyval(fit, 2 * t[:, None] - 1))
            # A fit errs most at its ends, wherever the cause lies. This weight evens that out.
            rough *= 2 * jnp.sqrt(t * (1 - t))[:, None]
            # The cubic may leave the field's domain where the curve does not, so NaN only
            # marks the place at which the eigenvalues are to be checked.
            is_finite = jnp.isfinite(defects + rough).all(axis=1)
            defect = jnp.where(is_finite, defects.max(axis=1), 0.0).max()
            rough = jnp.where(is_finite.all(), rough.max(axis=1), ~is_finite * _ROUGHNESS / 2)
            worst = carry[1]
            place = jnp.where(rough.max() > worst[1], t[rough.argmax()], worst[2])
            return fit, jnp.append(jnp.maximum(worst[:2], jnp.stack([defect, rough.max()])), place)

        start = jnp.zeros((_DEGREE + 1, count)), jnp.zeros(3)
        return table.at[at].set(jax.lax.fori_loop(0, blocks, block, start)[1])

    return jax.lax.fori_loop(0, used, one, jnp.zeros((len(inputs), 3)))
