"""Hooks for mkdocs: the notebooks become pages, as they are stored, and the API lists itself."""

import json
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import smst_jax

NOTEBOOKS = Path(__file__).parent.parent / "notebooks"


def on_files(files: Files, config: Any) -> Files:
    pages = {f"notebooks/{path.stem}.md": _markdown(path) for path in NOTEBOOKS.glob("*.ipynb")}
    public = [getattr(smst_jax, name) for name in smst_jax.__all__]
    results = [x for x in public if isinstance(x, type) and _is_result(x)]
    calls = [x for x in public if callable(x) and x not in results]
    pages["api/calls.md"] = _api("Calls", "All are members of `smst_jax`.", calls)
    pages["api/results.md"] = _api(
        "Results", "Each also has the members of its base class.", results
    )
    for name in ("plot", "models", "paper"):
        module = getattr(smst_jax, name)
        members = [getattr(module, member) for member in sorted(module.__all__)]
        pages[f"api/{name}.md"] = _api(f"smst_jax.{name}", module.__doc__.split("\n")[0], members)
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links are written to work in the repository, where the notebooks lie beside docs/."""
    markdown = re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)
    return re.sub(r"\]\(([\w-]+)\.ipynb", r"](\1.md", markdown).replace("](../docs/", "](../")


def _is_result(cls: type) -> bool:
    """Results, and those of their parts that document attributes for users."""
    return hasattr(cls, "_repr_html_") or "Attributes:" in (cls.__doc__ or "")


def _api(title: str, lead: str, members: list[Any]) -> str:
    entries = (f"::: {member.__module__}.{member.__name__}" for member in members)
    return "\n\n".join([f"# {title}", lead, *entries])


def _markdown(path: Path) -> str:
    blocks = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        blocks.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", ()):
            data = {kind: "".join(text) for kind, text in output.get("data", {}).items()}
            if "image/png" in data:
                blocks.append(f"![The cell's figure](data:image/png;base64,{data['image/png']})")
            elif "text/html" in data:
                blocks.append(data["text/html"])
            else:
                text = data.get("text/plain") or "".join(output["text"])
                blocks.append(f"```text\n{text.rstrip()}\n```")
    return "\n\n".join([*blocks, f"This page is `notebooks/{path.name}` in the repository."])
