import os
import subprocess
import sys

import jax
import pytest

from smst_jax.core import cache

#: It prints the number of programs that were compiled for a slow field and its use in a loop.
PROGRAM = """
import sys, jax, numpy as np, smst_jax as smst
rate, compiled = float(sys.argv[1]), []
def listen(event, duration, **details):
    if event.endswith("backend_compile_duration") and "at_each" in details["fun_name"]:
        compiled.append(event)
jax.monitoring.register_event_duration_secs_listener(listen)
settings = dict(jax.config.values)
system = smst.SlowFast(
    lambda x, y, p: rate * y - x, lambda x, y, p: 1.0, fast_names=("x",), slow_names=("y",)
)
field = smst.slow_field(system, {"eps": 0.1}, [0.0, 0.0])
assert np.allclose(jax.lax.fori_loop(0, 2, lambda _, x: -x, field), [rate, 1], rtol=1e-14, atol=0)
assert dict(jax.config.values) == settings
print(len(compiled))
"""
on_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="only its programs are kept")


def compilations(folder, rate, **settings):
    environment = {key: x for key, x in os.environ.items() if not key.startswith("JAX_")}
    environment |= {"SMST_JAX_CACHE": str(folder), **settings}
    command = [sys.executable, "-c", PROGRAM, str(rate)]
    return int(subprocess.check_output(command, env=environment))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SMST_JAX_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


@on_a_cpu
def test_a_program_serves_an_edited_model_in_the_next_process_and_heals(folder):
    assert [compilations(folder, 2), compilations(folder, 3)] == [1, 0]
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [compilations(folder, 4), compilations(folder, 5)] == [1, 0]


@on_a_cpu
def test_a_program_that_is_in_jax_s_own_cache_is_kept_whole(folder, tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "xla")}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    counts = [compilations(where, 2, **settings) for where in ("off", folder, folder)]
    assert counts == [1, 1, 0]


def test_any_damaged_byte_is_noticed_or_harmless(folder):
    cache.write("name", b"content" * 9)
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    assert cache.read("name") == b"content" * 9
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]):
            entry.write_bytes(damaged)
            assert cache.read("name") in (None, b"content" * 9)


def test_the_entries_used_longest_ago_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    for age, name in enumerate("ab"):
        cache.write(name, os.urandom(1000))
        os.utime(folder / f"{name}.program", (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    assert cache.read("a")
    cache.write("c", os.urandom(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "notes"]


@pytest.mark.parametrize("setting", ["", "off", " OFF", "file/programs"])
def test_nothing_is_kept_if_it_is_off_or_cannot_be_made(setting, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SMST_JAX_CACHE", setting)
    (tmp_path / "file").touch()
    cache.write("name", b"content")
    assert cache.read("name") is None
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
