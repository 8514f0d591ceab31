"""Equilibria within `bounds` that lie on no known branch, by Newton's method with deflation."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from smst_jax.analyses.survey import Survey
from smst_jax.branches.results import Branch
from smst_jax.core.inputs import Array
from smst_jax.core.sharing import shared_jit
from smst_jax.critical.deflation import deflated_newton
from smst_jax.numerics.dense import value_and_jacobian
from smst_jax.numerics.scales import or_one
from smst_jax.system import Model

_SEEDS, _MAX_ROUNDS = 256, 4
#: In the unit cube: the longest Newton step of a root, and the distance within which roots are
#: tried only once.
_ROOT, _APART = 1e-8, 2e-2


class _Rates(NamedTuple):
    rates: np.ndarray
    jacobian: np.ndarray
    is_finite: np.ndarray


class _Box(NamedTuple):
    """The states and the parameter, as the unit cube."""

    model: Model
    name: str
    low: np.ndarray
    width: np.ndarray

    def evaluate(self, u: np.ndarray) -> _Rates:
        rows = (self.low + u * self.width).take(np.arange(_SEEDS), axis=0, mode="clip")
        rates, jacobian = (
            np.asarray(x)[: len(u)] for x in _linearised(self.model, self.name, rows)
        )
        is_finite = np.isfinite(rates).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
        return _Rates(rates, jacobian * self.width, is_finite)


@shared_jit(statics=["name"])
def _linearised(model: Model, name: str, rows: Array) -> tuple[Array, Array]:
    def field(row: Array) -> Array:
        return model.with_values((name,), row[-1:]).field(row[:-1])

    return jax.vmap(lambda row: value_and_jacobian(field, row))(rows)


def equilibria_within(
    survey: Survey, name: str, fixed: dict[str, float], known: Callable[[], list[Branch]]
) -> Iterator[tuple[float, np.ndarray]]:
    """Values of the parameter with states. Each may add to the `known` branches."""
    if not survey.bounds:
        return
    covered = np.vstack([survey.start, *[survey.same.covered] * bool(survey.lines)])
    margins = or_one(np.ptp(covered, axis=0) + np.abs(covered).max(axis=0))
    wide = zip(covered.min(axis=0) - margins, covered.max(axis=0) + margins, strict=True)
    limits = [survey.bounds.get(*pair) for pair in zip(survey.model.names, wide, strict=True)]
    low, high = np.array([*limits, survey.over[name]]).T
    box: Any = _Box(survey.model_at(fixed), name, low, high - low)
    rng = np.random.default_rng(0)
    for _ in range(_MAX_ROUNDS):
        rows = (np.column_stack([[x.z for x in one], one.params[name]]) for one in known())
        curves, count = [(x - low) / box.width for x in rows if len(x) > 1], len(known())
        u = deflated_newton(box, curves, rng.random((_SEEDS, len(low))))
        found = box.evaluate(u)
        sizes = np.abs(found.jacobian).max(axis=2)
        roots = u[found.is_finite & (np.abs(found.rates) <= _ROOT * sizes).all(axis=1)]
        while len(roots):
            # The faces are avoided, since a bifurcation may lie just on a round limit.
            root = roots[np.argmin(np.abs(roots[:, -1] - 0.5))]
            *z, value = low + root * box.width
            yield value, np.array(z)
            roots = roots[np.abs(roots - root).max(axis=1) > _APART]
        if len(known()) == count:
            return
