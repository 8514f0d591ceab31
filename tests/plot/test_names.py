"""Names are drawn sign for sign, whatever matplotlib would make of them."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backends.backend_agg import RendererAgg

import smst_jax as smst
from smst_jax import plot
from smst_jax.plot.style import verbatim
from tests.storage.examples import FOLDER

NAMES = ["_h", "cost_$_in_$", "$x$", r"a\$b\alpha", "_nolegend_", "5% {of} x^2\\"]


@pytest.fixture
def drawn(monkeypatch):
    """The plain texts that reach the renderer. Mathematics comes as `math: ...`."""

    def texts(ax):
        seen = []

        def note(self, gc, x, y, text, prop, angle, ismath=False, mtext=None):
            seen.append(f"math: {text}" if ismath else text)

        monkeypatch.setattr(RendererAgg, "draw_text", note)
        ax.figure.canvas.draw()
        return seen

    return texts


def renamed(kind, name):
    return dataclasses.replace(smst.load(FOLDER / f"{kind}.npz"), names=(name, "$", "_$"))


@pytest.mark.parametrize("name", NAMES)
def test_variables(name, drawn):
    gamma = renamed("slow_manifold", name)
    assert {name, "$", "_$", f"{name}, $, _$"} <= set(drawn(plot.time_series(gamma)))
    assert {name, "_$"} <= set(drawn(plot.phase_portrait(gamma)))
    assert {name, "$", "_$"} <= set(drawn(plot.phase_portrait(gamma, gamma.names)))
    assert f"{name} on return" in drawn(plot.return_map(renamed("return_map", name)))


@pytest.mark.parametrize("name", NAMES)
def test_parameters(name, drawn):
    fit = smst.load(FOLDER / "fit.npz")
    fit = dataclasses.replace(fit, path={name: fit.path["eps"]})
    assert name in drawn(plot.fit_history(fit, name))
    assert {name, "_$"} <= set(drawn(plot.heat_map(np.eye(2), {name: [1, 2], "_$": [1, 2]})))

    def measure(solution):
        return solution.z[0]

    measure.__name__ = name
    assert name in drawn(plot.branch(smst.load(FOLDER / "branch.npz"), measure))


@pytest.mark.parametrize(("label", "text"), [("$x^2$", "math: $x^2$"), ("a_$_b_$", "a_$_b_$")])
def test_a_label_keeps_its_mathematics_unless_that_would_raise(label, text, drawn):
    assert text in drawn(plot.heat_map(np.eye(2), {"a": [1, 2], "b": [1, 2]}, label=label))
    assert text in drawn(plot.phase_portrait(renamed("slow_manifold", "x"), label=label))


def test_the_legend_keeps_its_order_and_hides_what_the_user_hides(drawn):
    gamma = renamed("slow_manifold", "_h")
    ax = plot.time_series(gamma, "_h", label="_hidden")
    ax.plot([0], [0], label="own")
    plot.time_series(gamma, ax=ax)
    for step in (1, -1):
        legend = plot.legend(ax, reverse=step < 0).get_legend()
        assert [text.get_text() for text in legend.get_texts()] == ["own", "_h", r"\$", r"_\$"][
            ::step
        ]
        assert [x.get_color() for x in legend.get_lines()] == [x.get_color() for x in ax.lines[1:]][
            ::step
        ]
    ax.set_ylabel("$v$")
    assert "math: $v$" in drawn(ax)


def test_other_settings_of_matplotlib(drawn):
    with plt.rc_context({"text.parse_math": False}):
        assert "$x$" in drawn(plot.time_series(renamed("slow_manifold", "$x$")))
    with plt.rc_context({"text.usetex": True}):
        assert verbatim("g_$ 5%\\") == r"g\_\$ 5\%\textbackslash{}"


def test_a_masked_point_of_a_heat_map_is_drawn_as_failed():
    values = np.ma.masked_equal([[1, -999], [2, 3]], -999)
    (mesh,) = plot.heat_map(values, {"a": [1, 2], "b": [1, 2]}).collections
    assert (mesh.get_array().tolist(), mesh.norm.vmin) == ([[1, 2], [None, 3]], 1)
