"""`smst-jax analyse` on a three-variable burster, in units of B: the time of a process that only
sums an array in JAX."""

import tempfile
from pathlib import Path

from benchmarks.timing import BASELINE, duration, process_time, report

_MODEL = """x'=y-x^3+3*x^2+i-z
y'=1-5*x^2-y
z'=r*(4*(x+1.6)-z)
par i=2,r=0.001
init x=-1,y=-4,z=2
@ total=2000
"""
_COMMAND = """
from pathlib import Path
from smst_jax.cli import main
assert main(["analyse", {0!r} + "/burster.ode", "--out", {0!r}, "--quiet"]) == 0
page = Path({0!r}, "index.html").read_text(encoding="utf-8")
assert "fold/homoclinic" in page and "This part" not in page
"""


def run():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "burster.ode").write_text(_MODEL)
        bare = min(process_time(BASELINE) for _ in range(3))
        for what in ("nothing cached", "programs cached"):
            seconds = process_time(_COMMAND.format(folder), f"{folder}/cache")
            report(f"the page, {what}", seconds / bare, f"{duration(seconds)}; B {duration(bare)}")
