"""All figures of the paper as files, and as one HTML page that needs no other file."""

import base64
import io
from collections.abc import Collection
from html import escape
from pathlib import Path

import jax
import matplotlib.pyplot as plt

import smst_jax as smst
from smst_jax.core import display
from smst_jax.core.files import replacing
from smst_jax.core.progress import progress_bar
from smst_jax.paper.figures import FIGURES, PaperFigure
from smst_jax.report.page import STYLE

_DPI = 130


def write(
    folder: Path, *, only: Collection[int] | None = None, progress: bool = False
) -> tuple[Path, list[str]]:
    """Draw the figures into a folder. It returns the page, and a message for each that failed."""
    chosen = [figure for figure in FIGURES if only is None or set(only) & set(figure.numbers)]
    sections, failures = [], []
    with progress_bar(progress, "Figures", total=len(chosen), unit="figure") as bar:
        for figure in chosen:
            bar.set_postfix_str(figure.recipe.__name__)
            try:
                body = _run(figure, folder)
            except smst.SolveError as error:
                failures.append(f"{_title(figure)}: {error}")
                body = f'<p class="failure">This figure failed. {escape(str(error))}</p>'
            sections.append(f'<h2 id="figure-{figure.numbers[0]}">{_title(figure)}</h2>\n{body}')
            bar.update()
    with replacing(folder / "index.html") as file:
        file.write(_page(chosen, sections).encode())
    return folder / "index.html", failures


def _title(figure: PaperFigure) -> str:
    return f"Figure{'s' * (len(figure.numbers) > 1)} {' and '.join(map(str, figure.numbers))}"


def _run(figure: PaperFigure, folder: Path) -> str:
    drawing, results = figure.recipe()
    name, image = figure.recipe.__name__, io.BytesIO()
    drawing.savefig(image, format="png", dpi=_DPI)
    plt.close(drawing)
    with replacing(folder / f"{figure.numbers[0]:02}_{name}.png") as file:
        file.write(image.getvalue())
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    parts = [
        f'<img alt="{escape(drawing.get_suptitle())}" src="{source}">',
        f"<p>{escape(figure.caption)} Recipe: <code>smst_jax.paper.{name}</code>.</p>",
        display.grid(("", "the paper", "computed here"), figure.compare(results)),
        *(f'<p class="note">{escape(note)}</p>' for note in figure.notes),
    ]
    return "\n".join(parts)


def _page(figures: list[PaperFigure], sections: list[str]) -> str:
    links = (f'<a href="#figure-{f.numbers[0]}">{n}</a>' for f in figures for n in f.numbers)
    body = "\n".join(sections)
    return f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Computing Slow Manifolds of Saddle Type, computed again</title>
<style>{STYLE}</style>
<h1>Computing Slow Manifolds of Saddle Type, computed again</h1>
<p>The figures of John Guckenheimer and Christian Kuehn's paper, under their numbers there. Each
picture, and each value in the column “computed here”, comes from this run of smst-jax
{smst.__version__} with JAX {jax.__version__}. Marked paragraphs explain the paper's misprints, and
where our results differ. Times are slow time.</p>
<nav>Figures: {" ".join(links)}</nav>
{body}
</html>
"""
