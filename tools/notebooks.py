"""Run notebooks, and fail on any error. With --write, keep their outputs, made small for git."""

import argparse
import base64
import io
import os
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image
from traitlets.config import Config

_WIDGET = "application/vnd.jupyter.widget-view+json"


def run(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        # A socket in a private folder, in place of a port that others could reach.
        kernel = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        config = Config({"KernelManager": kernel})
        client = NotebookClient(notebook, timeout=900, record_timing=False, config=config)
        client.execute(cwd=folder, env=environment)
    # A widget catches the errors of its callback, and shows them as its output.
    for saved in notebook.metadata.pop("widgets", {}).values():
        for widget in saved["state"].values():
            for output in widget["state"].get("outputs", ()):
                if output["output_type"] == "error":
                    raise RuntimeError(f"A widget in {path} failed: {output['evalue']}")
    return notebook


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Drop progress bars and widgets, which are dead without a kernel, and shrink the pictures."""
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [
                output
                for output in cell.outputs
                if output.get("name") != "stderr" and _WIDGET not in output.get("data", {})
            ]
            for data in (output.get("data", {}) for output in cell.outputs):
                if "image/png" in data:
                    data["image/png"] = _with_palette(data["image/png"])


def _with_palette(encoded: str) -> str:
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    small = picture.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(file := io.BytesIO(), "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="+")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    for path in options.paths:
        start = time.monotonic()
        notebook = run(path)
        print(f"{path}: {time.monotonic() - start:.0f} s", flush=True)
        if options.write:
            tidy(notebook)
            nbformat.write(notebook, path)
