"""What the paper leaves open about the Morris-Lecar burster, at k = -0.22 unless it says."""

import itertools
from typing import Any

import numpy as np

import smst_jax as smst
from smst_jax import plot
from smst_jax.paper.experiment import Experiment, panels
from smst_jax.paper.morris_lecar import EPS, SECTION, SEGMENT, SPIKE, saddle_manifold, times_between
from smst_jax.plot.axes import legend
from smst_jax.plot.style import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION

_BOX = {"v": (-0.6, 0.2), "w": (-0.1, 1), "I": (-0.04, 0.09)}
_COLOURS = (BLUE, SKY, GREEN, ORANGE, VERMILION, PURPLE)


def _bursts(last: float = 0.0062, k: float = -0.22) -> smst.Branch:
    """Their branch from eps = 0.0066, where they have two spikes, down to `last`."""
    system, params = smst.models.morris_lecar(eps=0.0066, k=k)
    burst = smst.periodic_orbit(system, params, [-0.3, 0.0, 0.08])
    return smst.continuation(burst, "eps", until=last).check()


def _spikes(orbit: Any) -> int:
    is_up = np.asarray(orbit["v"]) > 0
    return int((is_up[1:] & ~is_up[:-1]).sum())


def canards_through_the_fold() -> Experiment:
    """The longest canards between two and three spikes, which pass through the fold of S."""
    (system, params), branch = smst.models.morris_lecar(), _bursts()
    longest = int(branch.period.argmax())
    figure, (plane, lengths) = panels("Morris-Lecar: canards through the fold", 2)
    plot.critical_manifold(smst.critical_manifold(system, params, _BOX), ("I", "v"), ax=plane)
    for at, colour in ((longest - 4, ORANGE), (longest, BLACK), (longest + 4, PURPLE)):
        label = f"period {branch.period[at]:.2f}"
        plot.phase_portrait(branch[at], ax=plane, color=colour, linewidth=1, label=label)
    legend(plane, loc="upper left", bbox_to_anchor=(1, 1))
    plot.branch(branch, "min I", against="arclength", ax=lengths)
    return Experiment(figure, {"branch": branch, "longest": branch[longest]})


def filled_return_map() -> Experiment:
    """The return map, with the returns of the canards that start inside its jumps."""
    system, saddle = saddle_manifold(EPS)
    result = smst.return_map(system, saddle.params, SEGMENT, until=SECTION, spike=SPIKE)
    t = times_between(saddle, 0.071, 0.0, 40)
    family = smst.unstable_manifold(system, saddle, t, until=SECTION)
    least, returns = [*np.asarray(family.trajectories.min("I"))], [*family.trace()[:, 0]]
    # S ends at its fold. Canards that go beyond it are followed from their least I instead.
    for orbit in _bursts():
        if orbit.min("I") < 0:
            start = orbit.z[np.argmin(orbit["I"])]
            least.append(float(orbit.min("I")))
            returns.append(smst.integrate(system, saddle.params, start, until=SECTION).z[-1, 0])
    found = {"return_map": result, "least_I": np.array(least), "returns": np.array(returns)}

    figure, (whole, inside) = panels("Morris-Lecar: the return map with its jumps filled", 2)
    for jump in np.asarray(result.jumps)[:, 0]:
        beside = np.searchsorted(result.start[:, 0], jump) + np.array([-1, 0])
        ends = min(returns), np.max(result.end[beside, 0])
        whole.plot([jump] * 2, ends, color=VERMILION, label="canards")
    plot.return_map(result, ax=whole)
    inside.plot(least, returns, ".", color=VERMILION, label="canards")
    inside.axhline(np.min(result.end[:, 0]), color=GREY, label="least return by simulation")
    inside.set(xlabel="least I on the way", ylabel="v on return", ylim=(0.00726, 0.00735))
    inside.legend()
    return Experiment(figure, found)


def canard_stability() -> Experiment:
    """Where the bursts between two and three spikes are stable, and the doubled ones."""
    branch = _bursts()
    # The doubled bursts exist in so thin a range of eps that rounding leaves errors near 1e-8.
    doubled = smst.continuation(branch.events[-1], "eps", until=0.006368, tol=1e-7).check()

    def growth(orbit: Any) -> float:
        return orbit.log_multipliers[0].real

    figure, (rates, near) = panels("Morris-Lecar: the stability of canards", 2)
    plot.branch(branch, growth, against="min I", ax=rates)
    rates.set(ylabel="log of the largest multiplier's modulus")
    plot.branch(branch, "min I", ax=near, label="bursts")
    plot.branch(doubled, "min I", ax=near, color=ORANGE, label="doubled bursts")
    near.set(xlim=(0.0063677, 0.0063683))
    legend(near, loc="upper left", bbox_to_anchor=(1, 1))
    return Experiment(figure, {"branch": branch, "doubled": doubled})


def coexisting_spike_numbers() -> Experiment:
    """The ranges of eps in which each spike number is stable, for three values of k."""
    ranges: dict[float, list[tuple[int, float, float]]] = {}
    branches = {}
    figure, (ax,) = panels("Morris-Lecar: stable bursts")
    for k in (-0.22, -0.23, -0.24):
        branch = branches[k] = _bursts(0.002, k)
        eps, at, ranges[k] = branch.params["eps"], 0, []
        for is_stable, run in itertools.groupby(branch.stable):
            last = at + len(list(run)) - 1
            if is_stable:
                spikes = _spikes(branch[(at + last) // 2])
                low, high = np.sort(eps[[max(at - 1, 0), last]])
                ranges[k].append((spikes, low, high))
                look = {"color": _COLOURS[spikes - 2], "label": f"{spikes} spikes"}
                ax.plot([low, high], [k] * 2, linewidth=6, solid_capstyle="butt", **look)
            at = last + 1
    ax.set(xlabel="eps", ylabel="k", yticks=list(ranges), ylim=(-0.245, -0.215))
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return Experiment(figure, {"ranges": ranges, "branches": branches})
