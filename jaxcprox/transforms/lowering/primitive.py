"""A call as one primitive, which `vmap` and `grad` pass over without walking its equations.

Its abstract evaluation gives shapes alone, and its batching rule only records the batch. Its
lowering traces the code, for one platform and under the settings that a solve needs. Those include
the 64-bit mode, so float64 arrays exist only inside it. Its derivatives are further such calls.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from ..config import solver_config
from ..nans import unchecked
from ..precision import Precision
from ..trees import frozen, is_tracer
from .batch import Axis, Batch
from .target import lowering_for

T = TypeVar("T")

_call = Primitive("jaxcprox_call")
_call.multiple_results = True


@dataclasses.dataclass(frozen=True, repr=False)
class _Program:
    """All of a call but its arrays. It compares by content, so equal calls are traced once."""

    plan: Callable[..., Any]
    structure: Any
    others: tuple[tuple[type, Hashable] | None, ...]
    """Each leaf of the arguments that is not an array, with its type."""
    precision: Precision
    results: tuple[tuple[tuple[int, ...], Any], ...] = ()
    """The shape and the dtype of each leaf of one member's result."""
    effects: frozenset[Any] = frozenset()
    axes: tuple[tuple[int, tuple[bool, ...]], ...] = ()
    """The size of each `vmap`, from the outermost inwards, and which arrays it maps over."""

    def __repr__(self) -> str:
        return f"{self.plan.__name__}{[size for size, _ in self.axes]}"

    def __call__(self, platform: str) -> Callable[..., list[Array]]:
        """The function from the arrays to the leaves of the result."""

        def run(*arrays: Array) -> list[Array]:
            with lowering_for(platform), self.precision.on(platform), jax.disable_jit(False):
                return _traced(self, *arrays)

        return run

    def arguments(self, arrays: Any, other: Callable[[Any], Any] = lambda v: v) -> Any:
        given = iter(arrays)
        leaves = [next(given) if v is None else other(v[1]) for v in self.others]
        return self.structure.unflatten(leaves)

    def batch(self, arrays: tuple[Array, ...]) -> Batch:
        depths = [sum(mapped[k] for _, mapped in self.axes) for k in range(len(arrays))]
        pairs = list(zip(arrays, depths, strict=True))
        shapes = [jax.ShapeDtypeStruct(v.shape[depth:], v.dtype) for v, depth in pairs]
        meshes = [jax.typeof(v).sharding.mesh for v, depth in pairs if depth]
        at_once = any(mesh.auto_axes or mesh.explicit_axes for mesh in meshes)
        at_once |= any(jax.export.is_symbolic_dim(size) for size, _ in self.axes)
        axes = (Axis(size, self.arguments(flags, lambda _: False)) for size, flags in self.axes)
        return Batch(tuple(axes), self.arguments(shapes), at_once)


@functools.partial(jax.jit, static_argnums=0, inline=True)
@solver_config
def _traced(program: _Program, *arrays: Array) -> list[Array]:
    found = jax.tree.leaves(program.plan(program.batch(arrays), *program.arguments(arrays)))
    return [jnp.asarray(v, dtype) for v, (_, dtype) in zip(found, program.results, strict=True)]


def lowered_call(plan: Callable[..., T], like: Callable[..., T], *args: Any) -> T:
    """`plan(batch, *args)`, traced when it is lowered. It has no derivative.

    Args:
        plan: A function at module level. The arrays in `args` reach it with the leading axes that
            the `Batch` describes, and each array that it returns must have them all.
        like: A cheap function of one member's `args`, whose result has the shapes and dtypes of
            one member's. It is traced now and never run. It must call whatever code of the user's
            `plan` calls, so that its errors, its effects and what it captures are known now.
        args: Pytrees of arrays and hashable values.
    """
    return frozen(_bound(plan, like, Precision.unchanged(), frozen(args)))


def precise_call(
    fn: Callable[..., T], like: Callable[..., T], precision: Precision, *args: Any
) -> T:
    """`fn(*args)`, traced when it is lowered, and in the mode that `precision` needs there.

    It has the derivatives of `fn`, which are traced in that mode too. The results take the dtypes
    of `like`, which is as in `lowered_call`. Both are functions at module level.
    """
    return _bound(_AtOnce(fn), like, precision, args)


def _bound(plan: Any, like: Callable[..., T], precision: Precision, args: tuple[Any, ...]) -> T:
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    others = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    program = _Program(plan, structure, others, precision)
    on_arrays = solver_config(lambda *arrays: like(*program.arguments(arrays)))
    outline, result = jax.make_jaxpr(on_arrays, return_shape=True)(*arrays)
    if any(map(is_tracer, outline.consts)):
        # A method of the user's class has captured a tracer, which will be gone by the lowering.
        return plan(program.batch(tuple(arrays)), *args)
    results = tuple((v.shape, v.dtype) for v in outline.out_avals)
    program = dataclasses.replace(program, results=results, effects=frozenset(outline.effects))
    outputs = _call.bind(*arrays, program=program)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


@dataclasses.dataclass(frozen=True)
class _AtOnce:
    """The plan that is a plain `vmap` of a function."""

    fn: Callable[..., Any]

    @property
    def __name__(self) -> str:
        return self.fn.__name__

    def __call__(self, batch: Batch, *args: Any) -> Any:
        sizes = [axis.size for axis in batch.axes]
        return batch._replace(at_once=True).mapped(self.fn, sizes)(*args)


def _derived(
    rule: Callable[..., Any], program: _Program, args: tuple, likes: list[Any]
) -> list[Any]:
    """Bind `rule(program, *args)`, whose results have the shapes and dtypes of `likes`."""
    leaves, structure = jax.tree.flatten((program, *args))
    others = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    results = tuple((v.shape, v.dtype) for v in likes)
    derived = _Program(
        _AtOnce(rule), structure, others, program.precision, results, program.effects
    )
    return _call.bind(*filter(eqx.is_array, leaves), program=derived)


def _pushed_forward(program: _Program, arrays: list[Any], tangents: list[Any]) -> list[Any]:
    """The tangents of the floating-point results. An array whose tangent is None is constant."""
    varied = [None if tangent is None else v for v, tangent in zip(arrays, tangents, strict=True)]
    floats = lambda varied: eqx.filter(
        _traced(program, *eqx.combine(varied, arrays)), eqx.is_inexact_array
    )
    return jax.jvp(floats, (varied,), (tangents,))[1]


def _jvp(arrays: Any, tangents: Any, *, program: _Program) -> tuple[list[Any], list[Any]]:
    results = _call.bind(*arrays, program=program)
    given = [None if isinstance(v, ad.Zero) else v for v in tangents]
    floats = list(filter(eqx.is_inexact_array, results))
    found = iter(_derived(_pushed_forward, program, (list(arrays), given), floats))
    zero = lambda v: ad.Zero(jax.typeof(v).to_tangent_aval())
    return results, [next(found) if eqx.is_inexact_array(v) else zero(v) for v in results]


def _pulled_back(
    program: _Program, known: list[Any], linear: list[Any], cotangents: list[Any]
) -> Any:
    """`linear` has the shapes of the arrays that `known` lacks. A cotangent of None is zero."""

    def wanted(linear: list[Any]) -> list[Any]:
        results = _traced(program, *eqx.combine(linear, known))
        return [None if c is None else v for v, c in zip(results, cotangents, strict=True)]

    return jax.linear_transpose(wanted, linear)(cotangents)


def _transposed(cotangents: Any, *arrays: Any, program: _Program) -> list[Any]:
    shape_of = lambda aval: jax.ShapeDtypeStruct(aval.shape, aval.dtype)
    known = [None if ad.is_undefined_primal(v) else v for v in arrays]
    linear = [shape_of(v.aval) if ad.is_undefined_primal(v) else None for v in arrays]
    given = [None if isinstance(v, ad.Zero) else v for v in cotangents]
    if all(v is None for v in given):
        return [None] * len(arrays)
    found = iter(_derived(_pulled_back, program, (known, linear, given), jax.tree.leaves(linear)))
    return [None if v is None else next(found) for v in linear]


def compile_when_eager(primitive: Primitive) -> None:
    """Make an eager call go through the primitive's lowering, whatever JAX's debugging modes."""

    @functools.partial(jax.jit, static_argnums=0)
    def compiled(parameters: tuple[tuple[str, Hashable], ...], *arrays: Array) -> Any:
        return primitive.bind(*arrays, **dict(parameters))

    @primitive.def_impl
    def eagerly(*arrays: Array, **parameters: Hashable) -> Any:
        with jax.disable_jit(False), unchecked():
            return compiled(tuple(parameters.items()), *arrays)


@_call.def_effectful_abstract_eval
def _shapes(*arrays: Any, program: _Program) -> tuple[list[Any], Any]:
    meshes = [v.sharding.mesh for v in arrays if not v.sharding.mesh.empty]
    sharding = NamedSharding(meshes[0], PartitionSpec()) if meshes else None
    sizes = tuple(size for size, _ in program.axes)
    shaped = lambda shape, dtype: ShapedArray(sizes + shape, dtype, sharding=sharding)
    return [shaped(*result) for result in program.results], set(program.effects)


def _batched(arrays: Any, places: Any, *, program: _Program) -> tuple[Any, list[int]]:
    pairs = list(zip(arrays, places, strict=True))
    size = next(v.shape[k] for v, k in pairs if k is not None)
    axis = size, tuple(k is not None for k in places)
    arrays = [v if k is None else jnp.moveaxis(v, k, 0) for v, k in pairs]
    program = dataclasses.replace(program, axes=(axis, *program.axes))
    return _call.bind(*arrays, program=program), [0] * len(program.results)


def _lower(platform: str, context: Any, *arrays: Any, program: _Program) -> Any:
    """JAX's rules trace more code, so the mode must hold for them too."""
    platform = lowering_for.value or platform
    with program.precision.on(platform):
        # An export passes the platform's index and any symbolic sizes as integers of the mode.
        integer = ir.RankedTensorType.get([], mlir.dtype_to_ir_type(jnp.result_type(int)))
        sizes = [stablehlo.convert(integer, v) for v in context.dim_var_values]
        lowered = mlir.lower_fun(program(platform), multiple_results=True)
        return lowered(context.replace(dim_var_values=sizes), *arrays)


compile_when_eager(_call)
batching.primitive_batchers[_call] = _batched
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transposed
for _platform in ("cpu", "tpu"):
    mlir.register_lowering(_call, functools.partial(_lower, _platform), platform=_platform)
mlir.register_lowering(_call, functools.partial(_lower, "accelerator"))
