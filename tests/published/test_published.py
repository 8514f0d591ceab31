"""Published models go from their equations to a saved figure as the manual says, with no option."""

import dataclasses
import functools
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst
from tests.pixels import colours_at, has_colour
from tests.published import equations, peer


@dataclasses.dataclass
class Case:
    field: Callable
    #: The variables, the fast ones first, each with a generous range.
    box: dict
    slow: tuple
    params: dict
    #: The peer's stretch of a slow manifold, its number of unstable directions, and any parameters
    #: that differ there.
    stretch: Callable
    unstable: int
    changes: dict
    #: A state in the basin of the cycle.
    start: list
    #: The parameter of the branches, and its value where the cycles stop.
    name: str
    until: float
    #: A rough stable equilibrium, and the values between which it has one Hopf point.
    rest: list
    bracket: tuple

    @functools.cached_property
    def system(self):
        return smst.SlowFast.from_field(self.field, names=self.box, slow=self.slow)

    @functools.cached_property
    def reference(self):
        return self.stretch(self.field, self.params | self.changes)

    @functools.cached_property
    def manifold(self):
        _, z = self.reference
        rough = np.where(np.isin(list(self.box), self.slow), z[0], 1.03 * z[0])
        until = smst.Section(self.slow[0], z[-1, -len(self.slow)])
        return smst.slow_manifold(self.system, self.params | self.changes, rough, until=until)

    @functools.cached_property
    def orbit(self):
        return smst.periodic_orbit(self.system, self.params, self.start)

    @functools.cached_property
    def rests(self):
        first = smst.equilibrium(self.system, self.params | {self.name: self.bracket[0]}, self.rest)
        return smst.continuation(first, self.name, until=self.bracket[1])

    @functools.cached_property
    def cycles(self):
        return smst.continuation(self.orbit, self.name, until=self.until)


CASES = [
    Case(
        equations.hodgkin_huxley,
        box={"V": (-80, 55), "m": (0, 1), "h": (0.05, 0.6), "n": (0.3, 0.8)},
        slow=("h", "n"),
        params={"eps": 1, "I": 12, "tau_h": 10, "tau_n": 10},
        stretch=lambda *model: peer.simulated_manifold(*model, [-75, 0.015, 0.15, 0.75], 30),
        unstable=0,
        changes={},
        start=[-65, 0.05, 0.6, 0.32],
        name="I",
        until=30,
        rest=[-65, 0.05, 0.6, 0.32],
        bracket=(0, 12),
    ),
    Case(
        equations.koper,
        box={"x": (-2.3, 2.3), "y": (0, 1.4), "z": (0, 2.5)},
        slow=("y", "z"),
        params={"eps": 0.01, "k": -10, "lam": -6.9},
        stretch=lambda *model: peer.simulated_manifold(*model, [-0.6, 0.54, 0.8], -0.25),
        unstable=1,
        changes={},
        start=[2, 0, 0],
        name="lam",
        until=-6.87,
        rest=[1, 1, 1],
        bracket=(-9, -7),
    ),
    Case(
        equations.oregonator,
        box={"x": (0, 1.3e5), "y": (0, 2000), "z": (0, 35000)},
        slow=("y", "z"),
        params={"eps": 1, "f": 1},
        stretch=lambda *model: peer.simulated_manifold(*model, [1, 1700, 3000], 200),
        unstable=0,
        changes={},
        start=[1, 2, 3],
        name="f",
        until=1.3,
        rest=[3, 1.5, 3],
        bracket=(2, 1.4),
    ),
    Case(
        equations.beta_cell,
        box={"V": (-75, -15), "n": (0, 1), "c": (0.05, 0.25)},
        slow=("c",),
        params={"eps": 1, "gKATP": 178, "kPMCA": 0.14},
        stretch=lambda *model: peer.saddle_manifold(
            *model, [-51, 9e-4, 0.171], [-55, 4e-4, 0.132], 27000
        ),
        unstable=1,
        changes={"kPMCA": 0.18},
        start=[-65, 0, 0.1],
        name="kPMCA",
        until=0.1401,
        rest=[-64, 0, 0.12],
        bracket=(0.08, 0.132),
    ),
    Case(
        equations.rosenzweig_macarthur,
        box={"prey": (-0.1, 1.1), "predator": (0.05, 0.6)},
        slow=("predator",),
        params={"eps": 0.005, "half": 0.3, "death": 0.4},
        stretch=lambda *model: peer.simulated_manifold(*model, [0.02, 0.31], -2500),
        unstable=1,
        changes={"eps": 0.001},
        start=[0.5, 0.3],
        name="death",
        until=0.5,
        rest=[0.7, 0.3],
        bracket=(0.7, 0.4),
    ),
]
pytestmark = pytest.mark.parametrize(
    "case", CASES, ids=lambda case: case.field.__name__, scope="module"
)


def test_critical_manifold(case):
    critical = smst.critical_manifold(case.system, case.params, case.box)
    assert case.unstable in [sheet.unstable_dimension for sheet in critical.sheets]
    count, widths = -len(case.slow), np.ptp(list(case.box.values()), axis=1)
    z = np.concatenate([sheet.z for sheet in critical.sheets])

    def fast(states):
        return np.array(case.field(0, states.T, case.params, np)[:count])

    # The rates are no larger than a move by a billionth of the box would make them.
    slack = sum(abs(fast(z + move) - fast(z)) for move in 1e-9 * np.diag(widths))
    assert (abs(fast(z)) <= slack + 1e-16).all()


def test_slow_manifold(case):
    (t, z), gamma = case.reference, case.manifold
    assert gamma.unstable_dimension == case.unstable
    assert gamma.ambiguity < 1e-12
    scale = abs(z).max(axis=0)
    assert_allclose(gamma.t[-1], t[-1], rtol=1e-10)
    assert_allclose(gamma(t[:-1]) / scale, z[:-1] / scale, rtol=0, atol=1e-10)


def check_cycle(case, orbit, params):
    last = case.system.names[-1]
    level = (orbit.min(last) + orbit.max(last)) / 2
    start = np.asarray(orbit.crossing(smst.Section(last, level, +1)))
    period, end = peer.loop(case.field, params, start, 2 * float(orbit.period))
    scale = abs(orbit.z).max(axis=0)
    assert_allclose(orbit.period, period, rtol=1e-9)
    assert_allclose(end / scale, start / scale, 0, 1e-7)


def test_orbit(case):
    check_cycle(case, case.orbit, case.params)


def test_branch_of_equilibria(case):
    (event,) = case.rests.events
    value, end = peer.rests(case.field, case.params, case.name, case.bracket, case.rest)
    assert event.kind == "hopf"
    assert_allclose(event.value, value, rtol=1e-9)
    assert_allclose(case.rests[-1].z, end, rtol=1e-9)
    assert (case.rests.stable[0], case.rests.stable[-1]) == (True, False)


def test_branch_of_cycles(case):
    assert case.cycles.ending == "target"
    check_cycle(case, case.cycles[-1], case.params | {case.name: case.until})


def test_saved_figure(case, tmp_path):
    smst.save(tmp_path / "all.npz", [case.manifold, case.orbit, case.rests, case.cycles])
    manifold, orbit, *branches = smst.load(tmp_path / "all.npz")
    assert orbit.log_multipliers[0].real < 0
    assert len(branches[1]) == len(case.cycles)
    figure, (left, right) = plt.subplots(ncols=2, figsize=(10, 4), layout="constrained")
    smst.plot.phase_portrait(orbit, ax=left, color="red", linewidth=3, label="orbit")
    smst.plot.phase_portrait(manifold, ax=left, color="blue", linewidth=3, label="slow manifold")
    for branch in branches:
        smst.plot.branch(branch, ax=right)
    left.get_legend().remove()
    figure.savefig(tmp_path / "figure.png")
    plt.close(figure)
    first = case.system.names[0]
    assert left.dataLim.ymax == pytest.approx(float(case.orbit.max(first)), rel=1e-2, abs=0)
    assert (right.get_xlabel(), right.get_ylabel()) == (case.name, first)
    image = plt.imread(tmp_path / "figure.png")
    shown = [case.system.names.index(label) for label in (left.get_xlabel(), left.get_ylabel())]
    on_manifold = colours_at(image, left, case.reference[1][1:-1, shown])
    assert has_colour(on_manifold, "blue").all()
    on_orbit = colours_at(image, left, np.asarray(case.orbit.z)[:, shown])
    assert (on_orbit[:, 1] < 0.1).all()  # Red, or under the blue.
    assert has_colour(on_orbit, "red").any()
