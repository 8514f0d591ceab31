"""Finding the events between two solutions on a leg.

Where there are eigenvalues or multipliers, they decide: the k-th largest real part is continuous
along the branch, so each that changes sign has a root. On canards nothing else could, because the
parameter is constant to rounding and the sign of its tangent is noise.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from smst_jax.branches.family import Family, Point, Station
from smst_jax.branches.legs import Leg, Root
from smst_jax.branches.results import Event

_MAX_DEPTH = 40
#: How often a stretch is halved on a mere suspicion.
_SUSPICIONS = 3
#: A multiplier that passes from e^20 to -e^20 spends too little of a step inside the unit circle.
_UNRESOLVED = 20.0
_TINY = 1e-300
_TURNS = ("fold", "branch_point", "fold_and_doubling", "period_halving")


class Found(NamedTuple):
    station: Station
    event: Event


def settle(family: Family, point: Point, before: Point | None) -> None:
    """Give a point its growth rates. Those that are neutral stay on the side where they were."""
    if point.growth is None:
        point.growth = family.growth(point)
    if point.growth is None or before is None or before.growth is None:
        return
    is_neutral = np.abs(point.growth.real) <= family.neutral_growth(point.growth)
    sides = np.where(before.growth.real > 0, _TINY, -_TINY)
    point.growth = np.where(is_neutral, sides + 1j * point.growth.imag, point.growth)


def scan(leg: Leg, a: Station, b: Station, earlier: np.ndarray | None) -> list[Found]:
    """The events in order. `earlier` is the growth's change per length just before `a`."""
    family = leg.family
    if a.point.growth is None:
        found = _singularities(leg, a, b, 0)
    else:
        found = _crossings(leg, a, b, 0) or _hidden(leg, a, b, earlier, _SUSPICIONS)
    explained = any(f.event.kind in _TURNS for f in found)
    if family.has_tangents and a.heading * b.heading < 0 and not explained:
        found += _turn(leg, a, b)
    if (life := family.vitality(b.point)) and life[0] < 0:
        root = leg.root(a, b, lambda at: (family.vitality(at.point) or life)[0])
        found.append(_found(leg, root, life[1]))
    return sorted(found, key=lambda one: one.station.s)


def _turn(leg: Leg, a: Station, b: Station) -> list[Found]:
    """What happens where the parameter turns back, though no growth rate has changed its sign."""
    root = leg.root(a, b, lambda at: at.tangent[-1])
    if not leg.family.growth_shows_folds:
        return [_found(leg, root, "fold")]
    # On the curved branch of a pitchfork an eigenvalue only touches zero. The corrector can slip
    # onto the other branch there, and the eigenvalue shows how far.
    left, before = (np.abs(_growth(leg, at)).min() for at in (root.station, a))
    slip = 4 * abs(a.point.value - root.value) * left / max(before, 4 * left, _TINY)
    found = _found(leg, root._replace(error=root.error + slip), "branch_point")
    # Where a canard's period halves, it does so in too short a stretch to be seen.
    is_real = not leg.family.is_map or left < 0.05 or found.event.kind == "period_halving"
    return [found] if is_real else []


def _crossings(leg: Leg, a: Station, b: Station, depth: int) -> list[Found]:
    before, after = (_census(leg.family, _growth(leg, at)) for at in (a, b))
    if before == after or depth > _MAX_DEPTH:
        return []
    if before[0] == after[0]:
        return _exchange(leg, a, b, depth)
    k = min(before[0], after[0])
    root = leg.root(a, b, lambda at: _growth(leg, at)[k].real)
    growth, family = _growth(leg, root.station), leg.family
    # Several can cross at once: a complex pair, or more where the model is symmetric.
    nearness = 1e-7 * min(abs(_growth(leg, at)[k].real) for at in (a, b))
    is_critical = np.abs(growth.real - growth[k].real) <= nearness + family.neutral_growth(growth)
    is_critical &= (_growth(leg, a).real > 0) != (_growth(leg, b).real > 0)
    if family.is_map:
        finer = family.growth(root.station.point, 2.0)
        doubt = 0.0 if finer is None else abs(finer[k].real - growth[k].real)
        root = root._replace(error=root.error + 2 * doubt * root.sensitivity)
    kinds = [_kind(family, rate, a, b) for rate in growth[is_critical] if rate.imag >= 0]

    def seen_from(end: Station) -> Station:
        sides = np.where(_growth(leg, end).real > 0, _TINY, -_TINY) + 1j * growth.imag
        point = dataclasses.replace(root.station.point, growth=np.where(is_critical, sides, growth))
        return root.station._replace(point=point)

    return [
        *(_crossings(leg, a, seen_from(a), depth + 8) if a.s < root.station.s else []),
        *(_found(leg, root, kind) for kind in kinds),
        *(_crossings(leg, seen_from(b), b, depth + 8) if root.station.s < b.s else []),
    ]


def _exchange(leg: Leg, a: Station, b: Station, depth: int) -> list[Found]:
    """As many are unstable at both ends, but not the same ones. On a long canard, one multiplier
    passes from huge and positive to huge and negative in an exponentially short stretch."""
    count = _census(leg.family, _growth(leg, a))[0]
    left, right = (_growth(leg, at)[count - 1].real for at in (a, b))
    gap = abs(a.point.value - b.point.value)
    is_unresolved = min(left, right) > _UNRESOLVED and gap < leg.family.tol * a.point.scale
    share = np.clip(0.5 + np.tanh((left - right) / 2) / 2, 0.2, 0.8)
    middle = None
    if depth < _MAX_DEPTH and not (is_unresolved and depth >= 3):
        middle = leg.between(a, b, a.s + (0.5 if is_unresolved else share) * (b.s - a.s))
    if middle is not None:
        return _crossings(leg, a, middle, depth + 1) + _crossings(leg, middle, b, depth + 1)
    error = gap + float(b.point.solution.error) * b.point.scale
    return [_found(leg, Root(b, b.point.value, error, 0.0), "fold_and_doubling")]


def _hidden(
    leg: Leg, a: Station, b: Station, earlier: np.ndarray | None, tries: int
) -> list[Found]:
    """Events that cancel between the ends: a rate that was heading for zero and has come back, or
    two that have changed places."""
    before, after = _growth(leg, a), _growth(leg, b)
    is_decided = np.minimum(np.abs(before.real), np.abs(after.real)) > _TINY
    expected = before.real + (0.0 if earlier is None else earlier.real * (b.s - a.s))
    partners = after[np.abs(before[:, None] - after).argmin(axis=1)]
    has_swapped = (partners.real * before.real < 0) & (np.abs(partners - before) < np.abs(before))
    has_swapped &= before.imag * after.imag != 0
    if not tries or not (is_decided & ((expected * before.real < 0) | has_swapped)).any():
        return []
    if (middle := leg.between(a, b, (a.s + b.s) / 2)) is None:
        return []
    settle(leg.family, middle.point, a.point)
    if found := _crossings(leg, a, middle, 0) + _crossings(leg, middle, b, 0):
        return found
    slope = (_growth(leg, middle) - before) / (middle.s - a.s)
    return _hidden(leg, a, middle, earlier, tries - 1) + _hidden(leg, middle, b, slope, tries - 1)


def _singularities(leg: Leg, a: Station, b: Station, depth: int) -> list[Found]:
    def test(at: Station) -> float:
        value = leg.family.singularity(at.point, a.point)
        return 1.0 if value is None else value

    if np.isnan(test(b)) and depth < 8 and (middle := leg.between(a, b, (a.s + b.s) / 2)):
        return _singularities(leg, a, middle, depth + 1) + _singularities(leg, middle, b, depth + 1)
    return [_found(leg, leg.root(a, b, test), "branch_point")] if test(b) < 0 else []


def _growth(leg: Leg, station: Station) -> np.ndarray:
    settle(leg.family, station.point, None)
    assert station.point.growth is not None
    return station.point.growth


def _census(family: Family, growth: np.ndarray) -> tuple[int, int]:
    """How many are unstable, and for a map whether an odd number of those are negative."""
    unstable = growth[growth.real > 0]
    return len(unstable), int((unstable.imag == np.pi).sum()) % 2 * family.is_map


def _kind(family: Family, rate: complex, a: Station, b: Station) -> str:
    if rate.imag == 0:
        goes_on = family.growth_shows_folds and a.heading * b.heading > 0
        return "branch_point" if goes_on else "fold"
    if not family.is_map:
        return "hopf"
    return "period_doubling" if rate.imag == np.pi else "torus"


def _found(leg: Leg, root: Root, kind: str) -> Found:
    value, error, family = np.float64(root.value), np.float64(root.error), leg.family
    event = Event(value, error, root.station.point.solution, kind, family.name)
    return Found(root.station, family.annotated(event, leg.survey))
