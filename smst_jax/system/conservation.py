"""The search for linear conservation laws: vectors that are normal to the field and to its
Jacobian's columns, at states scattered about a start."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from smst_jax.core.inputs import Array, ArrayLike, known, require_known
from smst_jax.core.pytree import is_staged, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.dense import matvec
from smst_jax.numerics.scales import or_one
from smst_jax.system.laws import Laws, columns
from smst_jax.system.model import Model
from smst_jax.system.systems import System, as_state, total_name

#: Each batch of states has this spread in the logarithms of their sizes, and maybe either sign.
_BATCH, _SPREADS = 4, ((0.1, False), (0.5, False), (1, False), (3, False), (1, True), (3, True))
#: A singular value this small may be a law's, and an entry of a law this small is zero.
_SINGULAR, _ZERO = 1e-11, 1e-9
#: A law holds if what is left of each sum is below this fraction of its terms.
_HOLDS = 1e-12
#: Smaller entries have lost digits to underflow.
_UNDERFLOW = 1e-250
#: Keeps κ from being one of the model's own eigenvalues.
_IRRATIONAL = 1.3247179572


def conservation_laws(
    system: System, params: Mapping[str, Any], start: ArrayLike
) -> dict[str, dict[str, float]]:
    """The linear totals that the field conserves, each with the weights of its variables.

    `equilibrium` and `periodic_orbit` hold them at the values of their guess, and add them to the
    result's `params` under these names. Give one in `params` to set it, or vary it in
    `continuation`.

    Args:
        system: An autonomous system.
        params: Its parameters.
        start: A typical state, about which the field is sampled.
    """
    model = stop_gradient(Model.of(system, params))
    state = require_known(as_state(start, model.names, "start"), "conservation_laws")
    if is_staged(model):
        raise TypeError("conservation_laws needs concrete values. Call it outside jit and vmap.")
    if (laws := _search(model, state)) is None:
        return {}
    rows = (zip(model.names, row.tolist(), strict=True) for row in np.asarray(laws.found))
    weights = ({name: weight for name, weight in row if weight} for row in rows)
    return dict(zip(laws.totals, weights, strict=True))


def holding_totals(build: Any, params: Mapping[str, Any], z: Array, earlier: Model | None) -> Any:
    """`build(params)`, a model, with its conserved totals held: at their values in `params`, else
    at those of the state `z`. An `earlier` model's laws are kept if they still hold."""
    model = build(params)
    laws = _laws_of(*stop_gradient((model, z, earlier)))
    totals = () if laws is None else laws.totals
    for key in {total_name(name) for name in model.names} & set(params) - set(totals):
        raise ValueError(
            f"params has {key!r}, but the system conserves {', '.join(totals) or 'no total'} at "
            "these parameters. Leave that key out."
        )
    if laws is None:
        return model
    values = dict(zip(totals, _totals(laws, model, z), strict=True))
    return dataclasses.replace(build(values | dict(params)), laws=laws)


@shared_jit
def _totals(laws: Laws, model: Model, z: Array) -> list[Array]:
    return list(matvec(laws.matrix(model), z))


@shared_jit
def is_broken(model: Model, z: Array) -> Array:
    """Whether one of the model's laws fails at `z`."""
    return model.broken_laws(z[None]).failed


def _laws_of(model: Model, z: Array, earlier: Model | None) -> Laws | None:
    is_alike = earlier is not None and earlier.names == model.names
    kept = earlier.laws if earlier is not None and is_alike else None
    if not is_staged(model, z):
        holds = kept is not None and not is_broken(dataclasses.replace(model, laws=kept), z)
        return kept if holds else _search(model, np.asarray(z))
    if is_alike:
        return kept
    # A law that holds at values in general position holds at all.
    rng = np.random.default_rng(1)

    def concrete(x: Any) -> Any:
        is_unknown = isinstance(x, jax.core.Tracer)
        return rng.uniform(1, 2, x.shape).astype(x.dtype) if is_unknown else x

    with jax.ensure_compile_time_eval():
        model, z = jax.tree.map(concrete, (model, z))
        return _search(model, np.asarray(known(z)))


@shared_jit
def _sampled(model: Model, states: Array) -> Array:
    """`[J z | F]`, so that each row has one unit."""
    return jax.vmap(lambda z: columns(model, z) * jnp.append(z, 1.0))(states)


def _flat(sampled: np.ndarray) -> np.ndarray:
    """All columns side by side, with zeros for those that cannot be trusted."""
    flat = np.hstack(list(sampled))
    is_sound = (np.isfinite(flat) & ((flat == 0) | (np.abs(flat) > _UNDERFLOW))).all(axis=0)
    return np.where(is_sound, flat, 0.0)


def _balanced(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With 1 as the largest entry of each row and column, whatever the units of the rows; and the
    rows' factors."""
    units = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in np.abs(matrix)])
    matrix = matrix / units[:, None]
    matrix = matrix / or_one(np.abs(matrix).max(axis=0, initial=0.0))
    sizes = or_one(np.abs(matrix).max(axis=1, initial=0.0))
    return matrix / sizes[:, None], 1 / (units * sizes)


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Rows that are normal to the columns of a balanced matrix."""
    _, values, vectors = np.linalg.svd(np.linalg.qr(matrix.T, mode="r"))
    return vectors[(values > _SINGULAR * values[0]).sum() :]


def _search(model: Model, z: np.ndarray) -> Laws | None:
    rng, size = np.random.default_rng(0), len(z)
    centre = np.where(z != 0, z, np.median(np.abs(z[z != 0])) if z.any() else 1.0)
    batches, samples = [], []
    for spread, is_signed in _SPREADS:
        signs = rng.choice([1, -1 if is_signed else 1], (_BATCH, size))
        batches.append(centre * signs * np.exp(spread * rng.uniform(-1, 1, (_BATCH, size))))
        samples.append(np.asarray(_sampled(model, batches[-1])))
        if len(samples) == 1 and not len(_null_space(_balanced(_flat(samples[0]))[0])):
            return None
    states, sampled = np.vstack(batches), np.vstack(samples)
    flat = _flat(sampled)
    # A field that is nowhere finite conserves nothing. Its solver will say what is wrong.
    rows = _echelon(flat) if np.isfinite(sampled).all(axis=(1, 2)).any() else {}
    if not rows:
        return None

    pivots, matrix = tuple(rows), np.array(list(rows.values()))
    others = tuple(int(at) for at in np.flatnonzero(matrix.any(axis=0)) if at not in pivots)
    own = np.einsum("nii->ni", sampled[:_BATCH, :, :-1]) / batches[0]
    own = np.abs(np.nan_to_num(own, posinf=0, neginf=0))
    rates = own[own > 0] if own.any() else np.ones(1)
    decay = _IRRATIONAL * np.sqrt(rates.max() * np.median(rates))
    totals = tuple(total_name(model.names[at]) for at in pivots)
    laws = Laws(matrix, decay, None, None, totals, pivots, others)  # type: ignore[arg-type]
    moved = _flat(np.asarray(_sampled(_perturbed(model, rng), batches[0])))
    if not others or all(_holds(row, moved) for row in matrix):
        return laws
    # Columns from near the start are the likeliest to stay finite at other parameters.
    preference = np.repeat(0.5 ** (np.arange(len(states)) // _BATCH), size + 1)
    spans = _balanced(flat[list(others)])[0] * preference
    chosen = scipy.linalg.qr(spans, mode="r", pivoting=True)[1][: len(others)]
    weights = np.eye(size + 1)[chosen % (size + 1)]
    return dataclasses.replace(laws, states=states[chosen // (size + 1)], weights=weights)


def _perturbed(model: Model, rng: np.random.Generator) -> Model:
    """With all the numbers changed that could be varied, those that the field closes over too."""

    def changed(x: Any) -> Any:
        return np.asarray(x) * rng.uniform(1, 1.1, x.shape) if x.dtype == np.float64 else x

    parts = jax.tree.map(changed, (model.rates, model.params))
    return dataclasses.replace(model, rates=parts[0], params=parts[1])


def _holds(row: np.ndarray, flat: np.ndarray) -> bool:
    return bool((np.abs(row @ flat) <= _HOLDS * (np.abs(row) @ np.abs(flat))).all())


def _echelon(flat: np.ndarray) -> dict[int, np.ndarray]:
    """The laws by their pivots, with few negative weights, as a chemist would write them."""
    basis = _null_space(_balanced(flat)[0])
    pivots: list[int] = []
    for column in range(len(flat)):
        rest = np.abs(basis[len(pivots) :, column])
        if rest.max(initial=0.0) > _ZERO**0.5:
            swapped = len(pivots) + np.array([0, rest.argmax()])
            basis[swapped] = basis[swapped[::-1]]
            basis = _pivoted(basis, len(pivots), column)
            pivots.append(column)
    for row, column in 2 * list(np.ndindex(basis.shape)):
        if abs(basis[row, column]) > _ZERO**0.5 and (basis < -_ZERO).any():
            other = _pivoted(basis, row, column)
            if (other < -_ZERO).sum() < (basis < -_ZERO).sum():
                basis, pivots[row] = other, column
    refined = (
        _refined(flat, at, np.abs(row) > _ZERO) for at, row in zip(pivots, basis, strict=True)
    )
    return {at: row for at, row in sorted(zip(pivots, refined, strict=True)) if _holds(row, flat)}


def _pivoted(basis: np.ndarray, row: int, column: int) -> np.ndarray:
    leading = basis[row] / basis[row, column]
    result = basis - basis[:, column, None] * leading
    result[row] = leading
    return result


def _refined(flat: np.ndarray, pivot: int, takes_part: np.ndarray) -> np.ndarray:
    """The law among these variables alone. Weights that are whole numbers come out exact."""
    row = np.zeros(len(flat))
    row[takes_part] = _balanced(flat[takes_part])[1]
    # The second pass weighs each row by the first's result, so that all weights have equal digits.
    for _ in range(2):
        terms = row[takes_part, None] * flat[takes_part]
        terms /= or_one(np.abs(terms).max(axis=0))
        row[takes_part] *= np.linalg.svd(np.linalg.qr(terms.T, mode="r"))[2][-1]
    row /= row[pivot] or np.nan
    return np.where(np.abs(row - row.round()) < _HOLDS / 10 * np.abs(row), row.round(), row)
