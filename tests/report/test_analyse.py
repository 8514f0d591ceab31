import contextlib
import html
import re
import runpy
import signal
import time

import pytest
from numpy.testing import assert_allclose

import smst_jax as smst
from smst_jax.cli import main
from smst_jax.report.script import TimeIsUp, limited

CIRCLE = "x'=x*(1-x^2-y^2)-w*y\ny'=y*(1-x^2-y^2)+w*x+k*sin(t)\npar W=2,k=0\ninit x=.5\ndone\n"


def analysed(tmp_path, *options, name="circle.ode"):
    (tmp_path / name).write_text(CIRCLE)
    code = main(["analyse", str(tmp_path / name), "--out", str(tmp_path / "out"), "-q", *options])
    return code, (tmp_path / "out/index.html").read_text(encoding="utf-8") if code == 0 else ""


def test_the_page_and_its_script(tmp_path):
    code, page = analysed(tmp_path, "--set", "W=4", name="a&b's.ode")
    assert (code, page.count("This part failed"), page.count("part is left out")) == (0, 0, 1)
    assert "<h1>a&amp;b&#x27;s.ode</h1>" in page
    assert not re.search('(src|href)="(?!data:|#)', page)
    assert "period1.57079632679," in html.unescape(re.sub("<[^>]*>", "", page))
    (tmp_path / "out/gradient.npz").unlink()
    runpy.run_path(str((tmp_path / "out").rename(tmp_path / "moved") / "analysis.py"))
    assert_allclose(smst.load(tmp_path / "moved/gradient.npz")["w"], -0.39269908169872, 1e-9, 0)


def test_a_forced_model_is_simulated_and_the_rest_says_why_not(tmp_path):
    code, page = analysed(tmp_path, "--set", "k=1")
    assert (code, page.count("<img"), page.count("depend on the time")) == (0, 1, 5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--set", "q=1"], "none of w, k, x, y"),
        (["--set", "w=1,5"], "finite number"),
        (["--vary", "w", "-1e-3", "-2"], "LOW < HIGH"),
        (["--slow", "z"], "'z'"),
    ],
)
def test_bad_options_write_nothing(options, words, tmp_path, capsys):
    assert analysed(tmp_path, *options)[0] == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_part_is_stopped_at_its_time_limit():
    def endless():
        while True:
            time.sleep(0.01)

    with pytest.raises(TimeIsUp, match="--time-limit"), limited(0.05):
        endless()


def test_a_part_that_returns_what_it_has_is_marked_as_stopped():
    with pytest.raises(TimeIsUp), limited(0.05), contextlib.suppress(KeyboardInterrupt):
        [time.sleep(0.01) for _ in range(1000)]


def test_the_time_limit_holds_in_a_job_that_ignores_ctrl_c():
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        with pytest.raises(TimeIsUp), limited(0.05):
            [time.sleep(0.01) for _ in range(1000)]
    finally:
        signal.signal(signal.SIGINT, before)
