"""What a rank-deficient Jacobian means, found by moving the parameters that it does not determine.

If a parameter has no effect, or others can stand in for it, that holds everywhere, and the iterate
is a minimum. On a plateau, such as that of `exp(-k t)` at a huge `k`, the rank is higher elsewhere.
"""

from collections.abc import Iterable

import numpy as np

from smst_jax.fitting.iterates import SIGNIFICANT, SUCCESSES, FitIterate, Task, Termination, norm
from smst_jax.fitting.stationarity import Stationarity
from smst_jax.fitting.subproblem import PseudoInverse

#: Multiples of a parameter that are tried. They keep its sign, which a model may rely on.
_FACTORS = (1.0, 0.5, 2.0, 0.2, 0.05, 20.0, 1e-2, 1e-3, 1e3, 1e-5, 1e-8, 1e-12)
#: The relative changes that are tried next, for parameters with large offsets.
_CHANGES = np.outer(3.0 ** -np.arange(1, 25), [-1, 1]).ravel()
#: More parameters than this are moved together, to save solves.
_MAX_SINGLY = 8
#: A rank is higher only if it is so at a stricter cutoff. This one is above any Jacobian's error.
_STRICTEST_CUTOFF = 1e-5
#: Rounding leaves effects of 1e-16 or its square. One below this is real, as far out on `exp(-k)`.
_UNDERFLOWING = 1e-50
#: A change of the residuals by this fraction of the largest effect is a solver's error at most.
_NO_CHANGE = 1e-10


def check_for_plateau(
    tests: Stationarity, status: Termination
) -> Task[tuple[Termination, FitIterate | None]]:
    """The status of a run that would end with `status`, and on a plateau the best restart."""
    run, iterate, suspects = tests.run, tests.iterate, tests.is_dependent
    if status in SUCCESSES and tests.is_root:
        return Termination.CONVERGED, None
    # Columns that are only rounding may have kept the run from converging.
    is_negligible = np.zeros_like(suspects)
    if status not in SUCCESSES and tests.is_negligible.any():
        others = Stationarity(run, iterate, tests.is_negligible)
        if (yield from others.is_acceptable()):
            is_negligible, suspects = tests.is_negligible, tests.is_negligible | others.is_dependent
    if not suspects.any():
        is_flat = run.effects(iterate, run.typical) <= _NO_CHANGE * norm(iterate.residuals)
        run.is_flat = is_flat & ~tests.is_active
        is_plateau = status is Termination.STALLED and run.is_flat.any()
        return Termination.PLATEAU if is_plateau else status, None

    search = _RankSearch(tests, suspects)
    yield from search.explore(is_negligible)
    run.is_flat = search.is_flat
    if search.is_flat.any() or not search.rank:
        return Termination.PLATEAU, min(search.restarts, key=_linearised_minimum, default=None)
    is_rounding = is_negligible.any() and not search.has_effect[is_negligible].any()
    return Termination.ACCEPTABLE if is_rounding else status, None


class _RankSearch:
    """Looks for a Jacobian of higher rank, at other values of the `suspects`."""

    def __init__(self, tests: Stationarity, suspects: np.ndarray) -> None:
        self._run, self._iterate, self._suspects = tests.run, tests.iterate, suspects
        self._is_free, self._cutoff = ~tests.is_active, SIGNIFICANT * tests.iterate.jacobian_error
        self.rank = self._rank(tests.iterate, self._cutoff)
        self.is_flat, self.has_effect = np.zeros_like(suspects), np.zeros_like(suspects)
        self.restarts: list[FitIterate] = []
        columns = np.abs(tests.iterate.jacobian[:, suspects])
        self._is_unaffected = (columns <= norm(columns) / SIGNIFICANT).all(axis=1)
        #: Whether the suspects match a few residuals exactly, and leave the others unaffected.
        self._interpolates = 0 < (~self._is_unaffected).sum() <= self.rank

    def explore(self, is_negligible: np.ndarray) -> Task[None]:
        run, space, u, suspects = self._run, self._run.space, self._iterate.u, self._suspects
        x = space.to_x(u)
        multiples = [space.to_u(factor * np.where(x == 0, run.typical, x)) for factor in _FACTORS]
        start = np.where((run.first.u == 0) & ~space.is_log, run.typical, run.first.u)
        # The other suspects may have run far, and would overflow once one is changed.
        reset = np.where(suspects, start, u)
        for chosen, base in ((is_negligible, u), (suspects & ~is_negligible, reset)):
            for group in np.diag(chosen)[chosen] if chosen.sum() <= _MAX_SINGLY else [chosen]:
                yield from self._try(group, base, [run.first.u, *multiples])
            if chosen.any() and not self.restarts:
                yield from self._try(chosen, base, u + _CHANGES[:, None] * space.magnitudes(u))
        if not self.is_flat.any():
            # Another parameter may have switched the suspects off, as an amplitude of zero does.
            probe = yield run.query(np.where(self._is_free, run.first.u, u))
            self.is_flat = suspects & (not probe.failure and self._is_off_plateau(probe))

    def _try(self, group: np.ndarray, base: np.ndarray, places: Iterable[np.ndarray]) -> Task[None]:
        """Move the coordinates in `group` to each place, with the others at `base`."""
        run, iterate = self._run, self._iterate
        seen, largest = {iterate.u.tobytes()}, run.effects(iterate).max()
        for place in places:
            u = run.space.clip(np.where(group, place, base))
            if u.tobytes() in seen:
                continue
            seen.add(u.tobytes())
            probe = yield run.query(u)
            if probe.failure:
                self.is_flat |= group & self._interpolates
                continue
            if self._is_off_plateau(probe):
                self.is_flat |= group
                self.restarts.append(probe)
            elif self._interpolates and probe.jacobian[self._is_unaffected][:, group].any():
                self.is_flat |= group
            if norm(probe.residuals - iterate.residuals) > _NO_CHANGE * largest:
                self.has_effect |= group

    def _is_off_plateau(self, probe: FitIterate) -> bool:
        """Whether the rank is higher there, or a column that had underflowed is back."""
        is_tail = probe.column_norms * np.abs(probe.u) < _UNDERFLOWING * norm(probe.residuals)
        is_back = (probe.column_norms > 0) & (self._iterate.column_norms == 0) & (probe.u != 0)
        cutoff = min(SIGNIFICANT * self._cutoff, _STRICTEST_CUTOFF)
        return (is_tail & is_back & self._suspects).any() or self._rank(probe, cutoff) > self.rank

    def _rank(self, iterate: FitIterate, cutoff: float) -> int:
        """Without the columns that are as small as the rounding of the others."""
        run = self._run
        sizes = np.where(iterate.u == 0, run.typical, run.space.magnitudes(iterate.u))
        effects = iterate.column_norms * sizes
        # An offset inflates the largest effect, but not the residuals.
        is_real = effects > cutoff * min(effects.max(), norm(iterate.residuals))
        return PseudoInverse(iterate.jacobian * (self._is_free & is_real), cutoff).rank


def _linearised_minimum(iterate: FitIterate) -> float:
    """The residuals' length after a Gauss-Newton step, if they were linear."""
    inverse = PseudoInverse(iterate.jacobian, iterate.jacobian_error)
    return norm(inverse.remainder(iterate.residuals))
