"""A call as one primitive, which `vmap` and `grad` pass over without walking its equations.

Its abstract evaluation gives shapes alone, and its batching rule only records the batch. Its
lowering traces the code, for one platform and under the settings that a solve needs.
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
from jax.interpreters import batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from ..config import solver_config
from ..nans import unchecked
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
    x64: bool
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
            with lowering_for(platform), jax.enable_x64(self.x64), jax.disable_jit(False):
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
    leaves, structure = jax.tree.flatten(frozen(args))
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    others = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    program = _Program(plan, structure, others, bool(jax.enable_x64.value))
    on_arrays = solver_config(lambda *arrays: like(*program.arguments(arrays)))
    outline, result = jax.make_jaxpr(on_arrays, return_shape=True)(*arrays)
    if any(map(is_tracer, outline.consts)):
        # A method of the user's class has captured a tracer, which will be gone by the lowering.
        return frozen(plan(program.batch(tuple(arrays)), *program.arguments(arrays)))
    results = tuple((v.shape, v.dtype) for v in outline.out_avals)
    program = dataclasses.replace(program, results=results, effects=frozenset(outline.effects))
    outputs = _call.bind(*arrays, program=program)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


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
    return mlir.lower_fun(program(lowering_for.value or platform), multiple_results=True)(
        context, *arrays
    )


compile_when_eager(_call)
batching.primitive_batchers[_call] = _batched
mlir.register_lowering(_call, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_call, functools.partial(_lower, "accelerator"))
