"""Where XPP surprises, the expected values are those of XPP 6.11b and XPP 8."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import smst_jax as smst
from tests.readers.texts import SAMPLES, first_rates, read

CELL = (SAMPLES / "cell.ode").read_text()


def test_a_whole_model():
    model = smst.read_model(SAMPLES / "cell.ode", slow=["M"])
    assert (model.system.slow_names, model.duration) == (("m",), 300)
    assert model.start == {"v": -60, "n": 0.001, "m": 0.02}
    assert list(model.params) == [
        "gna",
        "gk",
        "gm",
        "gl",
        "iapp",
        "pulse",
        "onset",
        "width",
        "tau0",
    ]
    sodium = 20 * expit(-40 / 15) * -120
    rates = [12 - 160 - sodium - 0.109 * 30, (expit(-7) - 0.001) / 0.152, (expit(-8) - 0.02) / 40]
    params = model.params | {"pulse": 7, "tau0": 2}
    assert_allclose(model.system.field(model.start, params, 21), rates, rtol=1e-13, atol=0)
    assert_allclose(model.outputs["sodium"](model.start, params), sodium, rtol=1e-13, atol=0)
    assert r"\frac{d{v}}{dt}" in model._repr_latex_()


VARIANTS = {
    "crlf": lambda x: x.replace("\n", "\r\n"),
    "cr": lambda x: x.replace("\n", "\r"),
    "capitals": str.upper,
    "bom": lambda x: "\ufeff" + x,
    "latin-1": lambda x: x.replace("A spiking", "Un µ").encode("latin-1"),
    "empty lines": lambda x: x.replace("\n", "\n \n\n"),
    "indented": lambda x: x.replace("\n", " \t\n\t"),
    "spaced": lambda x: x.replace("=", " = ").replace("*", " * ").replace("(0) = ", "(0)="),
    "keywords": lambda x: x.replace("par ", "p\t").replace("init ", "i ").replace("done", "d"),
    "comments": lambda x: x.replace("\n", " # a note\n"),
    "joined": lambda x: x.replace("-ina-", "-ina\\\n-"),
    "text after done": lambda x: x + "Dear reader: (1 + \n",
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_people_save_them(tmp_path, variant):
    clean, model = read(tmp_path, CELL), read(tmp_path, VARIANTS[variant](CELL))
    assert (repr(model), model.start, model.duration) == (repr(clean), clean.start, 300)


FORMULAS = {
    **{"2^3^2": 64, "-2**2": -4, "3-1>1": 3, "1+1&0": 1, "0|1+1": 2, "2*3>4": 0, "2*-3": -6},
    **{"log(100)": np.log(100), "heav(0)": 1, "mod(-1,3)": 2, "mod(-4,-3)": -4, "flr(-1.5)": -2},
    **{"if(0)then(2)else(3)+10": 13, "sum(1,3)of(i')": 6, "not(0)*5": 5, "0^0": 1, "1.e1": 10},
}


@pytest.mark.filterwarnings("ignore:.*compares before")
def test_operators_bind_as_in_xpp(tmp_path):
    model = read(tmp_path, "\n".join(f"x{k}'={text}" for k, text in enumerate(FORMULAS)))
    assert_allclose(first_rates(model), list(FORMULAS.values()), rtol=1e-15, atol=0)


def test_definitions_come_in_any_order(tmp_path):
    model = read(tmp_path, "x'=f(a)\na=b+1\nf(b)=g(b)*c\ng(y)=y+b\nb=2\npotato c=10")
    assert first_rates(model) == 50


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("x'=g\npar g=0.0236*(4^0.24)", 0.0236),
        ("par vl=-70\ninit x=vl\nx'=x", 0),
        ("# see C:\\dir\ninit x=5\nx'=x", 0),
        ("x'=1\ndo not edit\ny'=2", 1),
        ("\nx'=1 0", 10),
        ("\nx'=5*(t<-1+2)", 10),
        ("x'=1\naux y=delay(x,2)", 1),
    ],
)
def test_what_xpp_misreads_or_we_drop_is_a_warning_with_its_line(tmp_path, text, rate):
    with pytest.warns(UserWarning, match="model.ode, line 2"):
        assert first_rates(read(tmp_path, text)).tolist() == [rate]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("y'=delay(x,1)", "a delay"),
        ("table w % 3 0 1 t\ny'=w(x)", "a table"),
        ("0=y-x\nsolve y=1\nz'=y", "algebraic"),
        ("global 1 x-1 {x=0}", 'ignore=["resets"]'),
        ("wiener w\ny'=w", 'ignore=["noise"]'),
        ("y'=ran(1)", 'ignore=["noise"]'),
        ("y(t+1)=y", "map"),
        ("y'=gian", "not defined"),
        ("y'=(1+2", "brackets"),
        ("x'=2", "line 1"),
        ("a=a+1\ny'=a", "itself"),
        ("par a=1,5", "decimal point"),
        ("y'=__import__(os)", "not defined"),
        ("y[1..99999]'=0", "limit"),
        ("y'=" + "(" * 200 + "1" + ")" * 200, "limit"),
        ("y'=sum(1,1e9)of(x)", "limit"),
    ],
)
def test_refusals_name_the_line_and_the_cause(tmp_path, line, words):
    with pytest.raises(ValueError, match=r"model\.ode, line 2") as caught:
        read(tmp_path, f"x'=1\n{line}")
    assert words in str(caught.value)


def test_ignored_resets_and_noise(tmp_path):
    text = "wiener w\nx'=1+w+ran(4)+normal(5,2)\nglobal 1 x-1 {x=0}"
    assert first_rates(read(tmp_path, text, ignore=["resets", "noise"])) == 8


def test_an_output_reads_a_result_by_name(tmp_path):
    model = read(tmp_path, "x'=1-x\ny'=2-y\naux ratio=y/x")
    point = smst.equilibrium(model.system.split(slow="x"), {}, model.start)
    assert model.outputs["ratio"](point) == 2


def test_bad_arguments(tmp_path):
    with pytest.raises(FileNotFoundError, match="no file"):
        smst.read_model(tmp_path / "none.ode")
    with pytest.raises(ValueError, match="ignore may hold"):
        read(tmp_path, CELL, ignore=["delays"])
    with pytest.raises(ValueError, match="UTF-8"):
        read(tmp_path, CELL.encode("utf-16"))
    model = read(tmp_path, CELL)
    with pytest.warns(UserWarning, match="no parameter 'iap'"):
        model.system.field(model.start, model.params | {"iap": 1.0})
    for key, words in (("gNa", "'gna'"), ("ek", "no parameter")):
        with pytest.raises(ValueError, match=words):
            model.system.field(model.start, model.params | {key: 1.0})


def test_arrays_become_array_operations(tmp_path):
    ring, u = smst.read_model(SAMPLES / "ring.ode"), np.arange(10) / 10
    rates = -(u**3) + 0.5 * (np.roll(u, -1) - u) + u.mean()
    assert_allclose(first_rates(ring), rates, rtol=1e-13, atol=0)

    def lines(cells):
        text = (SAMPLES / "ring.ode").read_text()
        model = read(tmp_path, text.replace("10", str(cells)).replace("9", str(cells - 1)))
        program = jax.jit(model.system.field).lower(np.zeros(cells), model.params)
        return program.as_text().count("\n")

    assert lines(100) < 1.2 * lines(10)


@pytest.mark.parametrize(
    ("formula", "x", "value", "slope"),
    [
        ("1/(1+exp(x))", 800, 0, 0),
        ("1/(1+exp(x))", -800, 1, 0),
        ("exp(x)/(1+exp(x))", 800, 1, 0),
        ("1/cosh(x)^2", 800, 0, 0),
        ("ln(1+exp(x))", 800, 800, 1),
        ("x/(1-exp(-x))", 0, 1, 0.5),
        ("x/(1-exp(-x))", 1e-9, 1 + 5e-10, 0.5 + 1e-9 / 6),
        ("x/(1-exp(-x))", -800, 0, 0),
        ("0.1*(x+40)/(1-exp(-(x+40)/10))", -40, 1, 0.05),
        ("(2.5-0.1*x)/(exp(2.5-0.1*x)-1)", 25, 1, 0.05),
        ("a*x*(3-exp(-x/a))/(1-exp(-x/a))", 0, 8, 4),
        ("sin(x)/x", 0, 1, 0),
        ("x^a", -3, 9, -6),
    ],
)
def test_overflow_and_removable_singularities(tmp_path, formula, x, value, slope):
    model = read(tmp_path, f"par a=2\nx'={formula}")
    for derivative in (jax.jacfwd, jax.jacrev):
        function = lambda x: model.system.field(x, model.params)[0]  # noqa: E731
        found = function(float(x)), derivative(function)(float(x))
        # The quotient rule gives a slope of zero as a difference of terms as large as the value.
        rounding = np.spacing(float(value)) if slope == 0 else 0
        assert_allclose(found, [value, slope], rtol=1e-13, atol=1e-300 + rounding)


def test_the_tail_of_a_hyperbolic_tangent_has_all_its_digits(tmp_path):
    model = read(tmp_path, "x'=1+tanh(x)\ny'=1-tanh(y)\ninit x=-30,y=30\n")
    assert_allclose(first_rates(model), 2 * expit(-60), rtol=1e-13, atol=0)


@pytest.mark.parametrize("root", ["s^0.5", "s^half", "sqrt(s)"])
@pytest.mark.parametrize("x", [500.0, 900.0])
def test_the_root_of_a_tiny_sigmoid_has_two_derivatives(tmp_path, root, x):
    model = read(tmp_path, f"par half=0.5\ns=1/(1+exp(x))\nx'={root}\n")

    def rate(x):
        return model.system.field(x[None], model.params)[0]

    found = [f(np.array(x)) for f in (rate, jax.jacfwd(rate), jax.hessian(rate))]
    assert_allclose(found, np.exp(-x / 2) * np.array([1, -0.5, 0.25]), rtol=1e-12, atol=0)
