"""What a Jacobian of low rank means, found by moving the parameters that it does not determine.

If a parameter has no effect, or others can stand in for it, that holds everywhere, and the point is
a minimum. On a plateau, such as that of `exp(-k t)` at a huge `k`, the rank is higher elsewhere.
"""

from collections.abc import Iterator

import numpy as np

from smst_jax.fitting.point import Point, norm
from smst_jax.fitting.stationarity import MARGIN, Stationarity
from smst_jax.fitting.steps import PseudoInverse
from smst_jax.fitting.track import Run, Stop, Track

#: Multiples of a parameter that are tried. They keep its sign, which a model may rely on.
_FACTORS = (1.0, 0.5, 2.0, 0.2, 0.05, 20.0, 1e-2, 1e-3, 1e3, 1e-5, 1e-8, 1e-12)
#: The relative changes that are tried next, for parameters with large offsets.
_FRACTIONS = 3.0 ** -np.arange(1, 25)
#: More parameters than this are moved together, to save solves.
_MOST_ALONE = 8
#: A rank is higher only if it is so at this multiple of the usual cutoff.
_CLEARLY = 1e3
#: Or at this cutoff, which is above the error even of differences.
_SURELY = 1e-5
#: Rounding leaves effects of 1e-16 or its square. One below this is a tail that underflows.
_TAIL = 1e-50
#: A change of the residuals by this fraction of the largest effect is a solver's error at most.
_NO_CHANGE = 1e-10


def verdict(track: Track, here: Stationarity, stop: Stop) -> Run[tuple[Stop, Point | None]]:
    """How a run ends that would end with `stop`, and on a plateau the best place to go on from."""
    is_settled, suspects = stop in (Stop.CONVERGED, Stop.CLOSE), here.is_dependent
    if is_settled and here.is_exact:
        return Stop.CONVERGED, None
    is_weak = np.zeros_like(suspects)
    if not is_settled and here.is_weak.any():
        rest = Stationarity(track, here.point, here.is_weak)
        if (yield from rest.is_close()):
            is_weak, suspects = here.is_weak, here.is_weak | rest.is_dependent
    if not suspects.any():
        point = here.point
        effects = norm(point.jacobian) * track.magnitudes(point, track.typical)
        track.is_flat = (effects <= _NO_CHANGE * norm(point.residuals)) & ~here.at_bounds
        return Stop.PLATEAU if stop is Stop.STALLED and track.is_flat.any() else stop, None

    search = _Search(track, here, suspects)
    yield from search.run(is_weak)
    track.is_flat = search.is_flat
    if search.is_flat.any() or not search.rank:
        return Stop.PLATEAU, min(search.exits, key=_least_residual, default=None)
    # Columns that are only rounding kept the run from converging.
    return Stop.CLOSE if is_weak.any() and not search.has_effect[is_weak].any() else stop, None


class _Search:
    def __init__(self, track: Track, here: Stationarity, suspects: np.ndarray) -> None:
        self._track, self._point, self._suspects = track, here.point, suspects
        self._is_free = ~here.at_bounds
        self._cutoff = MARGIN * here.point.precision
        self.rank = self._rank(here.point, self._cutoff)
        self.is_flat, self.has_effect = np.zeros_like(suspects), np.zeros_like(suspects)
        #: Places off the plateau.
        self.exits: list[Point] = []
        columns = np.abs(here.point.jacobian[:, suspects])
        self._is_outside = (columns <= norm(columns) / _CLEARLY).all(axis=1)
        #: Whether the suspects match a few residuals exactly, and ignore the others.
        self._is_confined = 0 < (~self._is_outside).sum() <= self.rank

    def run(self, is_weak: np.ndarray) -> Run[None]:
        track, point, suspects = self._track, self._point, self._suspects
        start = np.where((track.first.u == 0) & ~track.space.is_log, track.typical, track.first.u)
        # The other suspects may have run far, and would overflow once one is changed.
        for chosen, base in (
            (is_weak, point.u),
            (suspects & ~is_weak, np.where(suspects, start, point.u)),
        ):
            for group in np.diag(chosen)[chosen] if chosen.sum() <= _MOST_ALONE else [chosen]:
                yield from self._look(group, base, self._multiples())
            if chosen.any() and not self.exits:
                yield from self._look(chosen, base, self._neighbours())
        if not self.is_flat.any():
            # Another parameter may have switched the suspects off, as an amplitude of zero does.
            probe = yield track.request(np.where(self._is_free, track.first.u, point.u))
            self.is_flat = suspects & (not probe.failure and self._is_off_plateau(probe))

    def _look(self, group: np.ndarray, base: np.ndarray, places: Iterator[np.ndarray]) -> Run[None]:
        track, point = self._track, self._point
        seen, largest = {point.u.tobytes()}, (norm(point.jacobian) * track.magnitudes(point)).max()
        for place in places:
            u = np.clip(np.where(group, place, base), track.space.low, track.space.high)
            if u.tobytes() in seen:
                continue
            seen.add(u.tobytes())
            probe = yield track.request(u)
            if probe.failure:
                self.is_flat |= group & self._is_confined
                continue
            if self._is_off_plateau(probe):
                self.is_flat |= group
                self.exits.append(probe)
            elif self._is_confined and probe.jacobian[self._is_outside][:, group].any():
                self.is_flat |= group
            if norm(probe.residuals - point.residuals) > _NO_CHANGE * largest:
                self.has_effect |= group

    def _is_off_plateau(self, probe: Point) -> bool:
        lengths = norm(probe.jacobian)
        is_tail = (lengths > 0) & (lengths * np.abs(probe.u) < _TAIL * norm(probe.residuals))
        is_revived = is_tail & (norm(self._point.jacobian) == 0) & (probe.u != 0) & self._suspects
        cutoff = min(_CLEARLY * self._cutoff, _SURELY)
        return bool(is_revived.any()) or self._rank(probe, cutoff) > self.rank

    def _rank(self, point: Point, cutoff: float) -> int:
        """Without the columns that are as small as the rounding of the others."""
        sizes = np.where(point.u == 0, self._track.typical, self._track.magnitudes(point))
        effects = norm(point.jacobian) * sizes
        # The largest effect may be that of an offset, which the residuals' size does not share.
        is_real = effects > cutoff * min(effects.max(), norm(point.residuals))
        return PseudoInverse(point.jacobian * (self._is_free & is_real), cutoff).rank

    def _multiples(self) -> Iterator[np.ndarray]:
        track = self._track
        x = track.space.outward(self._point.u)
        yield track.first.u
        for factor in _FACTORS:
            yield track.space.inward(factor * np.where(x == 0, track.typical, x))

    def _neighbours(self) -> Iterator[np.ndarray]:
        for fraction in _FRACTIONS:
            for sign in (-1, 1):
                yield self._point.u + sign * fraction * self._track.magnitudes(self._point)


def _least_residual(point: Point) -> float:
    """What a Gauss-Newton step from there would leave."""
    return float(norm(PseudoInverse(point.jacobian, point.precision).remainder(point.residuals)))
