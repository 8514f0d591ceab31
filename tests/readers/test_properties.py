import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from smst_jax.readers import expressions, printing
from smst_jax.readers.equations import Equations
from smst_jax.readers.operations import COMPARISONS
from smst_jax.readers.xpp import formulas
from tests.readers.texts import SAMPLES, first_rates, read

make = expressions.make
LEAVES = st.sampled_from(["x", "a1", "e", "note"]).map(expressions.name) | st.floats(0, 1e30).map(
    expressions.number
)
BINARY = ["add", "sub", "mul", "div", "pow", "and", "or", "max", "mod", *COMPARISONS]
UNARY = ["neg", "not", "exp", "log", "floor", "heav"]


def larger(parts):
    binary = st.builds(make, st.sampled_from(BINARY), parts, parts)
    unary = st.builds(make, st.sampled_from(UNARY), parts)
    return binary | unary | st.builds(make, st.just("if"), parts, parts, parts)


@settings(max_examples=300)
@given(st.recursive(LEAVES, larger, max_leaves=12))
def test_a_printed_formula_reads_back_the_same(formula):
    assert formulas.parse(printing.text(formula), "line 1", Equations(()), ()) is formula


def random_rate(rng, depth):
    """In the syntax that XPP and Python share, with many of the forms that the reader rewrites."""
    if not depth:
        return rng.choice(["x", "x", "a", "half", "two", "(x-a)"])
    forms = ["({}+{})", "({}-{})", "({}*{})", "({}/{})", "exp({})", "({0}/(1-exp(-{0})))"]
    forms += ["(1/(1+exp({})))", "(sinh({0})/{0})", "cosh({})", "({}**2)", "log(1+exp({}))"]
    return rng.choice(forms).format(random_rate(rng, depth - 1), random_rate(rng, depth // 2))


def test_rewriting_keeps_the_values(tmp_path):
    rng, x, a = np.random.default_rng(0), 0.37, 1.21
    texts = [random_rate(rng, 3) for _ in range(150)]
    names = {"x": np.float64(x), "a": np.float64(a), "two": np.float64(2), "half": np.float64(0.5)}
    names |= {name: getattr(np, name) for name in ("exp", "log", "sinh", "cosh")}
    lines = [f"y{'abcdefghijklmnop'[k % 16]}{k}'={text}" for k, text in enumerate(texts)]
    with warnings.catch_warnings(action="ignore"):
        found = first_rates(
            read(tmp_path, "\n".join([*lines, f"x'=1\ninit x={x}\npar a={a}\nn two=2,half=.5"]))
        )
        expected = np.array([eval(text, names) for text in texts])
    is_plain = np.abs(expected) < 1e10
    assert is_plain.sum() > 120
    assert_allclose(found[:-1][is_plain], expected[is_plain], rtol=1e-10, atol=1e-14)


def test_a_damaged_file_gives_a_model_or_a_clear_error(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    samples = [path.read_text() for path in sorted(SAMPLES.glob("*.ode"))]
    pieces = [
        *"()[]{}=',.#%@!\\\n\r\t -+*/^<&e09jé",
        "..",
        "1e999",
        "sum(",
        "shift(",
        "par ",
        "if(",
    ]
    for trial in range(600):
        text = samples[trial % len(samples)]
        for at in rng.integers(len(text), size=rng.integers(1, 4)):
            text = text[:at] + rng.choice(pieces) + text[at + rng.integers(4) :]
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                model = read(tmp_path, text)
            assert repr(model) and model._repr_latex_()  # noqa: PT018
        except ValueError as error:
            assert str(error).startswith(("model.ode, line", "model.ode, as a whole")), text  # noqa: PT017
            refused += 1
    assert 200 < refused < 580
