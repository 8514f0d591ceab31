import csv

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst
from smst_jax.branches.loop import ContinuationLoop
from tests.bifurcations.forms import rotation
from tests.branches.models import PLANAR_MORRIS_LECAR


def reaction(t, u, p):
    rate = p["p"] * (1 - u[0]) * jnp.exp(u[1])
    return [rate - u[0], 14 * rate - 3 * u[1]]


REACTION = smst.System(reaction, names=("u1", "u2")), {"p": 0.0}, [0, 0]
OVER = {"p": (0, 0.2)}
KNOWN = [0.088931846186, 0.1055071, 0.105738978272, 0.130900044820]


def kinds(parts):
    return [part.kind for part in parts]


def assert_is_the_reaction(found):
    assert (found.unfinished, kinds(found.branches)) == ((), ["equilibrium", "cycle"])
    assert kinds(found.events) == ["fold", "homoclinic", "fold", "hopf"]
    assert (
        np.abs([x.value for x in found.events] - np.array(KNOWN)) < [1e-12, 5e-8, 1e-12, 1e-12]
    ).all()


def test_the_reaction_with_its_table_and_figure(tmp_path):
    assert_is_the_reaction(found := smst.diagram(*REACTION, over=OVER))
    found.to_csv(tmp_path / "events.csv")
    rows = list(csv.DictReader((tmp_path / "events.csv").read_text("utf-8-sig").splitlines()))
    assert (rows[3]["kind"], rows[3]["criticality"]) == ("hopf", "supercritical")
    smst.save(tmp_path / "diagram.npz", found)
    for measure in (None, "max u2", "period"):
        ax = smst.plot.diagram(smst.load(tmp_path / "diagram.npz"), measure)
    assert [text.get_text() for text in smst.plot.diagram(found).texts] == ["LP", "HOM", "LP", "H"]
    assert ax.get_ylabel() == "period"
    plt.close("all")


def test_it_keeps_its_work_on_ctrl_c_and_is_resumed_from_a_file(tmp_path, monkeypatch):
    advance = ContinuationLoop._advance

    def interrupted(loop):
        if loop.family.is_cycle and len(loop._points) > 5:
            raise KeyboardInterrupt
        return advance(loop)

    monkeypatch.setattr(ContinuationLoop, "_advance", interrupted)
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        part = smst.diagram(*REACTION, over=OVER)
    monkeypatch.undo()
    assert (kinds(part.branches), part.success) == (["equilibrium", "cycle"], False)
    smst.save(tmp_path / "part.npz", part)
    assert_is_the_reaction(
        smst.diagram(*REACTION, over=OVER, resume=smst.load(tmp_path / "part.npz"))
    )
    with pytest.raises(ValueError, match="other variables, params or over"):
        smst.diagram(*REACTION, over={"p": (0, 1)}, resume=part)


def test_the_lorenz_system_has_each_symmetric_copy_once():
    def field(t, z, p):
        x, y, w = z
        return [10 * (y - x), p["r"] * x - y - x * w, x * y - 8 / 3 * w]

    found = smst.diagram(
        smst.System(field, names=("x", "y", "z")), {"r": 0.0}, [0] * 3, over={"r": (0, 30)}
    )
    assert kinds(found.events) == ["branch_point", *["homoclinic"] * 2, *["hopf"] * 2]
    values = [1, 13.92655741, 13.92655741, 470 / 19, 470 / 19]
    assert_allclose([event.value for event in found.events], values, rtol=0, atol=1e-8)
    assert kinds(found.branches) == ["equilibrium"] * 2 + ["cycle"] * 2


def test_isolas_of_equilibria_and_of_cycles():
    def spot(t, z, p):
        return -z * ((z - 3) ** 2 + (p["a"] - 0.31) ** 2 - 1e-4)

    found = smst.diagram(
        smst.System(spot, names="x"), {"a": 0.0}, 0.0, over={"a": (-1, 1)}, bounds={"x": (-5, 5)}
    )
    assert_allclose([event.value for event in found.events], [0.3, 0.32], rtol=1e-10, atol=0)
    assert [branch.ending for branch in found.branches] == ["target", "closed_loop"]

    ring = smst.System(
        lambda t, z, p: rotation(*z, 0.25 - (z @ z - 1) ** 2 - p["a"] ** 2), names=("x", "y")
    )
    found = smst.diagram(ring, {"a": -0.9}, [2, 0], over={"a": (-1, 1)})
    assert kinds(found.branches) == ["equilibrium", "cycle"]
    assert_allclose([event.value for event in found.events], [-0.5, 0.5], rtol=1e-9, atol=0)


def test_doublings_are_followed_to_the_stated_depth():
    def roessler(t, z, p):
        x, y, w = z
        return [-y - w, x + 0.2 * y, 0.2 + w * (x - p["c"])]

    system = smst.System(roessler, names=("x", "y", "z"))
    found = smst.diagram(system, {"c": 2.5}, [1, 1, 0], over={"c": (2.5, 4)}, doublings=1)
    assert kinds(found.events) == ["period_doubling"] * 2
    assert_allclose([event.value for event in found.events], [2.8324, 3.8374], rtol=0, atol=1e-4)
    assert kinds(found.branches).count("cycle") == 2


def test_the_oxidation_of_co():
    def field(t, u, p):
        (x, y, s), z = u, 1 - u.sum()
        return [
            5 * z**2 - 2 * x**2 - 10 * x * y,
            p["q"] * z - 0.1 * y - 10 * x * y,
            0.0675 * (z - p["k"] * s),
        ]

    system, over = smst.System(field, names=("x", "y", "s")), {"q": (0.5, 2), "k": (0.1, 2)}
    found = smst.diagram(system, {"q": 2.5, "k": 0.4}, [0, 0.9, 0.05], over=over).check()
    local = [x for x in found.events if x.kind != "saddle_node_loop"]
    assert kinds(local) == ["bautin", "bautin", "cusp", "bogdanov_takens", "bogdanov_takens"]
    known = [
        (0.8913189807743, 0.232487354203),
        (0.9242550152186, 0.3058792674779),
        (1.006408329678, 0.3559912732087),
        (1.161198708822, 0.7223390725222),
        (1.417627637601, 0.9713975734853),
    ]
    assert_allclose([(x.params["q"], x.params["k"]) for x in local], known, rtol=0, atol=1e-11)
    assert sorted(kinds(found.branches)) == ["fold", "fold_of_cycles", *["homoclinic"] * 2, "hopf"]


def test_planar_morris_lecar(tmp_path):
    over = {"I": (-50, 300), "V3": (-5, 25)}
    found = smst.diagram(PLANAR_MORRIS_LECAR, {"I": 0.0, "V3": 12.0}, [-60, 0], over=over).check()
    assert set(kinds(found.branches)) == {"fold", "hopf", "homoclinic", "fold_of_cycles"}
    (takens,) = (x for x in found.events if x.kind == "bogdanov_takens")
    assert_allclose([takens.params["I"], takens.value], [45.8887848, 5.1528117], rtol=0, atol=1e-7)
    smst.save(tmp_path / "diagram.npz", found)
    assert len(smst.plot.diagram(smst.load(tmp_path / "diagram.npz")).texts) == len(found.events)
    plt.close("all")

    loops = [x for x in found.events if x.kind == "saddle_node_loop"]
    assert_allclose([loops[0].params["I"], loops[0].value], [38.21, 18.34], rtol=0, atol=5e-3)
    # Ordinary loops, ever nearer to the fold, lead to the same point.
    for curve in (x for x in found.branches if x.ending == "saddle_node_loop"):
        saddles = [
            smst.equilibrium(PLANAR_MORRIS_LECAR, x.params, x.equilibrium) for x in curve[-5:]
        ]
        weak = [min(np.asarray(x.eigenvalues).real, key=abs) for x in saddles]
        limit = np.polynomial.Polynomial.fit(weak, curve.params["V3"][-5:], 4)(0)
        assert_allclose(curve.end.value, limit, rtol=0, atol=2e-6)
        again = smst.bifurcation_point(PLANAR_MORRIS_LECAR, curve.end.params, curve.end)
        assert_allclose(again.value, curve.end.value, rtol=1e-10, atol=0)
