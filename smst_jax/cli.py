"""The `smst-jax` command."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="smst-jax", description="Slow manifolds in JAX.")
    parser.add_argument("--version", action="version", version=f"smst-jax {version('smst-jax')}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="compute the paper's Morris-Lecar saddle manifold")
    demo.add_argument(
        "--out", type=Path, default=Path("out"), metavar="DIR", help="the figure's folder (out)"
    )
    folder = parser.parse_args(arguments).out

    from smst_jax.demo import run  # Imports matplotlib, which --help does not need.

    try:
        folder.mkdir(parents=True, exist_ok=True)
        run(folder)
    except OSError as error:
        print(
            f"smst-jax: cannot write to {folder}: {error.strerror}. Choose another --out.",
            file=sys.stderr,
        )
        return 1
    return 0
