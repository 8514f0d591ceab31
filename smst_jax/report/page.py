"""One page that needs no other file, with the saved results and their script beside it."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Collection, Sequence
from html import escape
from pathlib import Path

import smst_jax as smst
from smst_jax.core.files import replacing
from smst_jax.core.progress import progress_bar
from smst_jax.report.parts import Analysis, DoesNotApply
from smst_jax.report.script import Script, TimeIsUp, limited

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
p { max-width: 48rem } h2 { margin-top: 3rem; border-bottom: 1px solid #ccc }
img { display: block; max-width: 100%; max-height: 34rem; margin: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #ddd } td { overflow-wrap: anywhere }
pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f6f6f6; padding: .8rem }
div > strong { display: none }
nav a { margin-right: .6rem }
.note, .failure { border-left: 4px solid #E69F00; padding-left: .8rem }
.failure { border-color: #D55E00 }
"""
_RESULTS = ("simulation", "equilibria", "orbit", "dissection", "gradient", "diagram")


@dataclasses.dataclass(frozen=True)
class Request:
    """The command's arguments. Wrong ones raise `ValueError` before anything is written."""

    file: Path
    slow: Sequence[str] | None
    ignore: Sequence[str]
    values: Sequence[str]
    vary: Sequence[Sequence[str]]
    time_limit: float


def write(request: Request, folder: Path, *, progress: bool) -> tuple[Path, list[str]]:
    """It returns the page, and a message for each part that failed."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        model = smst.read_model(request.file, slow=request.slow, ignore=request.ignore)
    values = dict(_assignment(text, [*model.params, *model.start]) for text in request.values)
    vary = dict(_range(words, model.params) for words in request.vary)
    if len(vary) > 2 or len(vary) < len(request.vary):
        raise ValueError("--vary takes one parameter or two, each once.")
    if not request.time_limit > 0:
        raise ValueError(f"--time-limit must be positive, not {request.time_limit:g}.")

    folder.mkdir(parents=True, exist_ok=True)
    script = _begun(request, folder, model, values)
    parts = Analysis(script, vary)
    chosen = {
        "Equations": parts.equations,
        "Simulation": parts.simulation,
        "Time scales": parts.time_scales,
        "Equilibria": parts.equilibria,
        "Periodic orbit": parts.orbit,
        "Dissection": parts.dissection,
        "The period and the parameters": parts.sensitivity,
    } | ({"Bifurcation diagram": parts.diagram} if vary else {})
    notes = [str(x.message) for x in doubts if x.category is UserWarning]
    notes += [f"The model's {what} are left out." for what in request.ignore if what == "resets"]
    notes += ["Noise is replaced by its mean."] * ("noise" in request.ignore)
    sections = dict.fromkeys(chosen, _marked("note", "The analysis ended before this part."))
    failures = []
    try:
        with progress_bar(progress, "Analysis", total=len(chosen), unit="part") as bar:
            for title, part in chosen.items():
                bar.set_postfix_str(title)
                sections[title], failure = _section(part, request.time_limit)
                failures += [f"{title}: {failure}"] * bool(failure)
                bar.update()
    finally:
        sections["Script"] = f"<pre>{escape(script.text)}</pre>"
        page = _page(request.file.name, notes, sections)
        for path, text in ((script.path, script.text), (folder / "index.html", page)):
            with replacing(path) as file:
                file.write(text.encode(errors="replace"))
    return folder / "index.html", failures


def _begun(
    request: Request, folder: Path, model: smst.ModelFile, values: dict[str, float]
) -> Script:
    """The script reads a copy of the model, so that the folder can be moved."""
    copy, data = folder / request.file.name, request.file.read_bytes()
    if not (copy.exists() and copy.samefile(request.file)):
        with replacing(copy) as file:
            file.write(data)
    # Results of an earlier analysis must not pass for those of a part that fails in this one.
    if (folder / "analysis.py").exists():
        for name in _RESULTS:
            (folder / f"{name}.npz").unlink(missing_ok=True)
    given = {"slow": request.slow, "ignore": request.ignore}
    options = "".join(f", {name}={list(x)!a}" for name, x in given.items() if x)

    def changed(own: Collection[str]) -> str:
        changes = {name: x for name, x in values.items() if name in own}
        return f" | {changes!a}" if changes else ""

    script = Script(folder / "analysis.py")
    script.run("from pathlib import Path", "", "import jax", "", "import smst_jax as smst")
    with warnings.catch_warnings(action="ignore"):
        script.run(
            "here = Path(__file__).parent",
            f"model = smst.read_model(here / {copy.name!a}{options})",
            f"system, params = model.system, model.params{changed(model.params)}",
            f"start = model.start{changed(model.start)}",
        )
    return script


def _name(name: str, known: Collection[str], option: str) -> str:
    """XPP's names are in lower case, however the file writes them."""
    if found := [x for x in (name.strip(), name.strip().lower()) if x in known]:
        return found[0]
    raise ValueError(f"{option} names {name!r}, which is none of {', '.join(known)}.")


def _number(text: str, option: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{option} needs a finite number such as 0.5 or 1e-3, not {text!r}.")


def _assignment(text: str, known: Collection[str]) -> tuple[str, float]:
    name, sign, value = text.partition("=")
    if not sign:
        raise ValueError(f"--set takes NAME=VALUE, not {text!r}.")
    return _name(name, known, "--set"), _number(value, "--set")


def _range(words: Sequence[str], known: Collection[str]) -> tuple[str, tuple[float, float]]:
    low, high = (_number(word, "--vary") for word in words[1:])
    if not low < high:
        raise ValueError(f"--vary takes NAME LOW HIGH with LOW < HIGH, not {low:g} and {high:g}.")
    return _name(words[0], known, "--vary"), (low, high)


def _section(part: Callable[[], str], seconds: float) -> tuple[str, str]:
    """Its HTML, and why it failed if it did."""
    body = ""
    try:
        with limited(seconds) as caught:
            body = part()
    except DoesNotApply as error:
        return _marked("note", f"This part is left out. {error}"), ""
    except (smst.SolveError, TimeIsUp, ValueError) as error:
        failure = str(error)
    except OSError:
        raise
    except Exception as error:  # A fault of the library's in one part must not lose the others.
        failure = f"{type(error).__name__}: {error} Please report this."
    else:
        texts = dict.fromkeys(str(x.message) for x in caught)
        shown = (text for text in texts if ".unfinished" not in text and "encountered" not in text)
        return body + "".join(_marked("note", text) for text in shown), ""
    what = "is incomplete" if body else "failed"
    return _marked("failure", f"This part {what}. {failure}") + body, failure


def _marked(kind: str, text: str) -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _page(name: str, notes: list[str], sections: dict[str, str]) -> str:
    links = (f'<a href="#part-{at}">{title}</a>' for at, title in enumerate(sections))
    bodies = (f'<h2 id="part-{at}">{x}</h2>\n{sections[x]}' for at, x in enumerate(sections))
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(name)}</title>\n<style>{STYLE}</style>\n<h1>{escape(name)}</h1>",
            f"<p>Analysed by smst-jax {smst.__version__}.</p>\n<nav>{' '.join(links)}</nav>",
            *(_marked("note", text) for text in notes),
            *bodies,
            "</html>\n",
        ]
    )
