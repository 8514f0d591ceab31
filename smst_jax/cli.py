"""The `smst-jax` command."""

import argparse
import os
import platform
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import jax
import platformdirs

import smst_jax

_PACKAGES = ("jax", "jaxlib", "diffrax", "optax", "numpy", "matplotlib", "ipywidgets")
_EXIT_CODES = (
    "exit codes: 0 done, 1 a solve failed or a file could not be written, 2 bad arguments, "
    "130 interrupted"
)
#: JAX's default of a second would leave out the many small programs, which add up.
_SECONDS_WORTH_CACHING = 0.05


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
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


def _compute(options: argparse.Namespace) -> int:
    # These imports are slow, and --help does not need them.
    import matplotlib

    from smst_jax import demo
    from smst_jax.paper import page

    matplotlib.use("agg")
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        _use_cache()
    try:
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


def _cache_folder() -> str:
    """The user's own setting wins, and an empty one means no cache."""
    own = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    return str(platformdirs.user_cache_path("smst-jax", False) / "xla") if own is None else own


def _use_cache() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            # JAX runs what it finds there, so nobody else may write to it.
            Path(_cache_folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", _cache_folder())
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _SECONDS_WORTH_CACHING)


def _info() -> int:
    rows = {"smst-jax": smst_jax.__version__, "python": platform.python_version()}
    for name in _PACKAGES:
        try:
            rows[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            rows[name] = "not installed"
    rows |= {"platform": platform.platform(), "cache": _cache_folder() or "off"}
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
