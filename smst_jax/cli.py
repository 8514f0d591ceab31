"""The `smst-jax` command."""

import argparse
import os
import platform
import re
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

import smst_jax
from smst_jax.core import cache

_PACKAGES = ("jax", "jaxlib", "optax", "numpy", "matplotlib", "ipywidgets")
_EXIT_CODES = (
    "exit codes: 0 done, 1 a solve failed or a file could not be written, 2 bad arguments, "
    "130 interrupted"
)


def main(arguments: Sequence[str] | None = None) -> int:
    # Before Python 3.14, argparse takes -1e-3 for an option. With a space in front it does not.
    given = sys.argv[1:] if arguments is None else arguments
    options = _parser().parse_args([" " * bool(re.match(r"-\.?\d", x)) + x for x in given])
    try:
        with cache.using(_cache_setting(options)):
            return _info() if options.command == "info" else _compute(options)
    except smst_jax.SolveError as error:
        return _fail(str(error))
    except KeyboardInterrupt:
        _fail("interrupted.")
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="smst-jax", description="Slow manifolds of slow-fast ODEs in JAX.", epilog=_EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=f"smst-jax {smst_jax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, folder: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text, epilog=_EXIT_CODES)
        if folder is not None:
            where = f"the folder to write to, made if needed (default: {folder})"
            sub.add_argument("--out", type=Path, default=Path(folder), metavar="DIR", help=where)
            sub.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
            sub.add_argument(
                "--no-cache", action="store_true", help="keep no compiled programs on disk"
            )
        return sub

    _add_analysis_options(
        command("analyse", "write a page on a model in an XPP, SBML or CellML file", "out/analysis")
    )
    command("demo", "compute and draw the Morris-Lecar saddle manifold", "out")
    paper = command(
        "paper", "draw the paper's figures, and write a page with both sets of numbers", "out/paper"
    )
    paper.add_argument(
        "--only",
        type=int,
        nargs="+",
        choices=range(1, 14),
        metavar="N",
        help="only these figures, of 1 to 13",
    )
    command("info", "show versions, devices and the compilation cache")
    return parser


def _add_analysis_options(parser: argparse.ArgumentParser) -> None:
    def add(*flags: str, **options: Any) -> None:
        options = {"default": [], "action": "extend", "nargs": "+"} | options
        parser.add_argument(*flags, **options)

    parser.add_argument("file", type=Path, metavar="FILE", help="the model")
    add("--slow", metavar="NAME", help="the slow variables (default: by their time scales)")
    add("--ignore", metavar="WHAT", help="resets or noise, to read the model without them")
    add("--set", metavar="NAME=VALUE", help="a parameter, or a variable's start")
    vary = "draw the bifurcation diagram in this parameter; twice for two"
    add("--vary", action="append", nargs=3, metavar=("NAME", "LOW", "HIGH"), help=vary)
    limit = "the most seconds for each part of the page (default: 150)"
    parser.add_argument("--time-limit", type=float, default=150.0, metavar="S", help=limit)


def _analyse(options: argparse.Namespace) -> int:
    from smst_jax.report import page

    slow, ignore = (" ".join(x).replace(",", " ").split() for x in (options.slow, options.ignore))
    if not options.file.is_file():
        _fail(f"There is no file {options.file}. Check its name and folder.")
        return 2
    request = page.Request(
        options.file, slow or None, ignore, options.set, options.vary, options.time_limit
    )
    try:
        path, failures = page.write(request, options.out, progress=not options.quiet)
    except (ValueError, ImportError) as error:
        _fail(re.sub(r'add ignore=\["(\w+)"\]', r"add --ignore \1", str(error)))
        return 2
    for failure in failures:
        _fail(failure)
    print(f"Page: {path}")
    return 0


def _compute(options: argparse.Namespace) -> int:
    # These imports are slow, and --help does not need them.
    import matplotlib

    from smst_jax import demo
    from smst_jax.paper import page

    matplotlib.use("agg")
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    try:
        if options.command == "analyse":
            return _analyse(options)
        options.out.mkdir(parents=True, exist_ok=True)
        if not os.access(options.out, os.W_OK):
            raise PermissionError("Permission denied")
        if options.command == "demo":
            demo.run(options.out, progress=not options.quiet)
            return 0
        path, failures = page.write(options.out, only=options.only, progress=not options.quiet)
    except OSError as error:
        cause = error.strerror or str(error).rstrip(".")
        return _fail(f"cannot write to {options.out}: {cause}. Choose another --out.")
    print(f"Page: {path}")
    return max(map(_fail, failures), default=0)


def _cache_setting(options: argparse.Namespace) -> str | None:
    """The command also obeys JAX's own variable, unless the library's is set."""
    if getattr(options, "no_cache", False):
        return "off"
    return os.environ.get(cache.SETTING, os.environ.get("JAX_COMPILATION_CACHE_DIR"))


def _info() -> int:
    rows = {"smst-jax": smst_jax.__version__, "python": platform.python_version()}
    for name in _PACKAGES:
        try:
            rows[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            rows[name] = "not installed"
    rows |= {"platform": platform.platform(), "cache": str(cache.folder() or "off")}
    for name, value in rows.items():
        print(f"{name:<12}{value}")
    try:
        devices = jax.devices()
    except RuntimeError as error:
        return _fail(f"JAX finds no device: {error}")
    for device in devices:
        print(f"{'device':<12}{device.platform}:{device.id} ({device.device_kind})")
    return 0


def _fail(message: str) -> int:
    print(f"smst-jax: {message}", file=sys.stderr)
    return 1
