"""A search for features of the field that are too narrow to show at the ends of a step.

The Jacobian is sampled densely along the step's cubic, which costs far less than a corrector or a
spectrum does. Where an entry departs from a polynomial, the step is split.
"""

import functools

import jax
import numpy as np

from smst_jax.branches.family import StepPoint
from smst_jax.branches.step import Step
from smst_jax.core.compiling import rounded_up
from smst_jax.core.inputs import Array
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.polynomials import hermite
from smst_jax.numerics.scales import NOISE
from smst_jax.system import Model

#: The samples in a batch: as many as have this many entries in all, within these bounds.
_ENTRIES, _SAMPLES = 2**15, (64, 1024)
#: A step has a batch for each such fraction of the parameter's range so far, up to so many.
_PER_BATCH, _MAX_BATCHES = 0.1, 8
#: By degree, the fraction of an entry by which it may depart from its polynomial. The first keeps
#: the test functions near their cubics. The second sees a weak feature, or a strong one's tail.
_MAX_FIT_RESIDUAL = {4: 1e-3, 12: 1e-9}
#: The relative change of the arguments that shows the size of the terms in an entry.
_PERTURBATION = 1e-13
#: The fraction of an entry up to which it may scatter, as the slope of x / (1 + x) does far out.
_MAX_SCATTER = 1e-4
#: In an interval below this fraction of its arclength, an entry that is not finite is passed over.
_SHORT = 0.02


@shared_jit(statics=["names"])
def jacobians(model: Model, names: tuple[str, ...], rows: Array) -> Array:
    """The field's Jacobian at each row, which holds a state and then the parameters `names`."""

    def at(row: Array) -> Array:
        varied = model.with_values(names, row[-len(names) :])
        return varied.field_and_jacobian(row[: -len(names)])[1]

    return jax.vmap(at)(rows)


def narrow_feature(step: Step, a: StepPoint, b: StepPoint) -> float | None:
    """The fraction of the way from `a` to `b` at which there is one, or None."""
    if not (a.direction or b.direction) and step.family.is_cycle:
        return None
    probes, width = functools.partial(step.family.probes, step.predictor.chart), b.s - a.s
    model, names, first = probes(a.x)
    start, last, end = (probes(x)[2] for x in (width * a.tangent, b.x, width * b.tangent))
    size = len(model.names)
    count = int(np.clip(_ENTRIES // size**2, *_SAMPLES))
    move = abs(b.point.value - a.point.value) / step.ranges.max_move
    batches = min(rounded_up(move / _PER_BATCH, 1, 2), _MAX_BATCHES)
    fractions, basis = _grid(batches * count)
    rows = hermite(first, start, last, end, fractions[:, None])
    # A cycle itself passes through any feature in its variables. So one of its states stands for
    # it, and moves only with its mean.
    state = np.asarray(a.point.solution.z).reshape(-1, len(a.point.solution.names))[0]
    rows[:, : len(state)] += state - first[: len(state)]
    parts = [jacobians(model, names, part) for part in np.split(rows, batches)]
    entries = np.concatenate(parts).reshape(len(rows), -1)
    sizes = np.abs(entries).max(axis=0)
    # The cubic may leave the field's domain where the branch does not. A shorter one follows it.
    if not np.isfinite(sizes).all() and width > _SHORT * b.s:
        return 0.5
    is_used = np.isfinite(sizes) & (sizes > 0)
    largest = np.where(is_used, sizes, 0.0).reshape(size, size)
    entries, sizes, terms, floor = entries[:, is_used], sizes[is_used], None, np.zeros(1)
    coefficients = basis.T @ entries
    for degree, allowed in _MAX_FIT_RESIDUAL.items():
        residuals = entries - basis[:, : degree + 1] @ coefficients[: degree + 1]
        worst = np.abs(residuals).max(axis=0, initial=0.0)
        if terms is None and (worst > allowed * sizes).any():
            # An entry whose terms cancel along the branch holds only their errors.
            some = rows[::batches]
            some = some * (1 + _PERTURBATION * np.random.default_rng(0).normal(size=some.shape))
            moved = np.asarray(jacobians(model, names, some)).reshape(count, -1)[:, is_used]
            terms = np.abs(moved - entries[::batches]).mean(axis=0) / _PERTURBATION
            sizes = np.fmax(sizes, terms)
            floor = _rounding(largest, np.abs(rows[:, :size]).max(axis=0)).ravel()[is_used]
        is_large = worst > np.maximum(allowed * sizes, floor)
        if is_large.any() and (is_large := is_large & ~_is_scatter(residuals, sizes)).any():
            # A fit errs most at its ends, wherever the cause lies. This weight evens that out.
            weighted = np.abs(residuals / sizes)[:, is_large].max(axis=1)
            weighted *= np.sqrt(fractions * (1 - fractions))
            return float(np.clip(fractions[np.argmax(weighted)], 0.1, 0.9))
    return None


def _is_scatter(residuals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Whether they are small, and jump about at most samples. A feature is local, or smooth."""
    jumps = np.median(np.abs(np.diff(residuals, 4, axis=0)), axis=0)
    return np.abs(residuals).max(axis=0) < np.minimum(2 * jumps, _MAX_SCATTER * sizes)


@np.errstate(all="ignore")
def _rounding(moduli: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The change of each entry that neither the field nor the spectrum would show. The slope of a
    saturated sigmoid is such a size, and moves in steps of one rounding.

    In the field it stands beside its row's terms. It changes `det(ρ - |J|)` in proportion to the
    transposed entry of the inverse, whatever the variables' units.
    """
    rate = 2 * np.abs(np.linalg.eigvals(moduli)).max() or 1.0
    loops = np.abs(np.linalg.inv(rate * np.eye(len(state)) - moduli)).T
    return 10 * NOISE * np.fmin((moduli @ state)[:, None] / state, 1 / loops)


@functools.cache
def _grid(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Even fractions, and the polynomials that are orthonormal on them."""
    fractions = (np.arange(count) + 0.5) / count
    chebyshev = np.polynomial.chebyshev.chebvander(2 * fractions - 1, max(_MAX_FIT_RESIDUAL))
    return fractions, np.linalg.qr(chebyshev)[0]
