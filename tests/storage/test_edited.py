"""An edited file is refused, or gives a result that has the old shapes and does all it did."""

import contextlib
import dataclasses
import io
import json
import random
import re
import zipfile

import jax
import numpy as np
import pytest

import smst_jax as smst
from tests.storage.edits import edits
from tests.storage.examples import EXAMPLES, FOLDER

#: The results of searches that `vmap` cannot run, and which so have no batches.
RECORDS = ("diagram", "dissection", "time_scales", "trace_fit")


def members(name):
    with zipfile.ZipFile(FOLDER / f"{name}.npz") as bundle:
        return {member: bundle.read(member) for member in bundle.namelist()}


def some(items, name):
    """A seeded choice among a file's edits; fewer for branches, which take long to load."""
    items, count = list(items), 25 if "branch" in name else 150
    return random.Random(0).sample(items, min(count, len(items)))


def arrays_in(result):
    """The shapes of a result's public arrays."""
    public = (field.name for field in dataclasses.fields(result) if field.name[0] != "_")
    values = {name: getattr(result, name) for name in public}
    return {k: v.shape for k, v in values.items() if isinstance(v, np.ndarray | jax.Array)}


def use(result):
    table = result.to_dict()
    assert isinstance(repr(result) + (result._repr_html_() or ""), str)
    for name in dir(type(result)):
        if name[0] != "_" and isinstance(getattr(type(result), name), property):
            getattr(result, name, None)
    return type(result), arrays_in(result), [np.shape(column) for column in table.values()]


def loaded_after(name, changes, path):
    """The results that are not refused. A change is a description and the members to replace."""
    good = members(name)
    for description, changed in changes:
        with zipfile.ZipFile(path, "w") as bundle:
            for member, data in (good | changed).items():
                bundle.writestr(member, data)
        with contextlib.suppress(smst.LoadError):
            yield description, smst.load(path)


@pytest.mark.parametrize("name", EXAMPLES)
def test_edited_headers(name, tmp_path):
    chosen = some(edits(json.loads(members(name)["header.json"])), name)
    changes = [(text, {"header.json": json.dumps(header)}) for text, header in chosen]
    expected = use(smst.load(FOLDER / f"{name}.npz"))
    harmless = list(loaded_after(name, changes, tmp_path / "file.npz"))
    for description, result in harmless:
        assert use(result) == expected, description
    assert len(harmless) < 0.2 * len(changes)


@pytest.mark.parametrize("name", EXAMPLES)
def test_arrays_with_another_axis_or_of_text(name, tmp_path):
    changes = []
    for member, data in members(name).items():
        # Parameters, and the parts that only solvers read, may have any shape.
        if member.endswith(".npy") and not re.search("params|stderr|gates|guide", member):
            array = np.load(io.BytesIO(data))
            for form in (array[None], array[..., None], array.astype(str)):
                np.save(file := io.BytesIO(), form)
                changes.append(
                    (f"{member} as {form.dtype} {form.shape}", {member: file.getvalue()})
                )
    assert not dict(loaded_after(name, some(changes, name), tmp_path / "file.npz"))


def test_a_masked_array_is_not_saved_without_its_mask(tmp_path):
    with pytest.raises(ValueError, match="The array data has masked entries"):
        smst.save(tmp_path / "file.npz", {"data": np.ma.masked_equal([1, -999], -999)})


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in RECORDS])
def test_a_batch_of_any_result_is_not_taken_for_damage(name, tmp_path):
    result = smst.load(FOLDER / f"{name}.npz")
    batch = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (2, 1, *np.shape(leaf))), result)
    smst.save(tmp_path / "batch.npz", batch)
    assert arrays_in(smst.load(tmp_path / "batch.npz")) == arrays_in(batch)
