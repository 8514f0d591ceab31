"""`read_model`, and the model that it returns."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from smst_jax.core.files import PathLike, as_path
from smst_jax.core.inputs import Array, ArrayLike, as_floats, as_names, check_unknowns, in_order
from smst_jax.core.result import Result
from smst_jax.readers import printing
from smst_jax.readers.equations import IGNORABLE, Equations, ReadError
from smst_jax.readers.evaluation import Evaluator
from smst_jax.readers.expressions import Expression
from smst_jax.readers.inlining import Inliner
from smst_jax.readers.overflow import without_overflow
from smst_jax.readers.singularities import without_singularities
from smst_jax.system import System
from smst_jax.system.systems import total_name

_XML = (".xml", ".sbml", ".cellml")
MAX_BYTES, MAX_XML_BYTES = 1_000_000, 20_000_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ModelFile:
    """A model as its file gives it. `print` shows its equations, and so does a notebook.

    Attributes:
        system: A `System`, or a `SlowFast` if slow variables were named.
        params: The parameters' values.
        start: The initial values, by name.
        duration: The time for which XPP would run it. None for SBML and CellML.
        t0: The time at which XPP would start it.
        outputs: XPP's `aux`, or the other formats' computed quantities, by name. Each is a function
            of a trajectory or an equilibrium, or of `(z, params, t=0.0)` for states in the order
            of `system.names`.
    """

    system: System
    params: dict[str, float]
    start: dict[str, float]
    duration: float | None
    t0: float
    outputs: dict[str, Callable[..., Array]]
    _equations: Equations

    def __repr__(self) -> str:
        return "\n".join(printing.lines(self._equations))

    def _repr_latex_(self) -> str:
        return printing.latex_block(self._equations)


def read_model(
    path: PathLike, *, slow: Sequence[str] | None = None, ignore: Sequence[str] = ()
) -> ModelFile:
    """The model in an XPP, SBML or CellML file. Names from XPP are in lower case.

    What is no plain ODE raises `ValueError`, with its line. Where XPP reads something other than
    what is written, so does this, with a warning.

    Args:
        path: A file that ends in `.xml`, `.sbml` or `.cellml`, or else an XPP file.
        slow: The slow variables, if the system is to be split.
        ignore: `"resets"` to leave out events, and `"noise"` to put its mean in place of each
            random number.
    """
    path, ignore = as_path(path), as_names(ignore, "ignore")
    if unknown := set(ignore) - set(IGNORABLE):
        raise ValueError(f"ignore may hold {' and '.join(IGNORABLE)}, not {min(unknown)!r}.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check its name and folder.")
    is_xml = path.suffix.lower() in _XML
    if slow is not None:
        slow = [name if is_xml else name.lower() for name in as_names(slow, "slow")]
    try:
        equations = _equations_in(path, is_xml, ignore)
        model = _model_of(equations, slow)
    except ReadError as error:
        raise ValueError(f"{path.name}, {error}") from None
    for doubt in equations.doubts:
        warnings.warn(f"{path.name}, {doubt}", stacklevel=2)
    return model


def _equations_in(path: Path, is_xml: bool, ignore: tuple[str, ...]) -> Equations:
    if path.stat().st_size > (limit := MAX_XML_BYTES if is_xml else MAX_BYTES):
        raise ReadError(f"as a whole: it is past the limit of {limit:,} bytes. Is it a model?")
    # Each format's parser takes time to import.
    if is_xml:
        from smst_jax.readers.xml_formats import read_xml

        return read_xml(path, ignore)
    from smst_jax.readers.xpp.statements import read_xpp

    if path.suffix.lower() in (".dif", ".dis"):
        raise ReadError("by its name: XPP takes it for a map, not for ODEs. Call it .ode.")
    return read_xpp(path.read_text(encoding="utf-8-sig", errors="replace"), ignore)


def _model_of(equations: Equations, slow: Sequence[str] | None) -> ModelFile:
    if not equations.rates:
        raise ReadError("as a whole: it has no differential equation. Is it a model's file?")
    check_unknowns(len(equations.rates), "variables")
    inliner, names = Inliner(equations), tuple(equations.rates)
    rates = [inliner.inlined(rate) for rate in equations.rates.values()]
    start = {name: inliner.value(inliner.inlined(equations.start[name])) for name in names}
    for name in (name for name in names if not math.isfinite(start[name])):
        raise ReadError(f"{equations.start[name].place}: {name} has no finite start. Give it one.")
    formulas = {}
    for name, output in equations.outputs.items():
        try:
            formulas[name] = inliner.inlined(output)
        except ReadError as error:
            equations.warn(output.place, f"the output {name} is left out. At {error}")
    if inliner.counts:
        counts = [name for name in equations.params if name in inliner.counts]
        equations.numbers |= {name: equations.params.pop(name) for name in counts}
        return _model_of(equations, slow)

    field = _Function(rates, names, equations)
    system = System(field, names=names) if slow is None else System(field, names=names).split(slow)
    outputs: dict[str, Callable[..., Array]] = {
        name: _Function([formula], system.names, equations).at_each
        for name, formula in formulas.items()
    }
    start, times = {name: start[name] for name in system.names}, (equations.duration, equations.t0)
    return ModelFile(system, dict(equations.params), start, *times, outputs, equations)


class _Function:
    """Formulas as a function of `(t, z, params)`. They are rewritten when it is first called."""

    def __init__(self, formulas: list[Expression], names: Sequence[str], file: Equations) -> None:
        self._formulas, self._names, self._file = formulas, names, file

    @functools.cached_property
    def _evaluator(self) -> Evaluator:
        value = Inliner(self._file).value
        regular = without_singularities(self._formulas, self._file.params, value)
        return Evaluator(without_overflow(regular), self._names)

    @functools.cached_property
    def _compiled(self) -> Callable[..., Array]:
        evaluator = self._evaluator
        return jax.jit(lambda t, z, params: evaluator(t, z, params))

    def __call__(self, t: Array, z: Array, params: Mapping[str, Any]) -> Array:
        self._check(params)
        return self._compiled(t, z, {name: params[name] for name in self._evaluator.params})

    def at_each(self, z: Any, params: Any = None, t: ArrayLike = 0.0) -> Array:
        if isinstance(z, Result):
            result: Any = z
            z, t = {name: result[name] for name in result.names}, getattr(result, "t", t)
            params = result.params if params is None else params
        if params is None:
            raise TypeError("An output needs a trajectory or an equilibrium, or states and params.")
        params = {key: x for key, x in params.items() if key not in map(total_name, self._names)}
        states, times = in_order(z, self._names, "z"), as_floats(t, "t")
        if states.shape[-1:] != (len(self._names),):
            raise ValueError(
                f"z must have {len(self._names)} numbers in its last axis, but has shape "
                f"{states.shape}. Give a state, or a trajectory's z."
            )
        return jnp.vectorize(lambda t, z: self(t, z, params)[0], signature="(),(d)->()")(
            times, states
        )

    def _check(self, params: Mapping[str, Any]) -> None:
        """A value that the model would not read must not look as if it had been used."""
        file = self._file
        for key in (key for key in params if isinstance(key, str) and key not in file.params):
            if like := [name for name in file.params if name.lower() == key.lower()]:
                raise ValueError(
                    f"params has {key!r}, but the model's name is {like[0]!r}. Use it."
                )
            if any(key in names for names in (file.numbers, file.definitions, file.rates)):
                raise ValueError(
                    f"params has {key!r}, which in the file is no parameter but a fixed number, a "
                    "formula or a variable. Leave it out, or make it a parameter in the file."
                )
            warnings.warn(f"The file has no parameter {key!r}. Check its spelling.", stacklevel=1)
        for name in self._evaluator.params:
            if name not in params:
                raise ValueError(
                    f"params lacks {name!r}. Give all: model.params | {{name: value}}."
                )
            if jnp.ndim(params[name]):
                raise ValueError(f"params[{name!r}] must be one number. For several, use sweep.")
