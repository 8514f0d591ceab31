"""SBML files. sbmlode turns their reactions and rules into ODEs, and libsbml parses the MathML."""

import functools
import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import libsbml
import sbmlode

from smst_jax.readers import expressions
from smst_jax.readers.equations import Definition, Equations, ReadError, refusal
from smst_jax.readers.expressions import ONE, TIME, ZERO, Expression, Recursion, make, number


def _chained(kind: str, empty: Expression) -> Callable[..., Expression]:
    return lambda *xs: functools.reduce(functools.partial(make, kind), xs) if xs else empty


def _compared(kind: str) -> Callable[..., Expression]:
    return lambda *xs: _chained("and", ONE)(*(make(kind, *x) for x in itertools.pairwise(xs)))


def _piecewise(*parts: Expression) -> Expression:
    result = parts[-1] if len(parts) % 2 else number(math.nan)
    for value, test in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        result = make("if", test, value, result)
    return result


def _truncated(x: Expression) -> Expression:
    return make("if", make("lt", x, ZERO), make("ceil", x), make("floor", x))


def _root(*parts: Expression) -> Expression:
    if len(parts) == 1 or parts[0] is expressions.TWO:
        return make("sqrt", parts[-1])
    return make("pow", parts[1], ONE / parts[0])


def _rules() -> dict[int, Callable[..., Expression]]:
    rules: dict[str, Callable[..., Expression]] = {
        "PLUS": _chained("add", ZERO),
        "TIMES": _chained("mul", ONE),
        "MINUS": lambda a, b=None: -a if b is None else a - b,
        "DIVIDE": lambda a, b: a / b,
        "POWER": lambda a, b: make("pow", a, b),
        "NAME_TIME": lambda: TIME,
        "CONSTANT_E": lambda: number(math.e),
        "CONSTANT_PI": lambda: number(math.pi),
        "CONSTANT_TRUE": lambda: ONE,
        "CONSTANT_FALSE": lambda: ZERO,
        "LOGICAL_AND": _chained("and", ONE),
        "LOGICAL_OR": _chained("or", ZERO),
        "LOGICAL_XOR": lambda *xs: _chained("ne", ZERO)(*(make("ne", x, ZERO) for x in xs)),
        "LOGICAL_NOT": lambda x: make("not", x),
        "LOGICAL_IMPLIES": lambda a, b: make("or", make("not", a), b),
    }
    relations = {"EQ": "eq", "NEQ": "ne", "LT": "lt", "GT": "gt", "LEQ": "le", "GEQ": "ge"}
    rules |= {f"RELATIONAL_{name}": _compared(kind) for name, kind in relations.items()}
    functions: dict[str, Callable[..., Expression]] = {
        "POWER": rules["POWER"],
        "ROOT": _root,
        "PIECEWISE": _piecewise,
        "LOG": lambda *xs: make("log", xs[-1]) / make("log", [number(10), *xs][-2]),
        "FACTORIAL": lambda x: make("exp", make("lgamma", x + ONE)),
        "QUOTIENT": lambda a, b: _truncated(a / b),
        "REM": lambda a, b: make("rem", a, b),
        "MAX": _chained("max", number(-math.inf)),
        "MIN": _chained("min", number(math.inf)),
    }
    plain = {"ABS": "abs", "EXP": "exp", "LN": "log", "FLOOR": "floor", "CEILING": "ceil"}
    for kind, other in (("sin", "csc"), ("cos", "sec"), ("tan", "cot")):
        for h in ("", "h"):
            plain |= {f"{kind}{h}".upper(): kind + h, f"arc{kind}{h}".upper(): f"a{kind}{h}"}
            functions[f"{other}{h}".upper()] = lambda x, k=kind + h, /: ONE / make(k, x)
            functions[f"arc{other}{h}".upper()] = lambda x, k=f"a{kind}{h}", /: make(k, ONE / x)
    functions |= {name: (lambda k: lambda x: make(k, x))(kind) for name, kind in plain.items()}
    rules |= {f"FUNCTION_{name}": rule for name, rule in functions.items()}
    return {getattr(libsbml, f"AST_{name}"): rule for name, rule in rules.items()}


_RULES = _rules()
_FAULTS = (libsbml.LIBSBML_CAT_XML, libsbml.LIBSBML_CAT_MATHML_CONSISTENCY)


def _formula(node: Any, place: str) -> Recursion:
    operands = []
    for at in range(node.getNumChildren()):
        operands.append((yield _formula(node.getChild(at), place)))
    kind = node.getType()
    if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
        return number(node.getValue())
    if kind in (libsbml.AST_NAME, libsbml.AST_FUNCTION):
        return make("name" if kind == libsbml.AST_NAME else "call", *operands, value=node.getName())
    if kind not in _RULES:
        raise refusal(place, f"the model has the function {node.getName()}")
    if not node.hasCorrectNumberArguments():
        raise ReadError(f"{place}: a function has a wrong number of arguments. Correct it.")
    return _RULES[kind](*operands)


def _check(document: Any) -> None:
    """Refuse what the libraries would leave out, since the rest would be another model."""
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getCategory() in _FAULTS and error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            raise ReadError(f"line {error.getLine()}: {error.getShortMessage()}. Correct the file.")
    for part in document.getListOfAllElements():
        if isinstance(part, libsbml.Reaction) and part.getFast():
            raise refusal(f"line {part.getLine()}", "a fast reaction is an algebraic equation")


def read(path: Path, ignore: tuple[str, ...]) -> Equations:
    document, file = libsbml.readSBMLFromFile(str(path)), Equations(ignore)
    _check(document)
    try:
        system = sbmlode.OdeSystem.from_sbml(document)
    except ValueError as error:
        raise ReadError(f"as a whole: {' '.join(str(error).split())}") from None
    model = document.getModel()

    def place(name: str) -> str:
        rules = [
            x for x in model.getListOfRules() if x.isAlgebraic() and not model.getElementBySId(name)
        ]
        element = model.getRule(name) or model.getElementBySId(name) or next(iter(rules), None)
        return f"line {element.getLine()}" if element and element.getLine() else f"at {name}"

    def definition(name: str, node: Any, **more: Any) -> Definition:
        return Definition(expressions.finished(_formula(node, place(name))), place(name), **more)

    for event in model.getListOfEvents():
        file.meet("resets", f"line {event.getLine()}", "an event resets variables")
    for event in system.events:
        file.meet("resets", place(event.symbol.sid), "an event resets variables")
    events = {event.symbol.sid for event in system.events}
    for what, name in system.unsupported:
        if name not in events:
            raise refusal(place(name), f"the model has a construct of the kind {what!r}")

    file.rates = {ode.variable: definition(ode.variable, ode.rhs) for ode in system.odes}
    for function in system.functions:
        name = function.symbol.sid
        file.definitions[name] = definition(name, function.body, arguments=function.arguments)
    for rule in system.assignments:
        file.definitions[rule.variable] = definition(rule.variable, rule.math)
        file.outputs[rule.variable] = file.definitions[rule.variable]
    initial = {x.variable: x.math for x in system.initial if x.variable not in file.definitions}
    quantities = (
        *system.compartments,
        *system.species,
        *system.parameters,
        *system.species_references,
    )
    for quantity in (x for x in quantities if x.symbol.sid not in file.definitions):
        name, value = quantity.symbol.sid, math.nan if quantity.value is None else quantity.value
        first = Definition(number(value), place(name))
        first = definition(name, initial[name], is_initial=True) if name in initial else first
        if name in file.rates or name in initial:
            (file.start if name in file.rates else file.definitions)[name] = first
        elif math.isnan(value):
            file.unsupported[name] = place(name), f"{name} has no value"
        else:
            (file.params if math.isfinite(value) else file.numbers)[name] = value
    return file
