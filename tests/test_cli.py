import base64
import os
import re
import subprocess
import sys
from importlib import metadata

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import smst_jax as smst
from smst_jax import demo
from smst_jax.cli import main
from smst_jax.paper import page
from smst_jax.paper.figures import FIGURES
from tests.pixels import has_colour


def test_demo_prints_the_point_and_saves_a_figure(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "new folder")]) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("  v ="))
    v, by_eps, by_k = map(float, re.findall(r"= +(\S+)", row))
    assert v == pytest.approx(-0.109854033586567, abs=1e-12)
    assert [by_eps, by_k] == pytest.approx([0.0730393494030, -1.321829045948e-3], rel=1e-8, abs=0)
    (figure,) = (tmp_path / "new folder").iterdir()
    panels = np.array_split(plt.imread(figure, format="png"), 2, axis=1)
    for panel in panels:  # Each has a curve across it.
        assert has_colour(panel, demo.BLUE).any(axis=0).mean() > 0.5
    assert [has_colour(panel, demo.ORANGE).any() for panel in panels] == [True, False]


def test_demo_refuses_a_folder_that_is_a_file(tmp_path, capsys):
    (tmp_path / "file").write_text("kept")
    assert main(["demo", "--out", str(tmp_path / "file")]) == 1
    assert "Choose another --out" in capsys.readouterr().err
    assert (tmp_path / "file").read_text() == "kept"


def test_paper_writes_a_page_that_needs_no_other_file(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path), "--only", "1"]) == 0
    output, text = capsys.readouterr(), (tmp_path / "index.html").read_text(encoding="utf-8")
    assert "index.html" in output.out
    assert "Figures:" in output.err
    assert re.search(r"below 0\.0015</td><td[^>]*>0\.00147225259<", text)
    assert "misprint" in text
    assert all(link.startswith(("#", "data:")) for link in re.findall('(?:src|href)="(.*?)"', text))
    (image,) = re.findall(r"base64,(.*?)\"", text)
    assert base64.b64decode(image) == (tmp_path / "01_boundary_conditions.png").read_bytes()


def test_every_figure_of_the_paper_has_a_recipe():
    assert [number for figure in FIGURES for number in figure.numbers] == list(range(1, 14))


def test_a_figure_that_fails_is_reported_and_the_rest_are_drawn(tmp_path, capsys, monkeypatch):
    def past_the_fold():
        until = smst.Section("I", -0.05)
        smst.slow_manifold(*smst.models.morris_lecar(), [-0.18, 0.02, 0.07], until=until)

    monkeypatch.setattr(page, "FIGURES", [FIGURES[1]._replace(recipe=past_the_fold), FIGURES[0]])
    assert main(["paper", "--quiet", "--out", str(tmp_path)]) == 1
    assert capsys.readouterr().err.startswith("smst-jax: Figure 2: The slow flow reaches a fold")
    assert "This figure failed" in (tmp_path / "index.html").read_text(encoding="utf-8")
    assert (tmp_path / "01_boundary_conditions.png").exists()


def test_ctrl_c_exits_with_130(tmp_path, monkeypatch):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(demo, "slow_manifold", interrupt)
    assert main(["demo", "--out", str(tmp_path)]) == 130


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["--version"], 0, f"smst-jax {metadata.version('smst-jax')}"),
        (["--help"], 0, "exit codes"),
        (["paper", "--help"], 0, "--only"),
        ([], 2, "required"),
        (["paper", "--only", "14"], 2, "invalid choice"),
    ],
)
def test_usage(arguments, code, text, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == code
    assert text in capsys.readouterr()[code != 0]


def test_info_gives_versions_devices_and_the_users_own_cache(capsys, monkeypatch):
    monkeypatch.delenv("SMST_JAX_CACHE", raising=False)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "elsewhere")
    assert main(["info"]) == 0
    rows = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert (rows["jax"], rows["cache"]) == (jax.__version__, "elsewhere")
    assert rows["device"].startswith(jax.default_backend())


@pytest.mark.parametrize(("flags", "entries"), [([], 1), (["--no-cache"], 0)])
def test_compiled_programs_go_to_the_users_cache_folder(tmp_path, flags, entries):
    program = (
        "import sys; from smst_jax import cli, demo, models, slow_field;"
        "demo.run = lambda *_, **__: slow_field(*models.morris_lecar(), [-0.18, 0.02, 0.07]);"
        "sys.exit(cli.main(sys.argv[1:]))"
    )
    environment = os.environ | {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    for name in ("JAX_COMPILATION_CACHE_DIR", "SMST_JAX_CACHE"):
        environment.pop(name, None)
    command = [sys.executable, "-c", program, "demo", "--out", tmp_path, *flags]
    subprocess.run(command, env=environment | {"JAX_PLATFORMS": "cpu"}, check=True)
    assert len(list(tmp_path.glob("**/smst-jax/programs/*"))) == entries


def test_import_turns_on_float64_and_leaves_out_slow_imports():
    program = (
        "import sys, smst_jax, jax.numpy as jnp; assert jnp.ones(1).dtype == 'float64';"
        "assert not {'matplotlib', 'optax'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
