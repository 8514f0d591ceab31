"""Which reader an XML file needs. Each stands on a library that is an extra."""

import importlib
from pathlib import Path
from xml.etree import ElementTree

from smst_jax.readers.equations import Equations, ReadError, quoted

#: libsbml and myokit recurse into formulas.
MAX_DEPTH = 200
_NEEDS = {"sbml": "Python 3.12 or later, and ", "cellml": ""}


def read_xml(path: Path, ignore: tuple[str, ...]) -> Equations:
    root, depth = "", 0
    try:
        with path.open("rb") as file:
            for event, element in ElementTree.iterparse(file, ("start", "end")):
                root, depth = root or element.tag, depth + (1 if event == "start" else -1)
                if depth > MAX_DEPTH:
                    raise ReadError(
                        f"as a whole: its elements are nested over {MAX_DEPTH} deep, which is the "
                        "limit. Split its longest formula."
                    )
    except ElementTree.ParseError as error:
        place = f"line {error.position[0]}"
        raise ReadError(f"{place}: this is no sound XML ({error}). Export it again.") from None
    except (LookupError, ValueError) as error:
        if isinstance(error, ReadError):
            raise
        raise ReadError(f"line 1: {error}. Save the file as UTF-8.") from None
    if (kind := next((x for x in _NEEDS if f"www.{x}.org/" in root), None)) is None:
        raise ReadError(f"as a whole: its root {quoted(root)} is neither SBML nor CellML.")
    try:
        reader = importlib.import_module(f"smst_jax.readers.{kind}")
    except ImportError as error:
        raise ImportError(
            f"{path.name} needs {_NEEDS[kind]}the extra {kind}. In a clone of smst-jax, run "
            f'pip install ".[{kind}]".'
        ) from error
    equations: Equations = reader.read(path, ignore)
    return equations
