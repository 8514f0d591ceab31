"""Whether two solutions, or two events, that were reached by different ways are the same."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from smst_jax.bifurcations.event import Event, frequencies_of
from smst_jax.branches.results import Branch
from smst_jax.collocation.trajectory import sampled

#: Fractions of the ranges. Events are held to less in their state, which at a branch point is only
#: near the true one; their parameters tell them apart.
_SAME_VALUE, _SAME_STATE, _SAME_EVENT = 1e-7, 1e-5, 2e-3
#: A variable's range counts as at least this fraction of its size, and the second of any other's.
_OWN_FLOOR, _COMMON_FLOOR = 1e-3, 1e-11
#: Newton's method leaves this little of a variable that is zero.
_ZERO = 1e-20
_SAMPLES = 2000
#: One bifurcation, as the branches on its two sides name it.
_NAMES = {"period_halving": "period_doubling"}


def extremes(solution: Any) -> np.ndarray:
    """Two rows: each variable's least and greatest value."""
    states = sampled(solution, _SAMPLES)[1] if hasattr(solution, "t") else np.array([solution.z])
    return np.stack([states.min(axis=0), states.max(axis=0)])


class Sameness:
    """Differences count against the parameters' ranges, and the variables' on all branches."""

    def __init__(self, over: dict[str, tuple[float, float]], start: np.ndarray) -> None:
        self._least = max(np.abs(start).max(), _ZERO)
        self._widths = {name: high - low for name, (low, high) in over.items()}
        self.covered: Any = None

    def add(self, branch: Branch) -> None:
        states = [np.asarray(point.z).reshape(-1, len(branch.names)) for point in branch]
        both = np.vstack(states + [self.covered] * (self.covered is not None))
        self.covered = np.stack([both.min(axis=0), both.max(axis=0)])

    def states(self, a: np.ndarray, b: np.ndarray, fraction: float = _SAME_STATE) -> bool:
        both = np.vstack([a, b, *[self.covered] * (self.covered is not None)])
        scale = np.ptp(both, axis=0) + _OWN_FLOOR * np.abs(both).max(axis=0)
        return bool(
            (
                np.abs(a - b) <= fraction * scale + _COMMON_FLOOR * max(scale.max(), self._least)
            ).all()
        )

    def places(self, a: dict[str, Any], b: dict[str, Any], slack: float = 0.0) -> Any:
        near = [
            np.abs(a[x] - b[x]) <= _SAME_VALUE * width + slack for x, width in self._widths.items()
        ]
        return np.all(np.broadcast_arrays(*near), axis=0)

    def is_point_of(self, solution: Any, branch: Branch) -> bool:
        """Whether the branch has a point that is this solution."""
        near = (branch[at] for at in np.flatnonzero(self.places(solution.params, branch.params)))
        return any(
            _are_close(*(getattr(x, "period", 1.0) for x in (solution, point)))
            and self.states(extremes(solution), extremes(point), _SAME_EVENT)
            for point in near
        )

    def events(self, a: Event, b: Event, *, in_any_order: bool = True) -> bool:
        """Unless `in_any_order`, a double Hopf point's two modes must be in the same."""
        if _NAMES.get(a.kind, a.kind) != _NAMES.get(b.kind, b.kind):
            return False
        if not self.places(a.params, b.params, 3 * float(a.error + b.error) * (a.name == b.name)):
            return False
        frequencies = [np.array(frequencies_of(x), float) for x in (a, b)]
        if not _are_close(*(np.sort(frequencies) if in_any_order else frequencies)):
            return False
        periods = [getattr(x.solution, "period", 1.0) / (1 + (x.kind in _NAMES)) for x in (a, b)]
        fraction = _SAME_EVENT * (10 if a.kind != b.kind else 1)
        is_global = a.kind in ("homoclinic", "heteroclinic")
        return (is_global or _are_close(*periods)) and self.states(
            extremes(a.solution), extremes(b.solution), fraction
        )

    def once(self, events: Iterable[Event]) -> list[Event]:
        kept: list[Event] = []
        for event in sorted(events, key=lambda event: event.kind in _NAMES):
            if not any(self.events(event, other) for other in kept):
                kept.append(event)
        return kept


def _are_close(a: Any, b: Any) -> bool:
    return bool(np.allclose(a, b, rtol=_SAME_EVENT, atol=0))
