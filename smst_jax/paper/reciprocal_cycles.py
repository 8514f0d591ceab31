"""The cycles of the reciprocal inhibition model, whose bifurcations the paper leaves open."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import smst_jax as smst
from smst_jax import plot
from smst_jax.paper.experiment import Experiment, panels
from smst_jax.paper.reciprocal_inhibition import PAPER_POINT
from smst_jax.plot.axes import legend
from smst_jax.plot.style import BLACK, GREEN, ORANGE, PURPLE, SKY, VERMILION
from smst_jax.plot.trajectories import smooth_curves

_START = [1.0, -1.0, 0.1, -0.1]
#: A state is slow if a Newton step to the critical manifold is shorter than this.
_SLOW = 0.05
#: A canard repels by at least this many factors of e. It starts at a fold if its first rate is
#: below the second fraction of its largest.
_REPULSION, _AT_FOLD = 3.0, 0.5
_COLOURS = (VERMILION, SKY, GREEN, ORANGE, PURPLE)


class _Canard(NamedTuple):
    kind: str
    z: np.ndarray


def _canard_finder(system: smst.SlowFast) -> Callable[[Any], list[_Canard]]:
    """A function that gives an orbit's slow segments on sheets that repel in some direction."""

    @jax.jit
    def linearised(z: Any, params: Any) -> Any:
        def fast(state: Any) -> Any:
            return system.field(state, params)[:2]

        return jax.vmap(fast)(z), jax.vmap(jax.jacfwd(fast))(z)[..., :2]

    def canards(orbit: Any) -> list[_Canard]:
        t = np.linspace(0, float(orbit.period), 4000, endpoint=False)
        z = np.asarray(orbit(t))
        z = np.roll(z, -np.argmin(z[:, 0]), axis=0)  # It then starts on an attracting sheet.
        rates, jacobians = map(np.asarray, linearised(z, orbit.params))
        growth = np.linalg.eigvals(jacobians).real.max(axis=1)
        is_slow = np.abs(np.linalg.solve(jacobians, rates[..., None])).max(axis=(1, 2)) < _SLOW
        # A neuron is on its middle branch where its own feedback is positive.
        branches = np.where(z[:, :2] > 0, "high", "low").astype(object)
        branches[np.einsum("nii->ni", jacobians) > 0] = "middle"
        sheets, found = np.where(is_slow & (growth > 0), "v1 " + branches[:, 0], ""), []
        sheets = np.where(sheets != "", sheets + ", v2 " + branches[:, 1], "")
        for sheet, run in itertools.groupby(range(len(t)), sheets.__getitem__):
            if sheet and growth[at := list(run)].sum() * t[1] > _REPULSION:
                is_at_fold = growth[at[0]] < _AT_FOLD * growth[at].max()
                found.append(_Canard(f"{sheet}, from a {'fold' if is_at_fold else 'jump'}", z[at]))
        return found

    return canards


def _draw_orbit(ax: Any, orbit: Any, canards: list[_Canard]) -> None:
    ax.plot(*smooth_curves(orbit, 8000)[1][0].T[:2], color=BLACK, linewidth=0.7, label="orbit")
    kinds = sorted({canard.kind for canard in canards})
    for kind, z in canards:
        colour = _COLOURS[kinds.index(kind) % len(_COLOURS)]
        ax.plot(*z.T[:2], color=colour, linewidth=3, label=kind)
    ax.set(xlabel="v1", ylabel="v2", title=f"sigma2 = {float(orbit.params['sigma2']):.10f}")


def reciprocal_inhibition_cycles(*, eps: float = 1e-4, steps: int = 100) -> Experiment:
    """The family of the cycle at sigma2 = 1.4, for so many `steps` each way: it has no known end.

    `stretches` has a row for each part between two events: its first and last point, their values
    of sigma2, whether it is stable, and the kinds of its canards.
    """
    system, params = smst.models.reciprocal_inhibition(eps=eps, sigma2=1.4)
    orbit = smst.periodic_orbit(system, params, _START)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Step limit", RuntimeWarning)
        branch = smst.continuation(orbit, "sigma2", within={"sigma2": (1, 3)}, max_steps=steps)
    canards, values = list(map(_canard_finder(system), branch)), branch.params["sigma2"]
    ends = sorted({0, len(branch) - 1, *(event.index for event in branch.events)})
    stretches = [
        {
            "points": (first, last),
            "sigma2": (float(values[first]), float(values[last])),
            "stable": bool(branch.stable[last]),
            "canards": sorted({x.kind for own in canards[first : last + 1] for x in own}),
        }
        for first, last in itertools.pairwise(ends)
    ]

    figure, (family, plane) = panels(f"Reciprocal inhibition: cycles at eps = {eps:g}", 2)
    plot.branch(branch, "period", ax=family)
    longest = int(np.argmax([sum(len(x.z) for x in own) for own in canards]))
    _draw_orbit(plane, branch[longest], canards[longest])
    legend(plane, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    return Experiment(figure, {"branch": branch, "stretches": stretches})


def reciprocal_inhibition_orbit() -> Experiment:
    """The cycle through the paper's point. It is on the family of the stable cycle at the paper's
    sigma2, where that family first comes back to this value."""
    system, params = smst.models.reciprocal_inhibition()
    stable = smst.periodic_orbit(system, params, _START)
    options: dict[str, Any] = {"until": params["sigma2"], "direction": 1, "stability": False}
    branch = smst.continuation(stable, "sigma2", within={"sigma2": (1, 1.6)}, **options).check()
    orbit = branch[-1]
    crossings = np.asarray(orbit.crossings(smst.Section("v2", PAPER_POINT[1])))
    distance = float(np.abs(crossings - PAPER_POINT).max(axis=1).min())
    canards = _canard_finder(system)(orbit)

    figure, (family, plane) = panels("Reciprocal inhibition: the orbit of the paper's point", 2)
    plot.branch(branch, "period", ax=family)
    _draw_orbit(plane, orbit, canards)
    plane.plot(
        *PAPER_POINT[:2], "o", color=BLACK, markerfacecolor="none", label="the paper's point"
    )
    legend(plane, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    found = {"orbit": orbit, "distance": distance, "canards": [x.kind for x in canards]}
    return Experiment(figure, found | {"branch": branch})
