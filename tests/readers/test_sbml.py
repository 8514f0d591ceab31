import pytest
from numpy.testing import assert_allclose

import smst_jax as smst
from tests.readers.texts import SAMPLES, first_rates, read

pytest.importorskip("sbmlode")
DIMER = (SAMPLES / "dimer.xml").read_text()
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
EVENT = f"""</listOfReactions><listOfEvents><event id="wash">
<trigger>{MATH.format("<apply><gt/><ci>D</ci><cn>0.5</cn></apply>")}</trigger>
<listOfEventAssignments><eventAssignment variable="D">{MATH.format("<cn>0</cn>")}</eventAssignment>
</listOfEventAssignments></event></listOfEvents>"""
DELAY = """<apply><csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/delay">
delay</csymbol><ci>D</ci><cn>1</cn></apply>"""


@pytest.mark.parametrize(
    "text", [DIMER, "\ufeff" + DIMER.replace("\n", "\r\n")], ids=["lf", "crlf"]
)
def test_reactions_become_rates_with_a_conserved_total(tmp_path, text):
    model = read(tmp_path, text, "dimer.XML")
    assert (model.start, model.params) == ({"A": 3, "D": 0}, {"cell": 2, "k_on": 4})
    assert first_rates(model).tolist() == [-36, 18]
    point = smst.equilibrium(model.system, model.params, model.start)
    assert_allclose([*point.z, model.outputs["bound"](point.z, point.params)], [1, 1, 2], 1e-12, 0)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("</listOfReactions>", EVENT, r"line 35.*resets"),
        ('id="pairing"', 'id="pairing" fast="true"', "line 23: a fast reaction"),
        ("<ci>D</ci>", DELAY, r"line \d+.*delay"),
        ("</model>", "", r"line \d+: this is no sound XML"),
        ("<ci>k_on</ci>", "<ci>k_in</ci>", "k_in"),
        ("<power/>", "<powder/>", "line 29"),
    ],
    ids=["event", "fast", "delay", "truncated", "name", "function"],
)
def test_refusals(tmp_path, old, new, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, DIMER.replace(old, new), "dimer.xml")


def test_ignored_events(tmp_path):
    model = read(tmp_path, DIMER.replace("</listOfReactions>", EVENT), "m.xml", ignore=["resets"])
    assert first_rates(model).tolist() == [-36, 18]
