"""Dividing a step until no test function has an unseen zero, and each zero lies at a point.

An interval is split where a test function's cubic vanishes, or may. Nothing here depends on the
step's length, so a long step shows the same events as many short ones.

At a branch point the corrector is singular, and two branches that only pass close by look the same
from afar. So such a zero is approached from both sides, as near as rounding allows. If the
solutions do not join up on the way, the step has jumped between branches, and is cut short.
"""

import itertools
from typing import NamedTuple

import numpy as np

from smst_jax.branches.events import DECIDED
from smst_jax.branches.family import SolutionFamily, StepPoint
from smst_jax.branches.intervals import OWN, RATE, Interval
from smst_jax.branches.probes import narrow_feature
from smst_jax.branches.step import Step

#: An interval below this fraction of its step is about the rounding of the arclength.
_NARROWEST = 1e-13
#: The most solutions in one step. A step that needs more is cut short.
_MAX_POINTS = 400
#: A zero is at a point if the value there is this fraction of its error.
_AT_ZERO = 0.1
#: A test function with bends below this fraction of its change has one zero. It is then only
#: bracketed, down to the second fraction of that interval, so that noise cannot make more.
_LINEAR, _BRACKET = 0.02, 1e-9
#: The approach to a branch point ends when an eigenvalue's error is this fraction of it. From the
#: second on, it is the singularity that makes a corrector fail.
_NOISY, _ILL_CONDITIONED = 1e-3, 2e-5
#: It also ends when the solutions' rounding is this large, and from the second on that may be what
#: makes a corrector fail.
_MAX_ROUNDING, _SINGULAR = 1e-7, 1e-9
#: An eigenvalue that is still so precise hardly feels that rounding, and allows this much more.
_PRECISE, _LENIENCE = 1e-6, 100.0
#: A corrector of cycles may fail where a multiplier's logarithm is this small.
_SINGULAR_LOG = 1e-7
#: Without a spectrum, it ends at this fraction of the step.
_NEAREST = 1e-7
#: A multiplier that changes by more than this in a unit of arclength crosses the unit circle within
#: the solutions' scatter. Its interval is then at most the second fraction of the step.
_STEEP, _AROUND_STEEP = 1e7, 1 / 7
#: Zeros this fraction of an interval apart are not the same, once it is below the second fraction
#: of its step.
_APART, _CORNER_WIDTH = 0.2, 0.02
#: Away from a zero, an interval is split within these fractions.
_INNER = np.linspace(0.1, 0.9, 33)


class _Task(NamedTuple):
    a: StepPoint
    b: StepPoint
    #: Whether the field may still have a narrow feature in it.
    is_probed: bool
    #: The width of an enclosing interval in which all was `_LINEAR`, or 0.
    linear_width: float = 0.0


class _Split(NamedTuple):
    #: Where to split the interval, or None to keep it.
    fraction: float | None
    #: What the interval holds if it is kept, and whether it may be if the corrector fails.
    holds: str = ""
    may_fail: bool = False
    is_linear: bool = False


def subdivide(step: Step, points: list[StepPoint]) -> tuple[list[Interval], float]:
    """The intervals from the first point on, and the width of the next if that could not be
    resolved, else 0."""
    family, length = step.family, points[-1].s
    intervals: list[Interval] = []
    tasks = [_Task(a, b, family.has_spectrum) for a, b in itertools.pairwise(points)][::-1]
    while tasks:
        task = tasks.pop()
        interval = Interval.of(family, task.a, task.b)
        feature = narrow_feature(step, task.a, task.b) if task.is_probed else None
        split = _split(step, interval, task, length) if feature is None else _Split(feature)
        is_narrow = interval.width < max(_NARROWEST * length, _BRACKET * task.linear_width)
        if _has_corner(family, interval):
            if interval.width < _CORNER_WIDTH * length:
                return intervals, interval.width
            split = _Split(0.5)
        if not family.has_arclength_condition or split.fraction is None or is_narrow:
            if split.holds == "branch_point" and _has_jump(interval, split):
                return intervals, interval.width
            intervals.append(interval._replace(holds=split.holds))
        elif len(intervals) + len(tasks) > _MAX_POINTS:
            return intervals, interval.width
        elif middle := _solve(step, interval, split.fraction):
            width = task.linear_width or split.is_linear * interval.width
            halves = (middle, task.b), (task.a, middle)
            tasks += [_Task(*half, feature is not None, width) for half in halves]
        elif split.may_fail:
            intervals.append(interval._replace(holds=split.holds))
        else:
            return intervals, interval.width
    return intervals, 0.0


def _solve(step: Step, interval: Interval, fraction: float) -> StepPoint | None:
    """With a second try, since the first may have met a branch point by chance."""
    a, b = interval.a, interval.b
    for part in (fraction, fraction + (0.5 - fraction) / 7 + 0.01):
        s = np.clip(a.s + part * interval.width, np.nextafter(a.s, b.s), np.nextafter(b.s, a.s))
        if found := step.between(a, b, float(s)):
            return found
    return None


def _has_corner(family: SolutionFamily, interval: Interval) -> bool:
    """At a fold the parameter's rate vanishes with the eigenvalue. It jumps if the step has turned
    onto another branch where they cross."""
    if not family.spectrum_shows_folds or interval.a.direction * interval.b.direction >= 0:
        return False
    (p, q), errors = interval.values.real[:, :RATE], interval.errors[:, :RATE].max(axis=0)
    is_real = (interval.values.imag[:, :RATE] <= errors).all(axis=0)
    vanishes = is_real & ((np.sign(p) != np.sign(q)) | ~interval.has_sign[:, :RATE].all(axis=0))
    p, q, errors = p[vanishes], q[vanishes], errors[vanishes]
    turn = interval.a.rate / (interval.a.rate - interval.b.rate)
    is_apart = np.abs(p + turn * (q - p)) > _APART * np.abs(q - p) + errors
    return bool(vanishes.any() and is_apart.all())


def _has_jump(interval: Interval, split: _Split) -> bool:
    """Whether the narrowest interval round a branch point shows a jump in place of a zero."""
    is_steady = (interval.nonlinearity < 0.5) | (interval.values.real.prod(axis=0) >= 0)
    return not (split.fraction is None or split.may_fail or is_steady[:RATE].all())


def _split(step: Step, interval: Interval, task: _Task, length: float) -> _Split:
    family, values, has_sign = step.family, interval.values.real, interval.has_sign
    if np.isnan(values).any():
        return _Split(0.5)
    if family.is_cycle and (split := _change_of_sign(family, interval, length)):
        return split
    crosses = (np.sign(values).prod(axis=0) < 0) & has_sign.any(axis=0)
    crosses &= (np.abs(values) > _AT_ZERO * interval.errors).all(axis=0)
    is_real = (interval.values.imag <= interval.errors).any(axis=0)
    is_real[RATE:] = False
    is_watched = np.ones(len(crosses), bool)
    is_watched[RATE] = not family.spectrum_shows_folds or (is_real & ~has_sign.any(axis=0)).any()

    kept = _Split(None)
    if singular := _branch_point(family, interval, crosses, is_real):
        column, critical = singular
        split = _approach(step, interval, column, critical, length)
        if split.fraction is not None:
            return split
        kept, is_watched = split, is_watched & ~critical
        is_watched[column] = False

    crosses &= is_watched
    may_vanish = interval.may_vanish & is_watched & ~crosses & (task.linear_width == 0)
    if family.is_cycle:  # So near to their errors, the multipliers' slopes are noise.
        may_vanish[:RATE] &= (np.abs(values) > DECIDED * interval.errors).any(axis=0)[:RATE]
    # A pair that oscillates on the axis and leaves it as real has met at zero, abruptly.
    is_complex = interval.values.imag > interval.errors
    if ((is_complex & ~has_sign) & (~is_complex & has_sign)[::-1]).any():
        return kept._replace(fraction=0.5)
    if may_vanish.any():
        column = int(np.argmax(may_vanish))
        heights = np.sign(values[:, column].sum()) * interval.cubic(column, _INNER)
        # A cubic without a dip stands for a logarithm's singularity, which halving nears sooner.
        has_no_dip = family.is_cycle and np.argmin(heights) in (0, len(_INNER) - 1)
        return kept._replace(fraction=0.5 if has_no_dip else _INNER[np.argmin(heights)])
    zeros = map(interval.zero, np.flatnonzero(crosses).tolist())
    inner = [x for x in zeros if min(x, 1 - x) * interval.width > step.resolution]
    if not inner:
        return kept
    fraction, nonlinearity = min(inner), interval.nonlinearity[crosses].max()
    fraction = fraction if nonlinearity < 0.5 else np.clip(fraction, _INNER[0], _INNER[-1])
    return kept._replace(fraction=fraction, is_linear=nonlinearity < _LINEAR)


def _branch_point(
    family: SolutionFamily, interval: Interval, crosses: np.ndarray, is_real: np.ndarray
) -> tuple[int, np.ndarray] | None:
    """If the interval may hold one: the test function that vanishes there, and those that tell how
    near it is. A fold is a real eigenvalue that crosses and a parameter that turns. Either one
    without the other is a branch point."""
    columns, has_sign = np.arange(len(crosses)), interval.has_sign.all(axis=0)
    if crosses[OWN] and family.test_kind == "branch_point":
        return OWN, np.zeros_like(crosses)
    if not family.spectrum_shows_folds:
        return None
    crossing, turn = crosses & is_real & has_sign, interval.a.direction * interval.b.direction
    if crossing.sum() > 1 or (crossing.any() and turn > 0):
        return int(np.argmax(crossing)), crossing
    if turn >= 0 or crossing.any() or (is_real & ~has_sign).any():
        return None
    # On the curved branch of a pitchfork, an eigenvalue only touches zero.
    sizes = np.where(is_real, np.abs(interval.values.real).min(axis=0), np.inf)
    return RATE, is_real & (columns == np.argmin(sizes))


def _approach(
    step: Step, interval: Interval, column: int, critical: np.ndarray, length: float
) -> _Split:
    """Bring the end that is farther from a branch point nearer, but not onto it."""
    noise = interval.errors[:, critical] / np.abs(interval.values.real[:, critical])
    zero, nonlinearity = interval.zero(column), interval.nonlinearity[column]
    is_noisy, least = noise > _NOISY, noise.min() if noise.size else 0.0
    is_monotone = (
        interval.nonlinearity[critical] < 0.5 if column not in (RATE, OWN) else nonlinearity < 0.5
    )
    sizes = np.abs(interval.values.real[:, critical])
    is_at_end = (is_noisy & (sizes < _LINEAR * sizes[::-1])).any(axis=0) & is_monotone
    is_near = noise.size > 0 and (is_noisy.all(axis=0) | is_at_end).all()
    rounding = min(step.family.rounding(at.point) for at in (interval.a, interval.b))
    is_near |= rounding > _MAX_ROUNDING * (_LENIENCE if 0 < least < _PRECISE else 1.0)
    is_near |= column == OWN and interval.width < _NEAREST * length
    if column not in (RATE, OWN):
        a, b = interval.a.point, interval.b.point
        is_near |= min(a.value_error, b.value_error) > _NOISY * abs(a.value - b.value)
    if is_near:
        return _Split(None, "branch_point", may_fail=True)
    # The error grows like the inverse cube of the distance, at the most.
    factor = np.clip(max(2 * nonlinearity, (least / _NOISY) ** (1 / 3)), 0.01, 0.5)
    fraction = zero + (1 - zero) * factor if zero < 0.5 else zero * (1 - factor)
    # A multiplier's error is mostly that of its own steps, and says nothing of the corrector.
    is_ill_conditioned = least / factor**2 > _ILL_CONDITIONED
    if step.family.is_cycle:
        is_ill_conditioned = 0 < sizes.max(initial=0.0) < _SINGULAR_LOG
    may_fail = is_ill_conditioned or rounding / factor > _SINGULAR
    may_fail |= column == OWN and interval.width < _NEAREST**0.5 * length
    # Cycles of half the period are there by symmetry, so they cannot just be passed by.
    may_fail |= column == RATE and step.family.is_period_halving(interval.a.point, step.ranges)
    return _Split(fraction, "branch_point", bool(may_fail))


def _change_of_sign(family: SolutionFamily, interval: Interval, length: float) -> _Split | None:
    """A multiplier outside the unit circle that changes its sign has been inside. On a long canard
    that takes an exponentially short stretch."""
    values = interval.values[:, :RATE]
    is_unstable = (values.real > interval.errors[:, :RATE]).all(axis=0)
    is_negative = is_unstable & (values.imag == np.pi)
    if not is_negative.sum() % 2:
        return None
    changes = is_negative[0] != is_negative[1]
    left, right = values[:, changes].real.min(axis=1)
    if min(left, right) < np.log(_STEEP * interval.width):
        # Where the multiplier itself would vanish, if it were linear.
        margin = 0.01 if interval.is_linear[:RATE][changes].all() else 0.35
        fraction = np.clip(0.5 + np.tanh((left - right) / 2) / 2, margin, 1 - margin)
        return _Split(fraction, "fold_and_doubling")
    a, b = interval.a, interval.b
    turn = interval.width * max(at.direction * at.rate for at in (a, b))
    if max(turn, abs(a.point.value - b.point.value)) >= family.tol * a.point.scale:
        return _Split(0.5, "fold_and_doubling")
    fraction = 0.5 if interval.width > _AROUND_STEEP * length else None
    return _Split(fraction, "fold_and_doubling", may_fail=True)
