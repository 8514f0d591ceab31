"""CellML files. myokit connects their components, and converts the units between them."""

import collections
import warnings
from pathlib import Path
from typing import Any

import myokit
from lxml import etree
from myokit.formats.cellml import v1, v2

from smst_jax.readers import expressions
from smst_jax.readers.equations import Definition, Equations, ReadError, refusal
from smst_jax.readers.expressions import TIME, Recursion, make, number

_KINDS = {"Plus": "add", "Minus": "sub", "Multiply": "mul", "Divide": "div", "Power": "pow"}
_KINDS |= {"PrefixMinus": "neg", "Equal": "eq", "NotEqual": "ne", "More": "gt", "Less": "lt"}
_KINDS |= {"MoreEqual": "ge", "LessEqual": "le"}
_SAME = "Sqrt Sin Cos Tan ASin ACos ATan Exp Log Log10 Floor Ceil Abs If Not And Or"
_KINDS |= {name: name.lower() for name in _SAME.split()}


def _formula(node: Any, names: dict[Any, str], place: str) -> Recursion:
    if isinstance(node, myokit.Number):
        return number(node.eval())
    if isinstance(node, myokit.Derivative):
        return expressions.name(f"{names[node.var()]}.rate")
    if isinstance(node, myokit.Name):
        return TIME if node.var().binding() == "time" else expressions.name(names[node.var()])
    operands = []
    for operand in node:
        operands.append((yield _formula(operand, names, place)))
    kind, a, b = type(node).__name__, operands[0], operands[-1]
    if kind == "Piecewise":
        for test, value in reversed(list(zip(operands[:-1:2], operands[1::2], strict=True))):
            b = make("if", test, value, b)
        return b
    if kind in ("Quotient", "Remainder"):
        return make("floor", a / b) if kind == "Quotient" else a - b * make("floor", a / b)
    if kind == "Log" and len(operands) == 2:
        return make("log", a) / make("log", b)
    if kind not in ("PrefixPlus", *_KINDS):
        raise refusal(place, f"the model has the function {kind}")
    return a if kind == "PrefixPlus" else make(_KINDS[kind], *operands)


def _model(path: Path, file: Equations) -> tuple[Any, dict[str, int]]:
    """myokit's model, and the line of each variable."""
    root = etree.fromstring(
        path.read_bytes(), etree.XMLParser(resolve_entities=False, remove_comments=True)
    )
    version = v2 if "/2." in root.tag else v1
    for link in root.findall("{*}import"):
        raise ReadError(
            f"line {link.sourceline}: other files are not imported. Flatten the model into one "
            "file, as OpenCOR and libCellML can."
        )
    # myokit refuses a repeated identifier, though it serves only the annotations.
    etree.strip_attributes(root, "{http://www.cellml.org/metadata/1.0#}id")
    for reset in root.findall("{*}component/{*}reset"):
        file.meet("resets", f"line {reset.sourceline}", "this resets a variable")
        reset.getparent().remove(reset)
    variables = root.findall("{*}component/{*}variable")
    lines = {f"{x.getparent().get('name')}.{x.get('name')}": x.sourceline for x in variables}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = version.CellMLParser().parse(root).myokit_model()
            model.validate()
        except (
            version.CellMLParsingError,
            myokit.MyokitError,
            ValueError,
            RecursionError,
        ) as error:
            raise ReadError(
                f"as myokit reads it: {error} Only plain ODEs, in one file, can be analysed."
            ) from None
    for warning in caught:
        file.warn("as myokit reads it", str(warning.message))
    return model, lines


def read(path: Path, ignore: tuple[str, ...]) -> Equations:
    """A name that several components use is written `component.name`."""
    model, lines = _model(path, file := Equations(ignore))
    variables = [x for x in model.variables(deep=True) if x.binding() != "time"]
    counts = collections.Counter(x.name() for x in variables)
    names = {x: x.name() if counts[x.name()] == 1 else x.qname() for x in variables}
    differentiated = {dot.var() for x in variables for dot in x.rhs().walk(myokit.Derivative)}
    for variable in (*model.states(), *(x for x in variables if not x.is_state())):
        name, line = names[variable], lines.get(variable.qname())
        place = f"line {line}" if line else f"at {name}"

        def definition(node: Any, place: str = place, **more: Any) -> Definition:
            return Definition(expressions.finished(_formula(node, names, place)), place, **more)

        if variable.is_state():
            file.rates[name] = definition(variable.rhs())
            file.start[name] = definition(variable.initial_value(), is_initial=True)
            if variable in differentiated:
                file.definitions[f"{name}.rate"] = file.rates[name]
        elif variable.is_literal():
            file.params[name] = float(variable.eval())
        else:
            file.definitions[name] = definition(variable.rhs())
            if not variable.is_constant():
                file.outputs[name] = file.definitions[name]
    return file
