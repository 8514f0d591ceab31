"""AUTO-07p as a peer: a model is compiled once, and each run is one process."""

import shutil
import subprocess
import time
from pathlib import Path

import numpy as np

LIBRARY = Path("/usr/lib/auto-07p/lib")
INSTALL = "AUTO was not found. On Debian or Ubuntu: apt-get install auto-07p gfortran"

_SOURCE = """
SUBROUTINE FUNC(NDIM, U, ICP, PAR, IJAC, F, DFDU, DFDP)
  IMPLICIT DOUBLE PRECISION (A-H, O-Z)
  DIMENSION U(NDIM), ICP(*), PAR(*), F(NDIM), DFDU(NDIM, NDIM), DFDP(NDIM, *)
{rates}
  IF (IJAC == 0) RETURN
{by_state}
  IF (IJAC == 1) RETURN
{by_parameter}
END
SUBROUTINE STPNT(NDIM, U, PAR, T)
  IMPLICIT DOUBLE PRECISION (A-H, O-Z)
  DIMENSION U(NDIM), PAR(*)
{start}
END
""" + "".join(f"SUBROUTINE {name}\nEND\n" for name in ("BCND", "ICND", "FOPT", "PVLS"))

_USUAL = {"IRS": 0, "ILP": 1, "ISP": 2, "ISW": 1, "IAD": 3, "IADS": 1, "IPLT": 0, "JAC": 1}
_USUAL |= {"NMX": 1500, "NPR": 1500, "MXBF": 0, "IID": 0, "ITMX": 8, "EPSS": 1e-4, "DSMIN": 1e-12}
#: An expert turns off the search for branch points of cycles, which can double the time.
_USUAL |= {"SP": ["BP0"]}


def is_installed():
    return LIBRARY.is_dir() and shutil.which("gfortran") is not None


class Auto:
    def __init__(self, folder, **parts):
        self.folder = Path(folder)
        (self.folder / "model.f90").write_text(_SOURCE.format(**parts))
        start = time.perf_counter()
        command = ["gfortran", "-O2", "-fopenmp", "model.f90", *LIBRARY.glob("*.o"), "-o", "model"]
        subprocess.run(command, cwd=self.folder, check=True)
        self.compile_time = time.perf_counter() - start

    def run(self, **constants):
        text = "".join(f"{name} = {value!r}\n" for name, value in (_USUAL | constants).items())
        subprocess.run(
            [self.folder / "model"],
            input=text.encode(),
            cwd=self.folder,
            capture_output=True,
            env={"OMP_NUM_THREADS": "1"},
            check=True,
        )

    def keep_solutions(self):
        """Make the last run's solutions those from which later runs restart."""
        shutil.copy(self.folder / "fort.8", self.folder / "fort.3")

    def branch(self):
        """The last run's rows: branch, point, type, label, the parameter, then measures."""
        lines = (line.split() for line in (self.folder / "fort.7").read_text().splitlines())
        return np.array([[float(x) for x in line] for line in lines if line and line[0] != "0"])
