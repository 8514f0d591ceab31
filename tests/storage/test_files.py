"""Bad files, bad arguments, and writes that fail."""

import io
import json
import pickle
import zipfile

import jax
import numpy as np
import pytest

import smst_jax as smst
from tests.storage.examples import FOLDER, LINE

GOOD = FOLDER / "slow_manifold.npz"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.npz"


def altered(path, edit=lambda header: None, **members):
    with zipfile.ZipFile(GOOD) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        edit(header := json.loads(old.read("header.json")))
        contents = {name: old.read(name) for name in old.namelist()}
        contents |= {"header.json": json.dumps(header)}
        for name, data in (contents | {f"{k}.npy": v for k, v in members.items()}).items():
            new.writestr(name, data)
    return path


def test_every_truncation_is_reported(path):
    whole = GOOD.read_bytes()
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(smst.LoadError, match="truncated or damaged"):
            smst.load(path)


def test_a_flipped_byte_is_reported_or_harmless(path):
    whole, good, refused = GOOD.read_bytes(), jax.tree.leaves(smst.load(GOOD)), 0
    for at in range(0, len(whole), 13):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            leaves = jax.tree.leaves(smst.load(path))
        except smst.LoadError:
            refused += 1
        else:
            assert all(map(np.array_equal, leaves, good))
    assert refused > len(whole) / 13 / 2


@pytest.mark.parametrize("content", [b"t,v\n0,1\n", pickle.dumps({"t": 1}), b"\x93NUMPY\x01\x00"])
def test_other_formats(path, content):
    path.write_bytes(content)
    with pytest.raises(smst.LoadError, match=r"file\.npz: it is not an \.npz file"):
        smst.load(path)


def test_numpys_own_npz(path):
    np.savez(path, t=np.ones(3))
    with pytest.raises(smst.LoadError, match=r"use numpy\.load"):
        smst.load(path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda h: h.update(format="other"), "another program's"),
        (lambda h: h.update(version=2), "format version 2.*Upgrade"),
        (lambda h: h["result"].update(type="torus"), "'torus'.*Upgrade"),
        (lambda h: h["result"]["fields"].pop("values"), "damaged.*the values of a slow_manifold"),
        (lambda h: h["result"]["fields"].update(t="soon"), "damaged.*no array"),
        (lambda h: h.update(result=[h["result"]] * 2), "damaged.*used twice"),
    ],
)
def test_headers_that_cannot_be_read(path, edit, message):
    with pytest.raises(smst.LoadError, match=message):
        smst.load(altered(path, edit))


def test_a_field_from_a_later_release_is_passed_over(path):
    loaded = smst.load(altered(path, lambda h: h["result"]["fields"].update(later=1)))
    assert repr(loaded) == repr(smst.load(GOOD))


def test_a_pickled_array_is_refused(path):
    np.save(data := io.BytesIO(), np.array([{}]), allow_pickle=True)
    with pytest.raises(smst.LoadError, match="dtype object"):
        smst.load(altered(path, z=data.getvalue()))


def test_an_array_that_states_a_huge_shape_is_never_allocated(path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(data := io.BytesIO(), header)
    with pytest.raises(smst.LoadError, match="states 800000000000000 bytes, but holds 0"):
        smst.load(altered(path, z=data.getvalue()))


def test_the_limit_is_on_the_unpacked_size(path):
    smst.save(path, np.zeros(10**6))
    assert path.stat().st_size < 1e5
    with pytest.raises(smst.LoadError, match=r"8e\+06 bytes, past the limit.*max_bytes"):
        smst.load(path, max_bytes=1e6)
    assert smst.load(path, max_bytes=1e7).shape == (10**6,)


def test_an_interrupted_save_keeps_the_old_file(path, monkeypatch):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    smst.save(path, [1])
    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        smst.save(path, np.ones(3))
    assert smst.load(path) == [1]
    assert list(path.parent.iterdir()) == [path]


def test_bad_arguments(path):
    with pytest.raises(TypeError, match="first argument must be a file's path"):
        smst.save(smst.load(GOOD), path)
    with pytest.raises(TypeError, match=r"Cannot save a SlowFast \(at model\)"):
        smst.save(path, {"model": LINE})
    with pytest.raises(TypeError, match="concrete values"):
        jax.jit(lambda x: smst.save(path, x))(1.0)
    with pytest.raises(FileNotFoundError, match="Make it first"):
        smst.save(path / "inside.npz", 1)
    with pytest.raises(OSError, match="is a folder"):
        smst.save(path.parent, 1)
    with pytest.raises(FileNotFoundError):
        smst.load(path)
