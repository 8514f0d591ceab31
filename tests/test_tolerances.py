"""No comparison in the tests hides a default tolerance, which would add to the one it states."""

import ast
from pathlib import Path

import pytest

#: For each comparison, its tolerances whose defaults are not zero, and their places as arguments.
#: `approx` drops its default `rel` once it is given `abs`.
MUST_STATE = {
    "assert_allclose": {"rtol": 2},
    "allclose": {"rtol": 2, "atol": 3},
    "isclose": {"rtol": 2, "atol": 3},
    "approx": {"abs": 2},
}


def hidden_defaults(source):
    for call in ast.walk(ast.parse(source)):
        if isinstance(call, ast.Call):
            function = ast.unparse(call.func).rpartition(".")[2]
            given = {keyword.arg for keyword in call.keywords}
            for name, place in MUST_STATE.get(function, {}).items():
                if name not in given and len(call.args) <= place:
                    yield f"{call.lineno}: {function} needs {name}="


def test_every_comparison_states_its_tolerances():
    paths = sorted(Path(__file__).parent.rglob("*.py"))
    assert Path(__file__) in paths
    found = [f"{path}:{fault}" for path in paths for fault in hidden_defaults(path.read_bytes())]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("source", "count"),
    [
        ("np.testing.assert_allclose(a, b, atol=1e-12)", 1),
        ("assert_allclose(a, b, 0, 1e-12)", 0),
        ("assert a == pytest.approx(b, rel=1e-14)", 1),
        ("assert a == pytest.approx(b, abs=1e-14)", 0),
        ("assert jnp.isclose(a, b).all()", 2),
        ("assert np.allclose(a, b, rtol=1e-12)", 1),
    ],
)
def test_hidden_defaults_are_found(source, count):
    assert len(list(hidden_defaults(source))) == count
