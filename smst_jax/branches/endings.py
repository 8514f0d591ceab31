"""Cycles that shrink to an equilibrium, as is confirmed by solving for that point, and equilibria
that run off to infinity."""

import itertools

import numpy as np

from smst_jax.bifurcations import hopf
from smst_jax.bifurcations.codim2 import solve_codim2
from smst_jax.bifurcations.equilibria import solve_bifurcation
from smst_jax.bifurcations.event import Event, parameters_in, with_coefficients
from smst_jax.bifurcations.kinds import KINDS
from smst_jax.branches.family import Ending, Point, Ranges, SolutionFamily
from smst_jax.collocation.options import DEFAULT_TOL
from smst_jax.numerics.scales import TINY
from smst_jax.orbits.search.linearisation import linearise
from smst_jax.orbits.solving import ORBIT_TOL
from smst_jax.system import Model

#: A parameter or a period that changes by less than this fraction has all but reached its limit.
#: Once rounding stops the steps, the second must do.
_SETTLED, _SETTLED_IF_STUCK = 1e-6, 1e-3
#: A curve of cycles is followed to within this fraction of the parameter at its end; to the second
#: factor times that, once rounding stops the steps.
_NEAR_END, _IF_STUCK = 1e-4, 100.0
#: There a cycle is below this fraction of the variables' ranges.
_SMALL = 0.1
#: A cycle that a step leaves below this fraction of its size may be shrinking to a point.
_SHRUNK = 0.7
#: Rounding grows as a cycle shrinks, so from this fraction of `tol` on the next step would fail.
_NEAR_TOL = 0.1
#: The fraction by which a cycle may differ from what a normal form or its limit says.
_AGREES = 1e-2
#: An exponent within this of a whole number is taken to be it.
EXPONENT_SLACK = 0.2
#: A branch has an asymptote if a variable grows steadily by this factor, over at least so many
#: steps, while the parameter moves by less than the last fraction.
_UNBOUNDED, _GROWING_STEPS, _STILL = 1e3, 3, 1e-7


def at_asymptote(name: str, points: list[Point]) -> Ending | None:
    last = points[-1]
    still = itertools.takewhile(
        lambda x: abs(x.value - last.value) <= _STILL * last.scale, reversed(points)
    )
    sizes = np.abs([x.solution.z for x in still])
    if len(sizes) <= _GROWING_STEPS:
        return None
    # Next to a pitchfork, too, a variable grows from zero, but then the parameter gathers speed.
    moves = np.abs(np.diff([x.value for x in points[-len(sizes) :]]))
    grows = (np.diff(sizes, axis=0) < 0).all(axis=0) & (sizes[0] > _UNBOUNDED * sizes[-1])
    if not (grows & (sizes[-1] > 0)).any() or moves[-1] > moves[0]:
        return None
    variable = last.solution.names[np.argmax(grows)]
    reason = f"Unbounded: {variable} runs off to infinity as {name} tends to {last.value:.9g}."
    return Ending("unbounded", reason, last.value)


def growth_rate(points: np.ndarray, moves: np.ndarray, weights: np.ndarray) -> float:
    """The relative change of a cycle's size, from its mesh points and their changes."""
    shape = (points - points.mean(axis=0)) * weights
    return float((shape * moves * weights).sum() / (shape**2).sum())


def at_hopf(
    family: SolutionFamily, points: list[Point], ranges: Ranges, is_stuck: bool
) -> Ending | None:
    """Next to a Hopf point, the parameter's distance from it goes like the square of the size.
    While it does not, a fold may lie between, so the cycles go on as far as rounding allows."""
    if len(points) < 2:
        return None
    before, last = points[-2:]
    extents = [np.ptp(point.extremes, axis=0) for point in (before, last)]
    sizes = [(extent / ranges.variables).max() for extent in extents]
    period = float(last.solution.period)
    change = abs(period / float(before.solution.period) - 1)
    is_limited = is_stuck or family.rounding(last) > _NEAR_TOL * family.tol
    if sizes[1] > (1.0 if is_limited else _SHRUNK) * sizes[0]:
        return None
    # A parameter that ends at zero never settles beside itself, but then the cycle is tiny.
    move = min(abs(last.value - before.value) / last.scale, sizes[1] ** 2)
    if max(change, move) > (_SETTLED_IF_STUCK if is_limited else _SETTLED):
        return None
    if (event := _hopf_inside(last, family.name, last.solution.problem.model)) is None:
        return None
    rate = last.tangent[-1] / growth(last, ranges)
    distance = last.value - float(event.value)
    is_limited |= abs(distance) < 100 * (float(event.error) + last.value_error)
    if not is_limited and abs(rate / (distance + TINY) - 2) > EXPONENT_SLACK:
        return None
    event, place = hopf.described(event), f"{family.name} = {event.value:.12g}"
    reason = f"Hopf point: the cycles shrink to an equilibrium at {place}."
    return Ending("hopf", reason, float(event.value), event, hopf.cycle_dimension(event))


def at_degenerate_hopf(
    curve: str, names: tuple[str, str], last: Point, cycle: Point, ranges: Ranges, is_stuck: bool
) -> Ending | None:
    """Folds of cycles shrink to a Bautin point, and torus points to a zero-Hopf or a double Hopf
    point. `names` are the curve's parameter and the free one, in which `cycle` is `last`."""
    # Both parameters' distances from the end go like the square of the size.
    rate, reach = growth(cycle, ranges), _NEAR_END * max(last.scale, ranges.high - ranges.low)
    left = -last.tangent[-1] / rate / 2
    size = (np.ptp(last.extremes, axis=0) / ranges.variables).max()
    is_near = rate < 0 and abs(left) < reach
    if size > _SMALL or not (is_near or is_stuck):
        return None
    model, centre = last.solution.problem.model, last.extremes.mean(axis=0)
    kind, frequencies = "bautin", [2 * np.pi / float(last.solution.period), 0.0]
    if curve == "torus":
        rates = np.linalg.eigvals(linearise(model, centre[None])[1][0])
        for own in (1j * frequencies[0], -1j * frequencies[0]):
            rates = np.delete(rates, np.argmin(np.abs(rates - own)))
        frequencies[1] = abs(rates[np.argmin(np.abs(rates.real))].imag)
        kind = "double_hopf" if frequencies[1] else "zero_hopf"
    event = solve_codim2(kind, names, model, centre, frequencies, ORBIT_TOL)
    miss = abs(float(event.value) - last.value - left * (not is_stuck))
    is_inside = (np.abs(event.solution.z - centre) / ranges.variables).max() < size
    is_same = is_inside and abs(float(event.frequency) / frequencies[0] - 1) < 10 * _AGREES
    if not (event.success and is_same and miss < reach * (_IF_STUCK if is_stuck else 1.0)):
        return None
    return ending_at(event, "the cycles of this curve shrink to an equilibrium")


def ending_at(event: Event, what: str) -> Ending:
    """At a point of codimension two."""
    place = ", ".join(f"{name} = {event.params[name]:.12g}" for name in parameters_in(event))
    label = KINDS[event.kind].label
    reason = f"{label[0].upper()}{label[1:]} point: {what} at {place}."
    return Ending(event.kind, reason, float(event.value), end=with_coefficients(event))


def _hopf_inside(cycle: Point, name: str, model: Model) -> Event | None:
    """The Hopf point that has the centre and the frequency of a small cycle."""
    centre, frequency = cycle.extremes.mean(axis=0), 2 * np.pi / float(cycle.solution.period)
    event = solve_bifurcation("hopf", name, (model, model), centre, frequency, DEFAULT_TOL, False)
    is_same = event.success and abs(float(event.frequency) / frequency - 1) < _AGREES
    return event if is_same else None


def growth(cycle: Point, ranges: Ranges) -> float:
    values, moves = (cycle.details.chart.shape.split(x)[0][:, 0] for x in (cycle.x, cycle.tangent))
    return growth_rate(values, moves, 1 / ranges.variables)
