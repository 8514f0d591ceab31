"""`shared_jit`: like `jax.jit`, but a plain call runs a program that is the same for every model.

Nearly all of a solver does not depend on the model. So each `Traced` function among the arguments
is left out of the program, which calls it as an `External`. The program is then compiled once for
each shape of problem, and kept in the cache, and a new or edited model costs only its own kernels.

Where that cannot be done, the same source is traced whole, model included: under the user's `jit`
or `vmap`, on a GPU, and for a model that has no native code.
"""

import dataclasses
import functools
import inspect
import io
import pickle
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from smst_jax.core import cache, executables
from smst_jax.core.compiling import OPTIONS, platform, tuned_jit
from smst_jax.core.jaxprs import External, Kernels, Program, jets_in, kernels_of, tangent
from smst_jax.core.native.graph import Unsupported
from smst_jax.core.pytree import has_tracer, is_staged, pytree, static
from smst_jax.core.tracing import Traced

#: The packages whose classes and functions a program's name in the cache accounts for.
_VERSIONED = ("smst_jax", "jax", "jaxlib", "numpy", "builtins", "collections", "copyreg")
#: The kinds of call that are remembered. A kind is a function, its arguments' shapes and a model.
_REMEMBERED = 1024


@pytree
class _Static:
    value: Any = static()


def shared_jit(
    function: Callable[..., Any] | None = None, *, statics: Sequence[str] = ()
) -> Callable[..., Any]:
    """`statics` names the arguments that are hashed, not traced. The function must be one that can
    be imported by its name."""
    if function is None:
        return functools.partial(shared_jit, statics=statics)
    whole = tuned_jit(function, static_argnames=statics)
    positions = [at for at, x in enumerate(inspect.signature(function).parameters) if x in statics]

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        marked = (
            _Static(call),
            [_Static(x) if at in positions else x for at, x in enumerate(args)],
            {key: _Static(x) if key in statics else x for key, x in options.items()},
        )
        leaves, structure = jax.tree.flatten(marked)
        if _can_share() and not is_staged(leaves):
            try:
                return (_differentiably if has_tracer(leaves) else _run)(structure, leaves)
            except Unsupported:
                pass
        return whole(*args, **options)

    return call


def _can_share() -> bool:
    is_debugging = jax.config.jax_disable_jit or jax.config.jax_debug_nans
    return not is_debugging and jax.default_backend() == "cpu" and jax.device_count() == 1


def _apply(structure: Any, leaves: Sequence[Any], *, is_bare: bool = False) -> Any:
    """The call that was flattened; if it `is_bare`, without `shared_jit`."""

    def unmarked(x: Any) -> Any:
        return x.value if isinstance(x, _Static) else x

    function, args, options = structure.unflatten(leaves)
    function = function.value.__wrapped__ if is_bare else function.value
    return function(*map(unmarked, args), **{key: unmarked(x) for key, x in options.items()})


class _Plan(NamedTuple):
    """How to run one kind of call."""

    name: str
    #: They are held here, so that their addresses stay valid.
    kernels: list[Kernels]
    result: Any


def _run(structure: Any, leaves: Sequence[Any]) -> Any:
    kinds: Any = tuple([(getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves])
    plan = _plan(structure, kinds, platform.value)
    if plan is None:
        raise Unsupported
    if (executable := executables.find(plan.name)) is None:
        _plan.cache_clear()
        return _run(structure, leaves)
    results = executable.run(*[x.address for x in plan.kernels], *leaves)
    # A program that is still running must not lose its kernels.
    if plan.kernels and results:
        results[0].block_until_ready()
    return plan.result.unflatten(results)


def _map_traced(function: Callable[[Traced], Traced], tree: Any) -> Any:
    def is_traced(node: Any) -> bool:
        return isinstance(node, Traced)

    return jax.tree.map(lambda x: function(x) if is_traced(x) else x, tree, is_leaf=is_traced)


def _with_programs(structure: Any, replace: Callable[[Any], Any]) -> Any:
    tree = structure.unflatten([0] * structure.num_leaves)
    return jax.tree.structure(_map_traced(lambda x: Traced(x.captured, replace(x.program)), tree))


@functools.lru_cache(_REMEMBERED)
def _plan(structure: Any, kinds: tuple[Any, ...], target: str) -> _Plan | None:
    numbers: dict[Program, int] = {}
    general = _with_programs(
        structure, lambda x: External.of(x, numbers.setdefault(x, len(numbers)))
    )
    programs = list(numbers)
    try:
        shapes = [(shape, np.dtype(dtype).name) for shape, dtype in kinds]
        if any(dtype in ("object", "str") for _, dtype in shapes):
            return None
        name = cache.name_of(_description((general, shapes, target)))
        kernels = [kernels_of(program) for program in programs]
        for own in kernels:
            own.require(())
        if (executable := executables.find(name)) is None:
            lowered, result = _lowered(general, len(programs), shapes)
            _description(result)
            jets = jets_in(lowered)
        else:
            jets, result = executable.details
        for number, jet in jets:
            kernels[number].require(jet)
    except Unsupported:
        return None
    if executable is None:
        executables.keep(name, executables.Executable(lowered.compile(OPTIONS), (jets, result)))
    return _Plan(name, kernels, _with_programs(result, lambda x: programs[x.number]))


def _lowered(general: Any, count: int, shapes: Sequence[Any]) -> tuple[jax.stages.Lowered, Any]:
    """The program of flat arguments, the first `count` of which are addresses of kernels, and the
    structure of its result. Inside it, each address is the first value that its function holds."""
    results = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        def with_address(x: Any) -> Traced:
            return Traced((leaves[x.program.number], *x.captured), x.program)

        call, structure = jax.tree.flatten(
            _map_traced(with_address, general.unflatten(leaves[count:]))
        )
        result = _apply(structure, call, is_bare=True)
        arrays, structure = jax.tree.flatten(
            _map_traced(lambda x: Traced(x.captured[1:], x.program), result)
        )
        results.append(structure)
        return arrays

    flat.__name__ = executables.title(general.unflatten(shapes)[0].value.__name__)
    arguments = [jax.ShapeDtypeStruct(*x) for x in [((), "int64")] * count + list(shapes)]
    return jax.jit(flat).lower(*arguments), results[0]


class _Describer(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        named = item if isinstance(item, type | types.FunctionType) else type(item)
        if named is Program or (named.__module__ or "").partition(".")[0] not in _VERSIONED:
            raise Unsupported(f"{named} may be another in the next process")
        if named is not item and dataclasses.is_dataclass(item):
            # Its cached properties are left out.
            return named, tuple(getattr(item, field.name) for field in dataclasses.fields(item))
        return NotImplemented


def _description(item: Any) -> bytes:
    """The same bytes for equal items, in any process."""
    file = io.BytesIO()
    describer = _Describer(file)
    # Otherwise the bytes would depend on which of the equal parts are the same object.
    describer.fast = True
    try:
        describer.dump(item)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError) as error:
        raise Unsupported(str(error)) from error
    return file.getvalue()


def _differentiably(structure: Any, leaves: Sequence[Any]) -> Any:
    """A call under plain `grad` or `jvp`, whose values are known."""

    @jax.custom_jvp
    def call(*leaves: Any) -> Any:
        return _apply(structure, leaves)

    def derivative(leaves: Any, tangents: Any) -> Any:
        changes = {
            at: x
            for at, x in enumerate(tangents)
            if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0
        }
        results, form = jax.tree.flatten(_apply(structure, leaves))
        tree, varied = structure.unflatten(leaves), tuple(changes)
        moving = _dependent(tree, varied).value
        derivatives = _Derivatives(structure, varied, moving)
        found = tangent(derivatives, leaves, [*changes.values()], [results[at] for at in moving])
        moves = dict(zip(moving, found, strict=True))
        zeros = zero_from_primal(results, symbolic_zeros=True)
        both = results, [moves.get(*x) for x in enumerate(zeros)]
        return tuple(jax.tree.unflatten(form, x) for x in both)

    call.defjvp(derivative, symbolic_zeros=True)
    return call(*leaves)


def _restricted(tree: Any, varied: tuple[int, ...]) -> tuple[Callable[..., Any], list[Any]]:
    """A call's flat results as a function of some of its leaves, and those leaves. They are
    numbered without the addresses of kernels."""
    leaves, structure = jax.tree.flatten(tree)
    places = _without_addresses(jax.tree.unflatten(structure, range(len(leaves))))

    def function(values: Sequence[Any]) -> list[Any]:
        new = dict(zip((places[at] for at in varied), values, strict=True))
        return _without_addresses(_apply(structure, [new.get(*x) for x in enumerate(leaves)]))

    return function, [leaves[places[at]] for at in varied]


def _without_addresses(tree: Any) -> list[Any]:
    def bare(x: Traced) -> Traced:
        return Traced(x.captured[isinstance(x.program, External) :], x.program)

    return jax.tree.leaves(_map_traced(bare, tree))


@shared_jit(statics=["varied"])
def _dependent(tree: Any, varied: tuple[int, ...]) -> _Static:
    """The results that depend on the leaves `varied`. The others must stay plain arrays."""
    function, values = _restricted(tree, varied)
    found: list[int] = []

    def watched(values: Sequence[Any]) -> None:
        found.extend(at for at, x in enumerate(function(values)) if type(x) is type(values[0]))

    jax.jvp(watched, (values,), (values,))
    return _Static(tuple(found))


@shared_jit(statics=["varied", "moving"])
def _forward(tree: Any, changes: Any, varied: tuple[int, ...], moving: tuple[int, ...]) -> Any:
    function, values = _restricted(tree, varied)
    moves = jax.jvp(function, (values,), (list(changes),))[1]
    return [moves[at] for at in moving]


@shared_jit(statics=["varied"])
def _reverse(tree: Any, weights: dict[int, Any], varied: tuple[int, ...]) -> Any:
    function, values = _restricted(tree, varied)

    def weighted(values: Sequence[Any]) -> dict[int, Any]:
        return {at: x for at, x in enumerate(function(values)) if at in weights}

    return jax.vjp(weighted, values)[1](weights)[0]


@dataclasses.dataclass(frozen=True)
class _Derivatives:
    structure: Any
    varied: tuple[int, ...]
    moving: tuple[int, ...]

    def forward(self, inputs: Sequence[Any], changes: Sequence[Any]) -> Any:
        return _forward(self.structure.unflatten(inputs), changes, self.varied, self.moving)

    def reverse(self, inputs: Sequence[Any], weights: Sequence[Any]) -> Any:
        given = {at: x for at, x in zip(self.moving, weights, strict=True) if x is not None}
        return _reverse(self.structure.unflatten(inputs), given, self.varied)
