"""The parts of the page. Each adds to the script, and returns its HTML."""

import base64
import dataclasses
import io
from html import escape
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import smst_jax as smst
from smst_jax.analyses.sameness import extremes
from smst_jax.analyses.time_scales import CLEAR_GAP
from smst_jax.core import display
from smst_jax.numerics.scales import ULP, or_one
from smst_jax.orbits.search.attractor import attractor
from smst_jax.plot.dissections import from_silence
from smst_jax.plot.style import BLUE, VERMILION, verbatim
from smst_jax.plot.trajectories import smooth_curves
from smst_jax.report.script import Script
from smst_jax.system import Model

_DPI = 110
#: The most variables and parameters in a figure.
_PANELS, _BARS = 6, 20
#: Without a duration in the file: how many periods are simulated, or else slowest times.
_PERIODS, _SLOWEST_TIMES = 5, 10
#: The states of the run from which equilibria are solved for, and the fraction of the variables'
#: sizes within which two are the same.
_GUESSES, _SAME = 12, 1e-6
#: Beside a variable's size on the run, this much is what Newton's method leaves of a zero.
_ZERO = 1e-60
_AT_REST = "The trajectory settles on an equilibrium. --set changes a value."
_NO_SPLIT = (
    f"No rates are {CLEAR_GAP:g} times apart, so no variables are taken as slow. Name them with "
    "--slow."
)


class DoesNotApply(Exception):
    pass


@dataclasses.dataclass
class Analysis:
    script: Script
    vary: dict[str, tuple[float, float]]
    #: That of the attractor, once it is known.
    kind: str = ""

    def equations(self) -> str:
        text = f"<pre>{escape(repr(self.script['model']))}</pre>"
        return text + display.grid(["parameter", "value"], self._changes()) * bool(self._changes())

    def _changes(self) -> list[list[str]]:
        model, script = self.script["model"], self.script
        own, given = model.params | model.start, script["params"] | script["start"]
        return [[name, f"set to {x:.12g}"] for name, x in given.items() if x != own[name]]

    def simulation(self) -> str:
        duration, note = self.script["model"].duration, "The duration is the file's."
        if duration is None:
            duration, note = self._duration(), "The file gives no duration, so this one is chosen."
        self.script.run(
            f"run = smst.integrate(system, params, start, duration={duration!r}, t0=model.t0)",
            'smst.save(here / "simulation.npz", run)',
        )
        run = self.script["run"]
        t, z = (x[0] for x in smooth_curves(run, 20_000))
        note += f" No step's estimated relative error is above {max(run.error, ULP):.0e}."
        return _time_series(t, z, run.names) + _paragraph(note)

    def _duration(self) -> float:
        system, params, start = (self.script[name] for name in ("system", "params", "start"))
        frozen = system.freeze(self.script["model"].t0)
        kind, arc = attractor(Model.of(frozen, params), np.array(list(start.values())))
        if kind == "cycle":
            return _rounded(_PERIODS * arc.t[-1])
        rates = smst.time_scales(frozen, params, start).rates.values()
        return _rounded(_SLOWEST_TIMES / min((rate for rate in rates if rate > 0), default=1.0))

    def time_scales(self) -> str:
        self._require_autonomous()
        self.script.run("scales = smst.time_scales(system, params, start)")
        scales, system = self.script["scales"], self.script["system"]
        self.kind, verdict = scales.attractor, _NO_SPLIT
        if isinstance(system, smst.SlowFast):
            verdict = f"The split is yours: {', '.join(system.slow_names)} slow."
        elif scales.is_clear:
            verdict = f"The split takes {', '.join(scales.slow)} as slow. --slow gives another."
        figure = _image(smst.plot.time_scales(scales).figure, "The variables' rates")
        return figure + _summary(scales) + _paragraph(verdict)

    def equilibria(self) -> str:
        self._require_autonomous()
        system, params, start = (self.script[name] for name in ("system", "params", "start"))
        states = np.array([list(start.values())])
        if (run := self.script.get("run")) is not None:
            along = np.asarray(run(np.linspace(run.t[0], run.t[-1], _GUESSES)))
            low, high = extremes(run)
            states = np.vstack([along[::-1], (low + high) / 2, *np.linspace(low, high, 4)])
        found: list[np.ndarray] = []
        for guess in states:
            z = np.asarray((point := smst.equilibrium(system, params, guess, throw=False)).z)
            sizes = or_one(np.abs(states).max(axis=0) + np.abs(z))
            if point.success and all(np.abs((z - x) / sizes).max() > _SAME for x in found):
                found.append(z)
        searched = f"Newton's method was started from {len(states)} states in the run's range"
        if not found:
            family = " The run comes to rest, so its equilibrium is one of a family."
            is_family = self.kind == "equilibrium"
            return _paragraph(f"{searched}, and found none that is isolated.{family * is_family}")
        self.script.run(
            "guesses = [",
            *(f"    {z.tolist()!r}," for z in found),
            "]",
            "equilibria = [smst.equilibrium(system, params, z) for z in guesses]",
            'smst.save(here / "equilibria.npz", equilibria)',
        )
        rows = [
            [
                display.state(x.z * (np.abs(x.z) > _ZERO * np.abs(states).max(axis=0)), x.names),
                display.stability(x.eigenvalues),
                display.numbers(x.eigenvalues),
            ]
            for x in self.script["equilibria"]
        ]
        table = display.grid(["state", "stability", "eigenvalues"], rows)
        totals = [name for name in self.script["equilibria"][0].params if name not in params]
        held = f" It held {', '.join(totals)}, whose eigenvalues are left out." * bool(totals)
        return table + _paragraph(f"{searched}.{held} There may be others; --vary follows them.")

    def orbit(self) -> str:
        self._require_cycle()
        self.script.run(
            "orbit = smst.periodic_orbit(system, params, start)",
            'smst.save(here / "orbit.npz", orbit)',
        )
        orbit = self.script["orbit"]
        note = "The trivial multiplier is left out. An imaginary part of π means a negative one."
        return _time_series(*from_silence(orbit), orbit.names) + _summary(orbit) + _paragraph(note)

    def dissection(self) -> str:
        self._require_autonomous()
        scales, system = self.script.get("scales"), "system"
        if not isinstance(self.script["system"], smst.SlowFast):
            if self.kind == "equilibrium":
                raise DoesNotApply(f"{_AT_REST} --slow draws the fast subsystem all the same.")
            if scales is None or not scales.is_clear:
                raise DoesNotApply(_NO_SPLIT)
            system = f"system.split(slow={list(scales.slow)!a})"
        self.script.run(
            f"dissection = smst.dissect({system}, params, start, progress=False)",
            'smst.save(here / "dissection.npz", dissection)',
        )
        found = self.script["dissection"]
        return _image(smst.plot.dissection(found).figure, "The dissection") + _summary(found)

    def sensitivity(self) -> str:
        self._require_cycle()
        if self.script.get("orbit") is None:
            raise DoesNotApply("There is no periodic orbit to differentiate.")
        if not (params := self.script["params"]):
            raise DoesNotApply("The model has no parameters.")
        self.script.run(
            "gradient = jax.grad(lambda p: smst.periodic_orbit(system, p, orbit).period)(params)",
            'smst.save(here / "gradient.npz", gradient)',
        )
        period = float(self.script["orbit"].period)
        slopes = {name: float(x) for name, x in self.script["gradient"].items()}
        shares = {name: params[name] * x / period + 0.0 for name, x in slopes.items()}
        ranked = sorted(shares, key=lambda name: -np.nan_to_num(abs(shares[name]), nan=-1.0))
        rows = [
            [name, f"{params[name]:.10g}", *(_number(x[name]) for x in (slopes, shares))]
            for name in ranked
        ]
        shown = [name for name in ranked[:_BARS] if abs(shares[name]) > 0][::-1]
        ax = plt.subplots(figsize=(7, 1 + 0.24 * len(shown)), layout="constrained")[1]
        colours = [BLUE if shares[name] > 0 else VERMILION for name in shown]
        ax.barh(list(map(verbatim, shown)), [shares[name] for name in shown], color=colours)
        ax.set_xlabel("% change of the period for 1% of the parameter")
        table = display.grid(["parameter p", "value", "∂T/∂p", "(p/T) ∂T/∂p"], rows)
        note = "These are derivatives. They hold until the orbit changes its form, as by a spike."
        return _image(ax.figure, "The period's sensitivities") + table + _paragraph(note)

    def diagram(self) -> str:
        self._require_autonomous()
        self.script.run(
            f"diagram = smst.diagram(system, params, start, over={self.vary!a}, progress=False)",
            'smst.save(here / "diagram.npz", diagram)',
        )
        found = self.script["diagram"]
        figure = _image(smst.plot.diagram(found).figure, "The diagram") if found.branches else ""
        return figure + _summary(found)

    def _require_autonomous(self) -> None:
        try:
            Model.of(self.script["system"], self.script["params"])
        except ValueError as error:
            if "depends on t" not in str(error):
                raise
            raise DoesNotApply(
                "The equations depend on the time. Set the stimulus to zero with --set."
            ) from None

    def _require_cycle(self) -> None:
        self._require_autonomous()
        if self.kind == "equilibrium":
            raise DoesNotApply(_AT_REST)
        if self.kind == "trajectory":
            raise DoesNotApply(
                "The trajectory was not seen to repeat. It may be chaotic or quasi-periodic."
            )


def _rounded(duration: float) -> float:
    return float(f"{duration:.2g}")


def _number(value: float) -> str:
    return f"{value:.6g}" if np.isfinite(value) else "none"


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _summary(result: Any) -> str:
    return result._repr_html_()


def _time_series(t: np.ndarray, z: np.ndarray, names: tuple[str, ...]) -> str:
    count = min(len(names), _PANELS)
    size = (8, 0.8 + 1.1 * count)
    figure, axes = plt.subplots(
        count, sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    for ax, name, values in zip(axes[:, 0], names, z.T, strict=False):
        ax.plot(t, values, color=BLUE, linewidth=0.9)
        ax.set(ylabel=verbatim(name), xmargin=0)
    axes[-1, 0].set_xlabel("t")
    note = f"These are the first {count} of {len(names)} variables."
    return _image(figure, "The variables against time") + _paragraph(note) * (count < len(names))


def _image(figure: Any, text: str) -> str:
    figure.savefig(image := io.BytesIO(), format="png", dpi=_DPI)
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<img alt="{escape(text)}" src="{source}">'
