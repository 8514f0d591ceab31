"""The paper's figures in order, each with its recipe, and the paper's numbers beside ours."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smst_jax import paper
from smst_jax.core import display
from smst_jax.paper.experiment import Experiment
from smst_jax.paper.morris_lecar import POINT
from smst_jax.paper.reciprocal_inhibition import PAPER_POINT
from smst_jax.plot.trajectories import smooth_curves

Results = dict[str, Any]
#: What is compared, the paper's value as it prints it, and the computed one.
Row = tuple[str, str, str]
_NOT_GIVEN = "not given"


class PaperFigure(NamedTuple):
    """One recipe, and what the page says about it. `notes` explain where the paper differs."""

    numbers: tuple[int, ...]
    recipe: Callable[[], Experiment]
    caption: str
    compare: Callable[[Results], list[Row]]
    notes: tuple[str, ...] = ()


def _show(values: Any, digits: int = 12) -> str:
    return display.numbers(np.asarray(values), digits)


def _linear(found: Results) -> list[Row]:
    excess = _show(found["decay ratio"] * math.e - 1, 9)
    return [
        ("relative error of the decay over an interval of length ε", "below 0.0015", excess),
        ("y − x1 on the slow manifold, in units of ε", "1", _show(found["lag"])),
    ]


def _bursts(found: Results) -> list[Row]:
    orbits = list(found.values())
    signs = [np.sign(smooth_curves(orbit)[1][0, :, 0]) for orbit in orbits]
    stabilities = [display.stability(orbit.log_multipliers) for orbit in orbits]
    return [
        ("spikes per burst", "2, 3", _show([(np.diff(sign) > 0).sum() for sign in signs])),
        ("stability", "stable, stable", ", ".join(stabilities)),
        ("periods", _NOT_GIVEN, _show([orbit.period for orbit in orbits], 6)),
    ]


def _intersection(found: Results) -> list[Row]:
    current = found["intersection"].z[2]
    return [("I where the manifolds meet on v = 0.05", _NOT_GIVEN, _show(current))]


def _bracketing(found: Results) -> list[Row]:
    return [
        (f"v on S at I = {POINT[2]}", str(POINT[0]), f"{found['test'].z[0]:.15f}"),
        ("w there", str(POINT[1]), f"{found['test'].z[1]:.15f}"),
        ("least offset that brackets the paper's point", "1e-11", _show(found["paper"].distance)),
        ("least offset that brackets our point", _NOT_GIVEN, _show(found["test"].distance)),
    ]


def _arrivals(found: Results) -> list[Row]:
    count = found["unstable"].reached.sum()
    return [("trajectories of Wᵘ(S) that reach the section", "40", _show(count))]


def _sections(found: Results) -> list[Row]:
    sides = ("below", "almost on it", "above")
    rows = [
        (f"w on Wᵘ(S) less w on Wˢ(S) at ε = {eps}", side, _show(gap, 4))
        for (eps, gap), side in zip(found["gaps"].items(), sides, strict=True)
    ]
    return [
        *rows,
        ("ε at which they meet", "about 0.006366", _show(found["intersection"].params["eps"], 10)),
    ]


def _returns(found: Results) -> list[Row]:
    result = found["return_map"]
    spikes = np.append(result.jump_spikes[:, 0], result.jump_spikes[-1, 1])
    return [
        ("spikes along the segment", "2, 3, 2", _show(spikes)),
        ("v at the jumps", _NOT_GIVEN, _show(result.jumps[:, 0], 9)),
        ("least return value of v", "about 0.007296", _show(result.end[:, 0].min(), 7)),
    ]


def _contraction(found: Results) -> list[Row]:
    family = found["unstable"]
    ends = np.asarray(family.trace())[:, :2]
    spread = np.abs(ends - ends[-1])[np.asarray(family.z)[:, 2] <= 0.02].max()
    return [
        ("(v, w) where Wᵘ(S) arrives", "0.0072701057, 0.3683819196", _show(ends[-1], 11)),
        ("spread of those that leave S at I ≤ 0.02", "within 1e-10", _show(spread, 2)),
    ]


def _jump_back(found: Results) -> list[Row]:
    place = found["intersection"].z[1:]
    return [("(x2, y) where the manifolds meet", _NOT_GIVEN, _show(place, 10))]


def _fast_wave(found: Results) -> list[Row]:
    return [("speed s", "about 1.2463", _show(found["orbit"].params["s"]))]


def _slow_waves(found: Results) -> list[Row]:
    return [
        (f"speed s of the {name}", "about 0.29491", _show(wave.params["s"]))
        for name, wave in found.items()
    ]


def _inhibition(found: Results) -> list[Row]:
    what = "(v1, v2) on the slow manifold, at the (q1, q2) of the paper's point"
    return [(what, _show(PAPER_POINT[:2]), _show(found["through the point"].z[0, :2], 10))]


FIGURES = (
    PaperFigure(
        (1,),
        paper.boundary_conditions,
        "The linear system at ε = 0.04. A trajectory starts in a plane, is drawn onto the saddle "
        "slow manifold S, and leaves it to end on a line. Fixing both ends is what makes S "
        "computable.",
        _linear,
        (
            "The paper's bound of 0.0015 compares the scheme's decay with exp(δ/ε). The sign is a "
            "misprint: it holds for exp(−δ/ε).",
        ),
    ),
    PaperFigure(
        (2,),
        paper.morris_lecar_coexisting_bursts,
        "Two bursts of the Morris-Lecar model that are both stable at (k, ε) = (−0.24, "
        "0.00412234944): against time, and in the (I, v) plane over the critical manifold.",
        _bursts,
        (
            "The printed equations have unbalanced brackets, and the constants of their two tanh "
            "terms are out of place. With tanh((v + 0.01)/0.15) in the equation of v, and "
            "tanh((v − 0.1)/0.145) in that of w, they give the paper's own point in figure 4. "
            "Figures 2 to 8 use these.",
        ),
    ),
    PaperFigure(
        (3,),
        paper.morris_lecar_manifolds,
        "The stable and unstable manifolds of S meet near the homoclinic orbit of the fast "
        "subsystem, at (k, ε) = (−0.22, 0.002). Of two trajectories on either side, one spikes "
        "again and the other falls away.",
        _intersection,
    ),
    PaperFigure(
        (4,),
        paper.morris_lecar_bracketing,
        "Trajectories from offsets of 1e-4 to 1e-13 along the strong fibres of one point of S, "
        "forward and backward in time. Opposite offsets leave in opposite directions, so the point "
        "is at least that near to S.",
        _bracketing,
        (
            "The paper's point is about 6e-12 from S, which is why its own test passes at 1e-11 "
            "and fails at 1e-12.",
        ),
    ),
    PaperFigure(
        (5,),
        paper.morris_lecar_unstable_manifold,
        "Both sides of Wᵘ(S), followed forward, and part of Wˢ(S), followed backward, as far as "
        "the section I = 0.075, at (k, ε) = (−0.22, 0.006366).",
        _arrivals,
        (
            "The paper's caption has I increasing at the section. It is decreasing there, as the "
            "paper's text says.",
        ),
    ),
    PaperFigure(
        (6,),
        paper.morris_lecar_sections,
        "The traces of both manifolds on I = 0.075. As ε grows, Wᵘ(S) passes through Wˢ(S), and "
        "the burst loses its third spike.",
        _sections,
        (
            "The paper's caption gives ε = 0.006367 for the last panel, and its text 0.00637. The "
            "text is right: at 0.006367 the traces have not yet crossed.",
        ),
    ),
    PaperFigure(
        (7,),
        paper.morris_lecar_return_map,
        "The returns of 300 points of a segment in I = 0.075. Of the five trajectories, four lie "
        "beside the two jumps, and one starts at the local maximum between them.",
        _returns,
    ),
    PaperFigure(
        (8,),
        paper.morris_lecar_contraction,
        "Where a trajectory of Wᵘ(S) arrives on I = 0.075, against where it leaves S. Most of the "
        "manifold is contracted into one point.",
        _contraction,
    ),
    PaperFigure(
        (9,),
        paper.fitzhugh_nagumo_intersection,
        "The FitzHugh-Nagumo equation at ε = 0.001 and the fast wave's speed. The unstable "
        "manifold of the right slow manifold crosses the stable manifold of the left one on the "
        "section Σ, and the trajectory through that point is the wave's jump back.",
        _jump_back,
    ),
    PaperFigure(
        (10, 11),
        paper.fitzhugh_nagumo_fast_wave,
        "The fast wave. Simulation from the equilibrium q falls off the right slow manifold "
        "early. The paper glues the wave from fast and slow pieces; here it is solved whole, and "
        "the pieces are marked afterwards.",
        _fast_wave,
    ),
    PaperFigure(
        (12,),
        paper.fitzhugh_nagumo_slow_waves,
        "Two slow waves, over the critical manifold. They spiral about its middle sheet.",
        _slow_waves,
        (
            "The paper's speed of 0.29491 should be 0.29495. Its single and double pulse have "
            "three and four humps, and speeds that differ in the eighth digit.",
            "The paper has the double pulse pass near the right slow manifold before its last "
            "loop. It passes near the left one.",
        ),
    ),
    PaperFigure(
        (13,),
        paper.reciprocal_inhibition_fibres,
        "Two neurons that inhibit each other, with two slow variables: a trajectory on a saddle "
        "slow manifold, and trajectories from offsets of 1e-8 along its strong fibres.",
        _inhibition,
        (
            "The paper does not give ε. Its point is within 2e-7 of the slow manifold for "
            "ε = 1e-4, which is used here.",
            "The paper's trajectory has a layer at each end, so its first and last fibres fall to "
            "one side. This one is on the manifold up to both ends.",
        ),
    ),
)
