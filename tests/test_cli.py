import re
import subprocess
import sys

import pytest

from smst_jax.cli import main


def test_demo_prints_the_point_and_saves_a_figure(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "new folder")]) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("  v ="))
    v, by_eps, by_k = map(float, re.findall(r"= +(\S+)", row))
    assert v == pytest.approx(-0.109854033586567, abs=1e-12)
    assert [by_eps, by_k] == pytest.approx([0.0730393494030, -1.321829045948e-3], rel=1e-8)
    (figure,) = (tmp_path / "new folder").iterdir()
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_demo_refuses_a_folder_that_is_a_file(tmp_path, capsys):
    (tmp_path / "file").write_text("kept")
    assert main(["demo", "--out", str(tmp_path / "file")]) == 1
    assert "Choose another --out" in capsys.readouterr().err
    assert (tmp_path / "file").read_text() == "kept"


def test_import_turns_on_float64_and_leaves_out_slow_imports():
    program = (
        "import sys, smst_jax, jax.numpy as jnp; assert jnp.ones(1).dtype == 'float64';"
        "assert not {'matplotlib', 'diffrax'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
