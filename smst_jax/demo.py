"""The paper's Morris-Lecar saddle manifold, with its derivatives and a figure."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from smst_jax import models
from smst_jax.core.inputs import Array
from smst_jax.core.progress import progress_bar
from smst_jax.slow.manifold import SlowManifold, slow_flow, slow_manifold
from smst_jax.system import Section

START, END = [-0.18, 0.02, 0.07], Section("I", -0.01)
PAPER_SECTION = Section("I", 0.025187193494031)
BLUE, ORANGE = "#0072B2", "#D55E00"


def run(folder: Path, *, progress: bool = False) -> None:
    system, params = models.morris_lecar()

    def point(params: dict[str, Any]) -> tuple[Array, tuple[Array, SlowManifold]]:
        gamma = slow_manifold(system, params, START, until=END)
        state = gamma.crossing(PAPER_SECTION)
        return state, (state, gamma)

    print(f"Morris-Lecar saddle manifold, eps = {params['eps']}, k = {params['k']}", flush=True)
    with progress_bar(progress, "Compiling and solving", total=2, unit="step") as bar:
        slopes, (state, gamma) = jax.jacfwd(point, has_aux=True)(params)
        bar.update()
        manifold = np.asarray(gamma(np.linspace(0, gamma.t[-1], 400)))
        flow = slow_flow(system, params, START, until=END)
        critical = np.asarray(flow(np.linspace(0, flow.t[-1], 4000)))
        path = folder / "morris_lecar_manifold.png"
        _figure(manifold, critical, np.asarray(state)).savefig(path, dpi=150)
        bar.update()

    print(f"At I = {PAPER_SECTION.value}:")
    for at, name in enumerate(system.fast_names):
        print(
            f"  {name} = {state[at]: .15f}   d{name}/d eps = {slopes['eps'][at]: .10e}"
            f"   d{name}/dk = {slopes['k'][at]: .10e}"
        )
    print(f"Error estimate: {gamma.error:.1e} (ambiguity of the manifold: {gamma.ambiguity:.1e})")
    print(f"Figure: {path}")


def _figure(manifold: np.ndarray, critical: np.ndarray, point: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle("The saddle slow manifold of the Morris-Lecar model")
    left, right = figure.subplots(1, 2)
    left.plot(manifold[:, 2], manifold[:, 0], color=BLUE, linewidth=3, label="slow manifold")
    left.plot(critical[:, 2], critical[:, 0], "k:", label="critical manifold")
    left.plot(point[2], point[0], "o", color=ORANGE, label="the paper's point")
    left.set(xlabel="I", ylabel="v")
    left.legend()
    gap = manifold[:, 0] - np.interp(manifold[:, 2], critical[::-1, 2], critical[::-1, 0])
    right.plot(manifold[:, 2], gap, color=BLUE)
    right.set(xlabel="I", ylabel="v: slow less critical manifold")
    return figure
