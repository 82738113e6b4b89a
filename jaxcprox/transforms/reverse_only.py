"""Forward derivatives for a function that has only reverse ones, as with `odeint` or `custom_vjp`.

Its JVP becomes a product with the Jacobian, which takes one VJP for each output. The Hessian of
each output is symmetric, so a product with it is a VJP of the gradient. If the gradient has no
derivative at all, central differences of it stand in.
"""

import enum
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import subjaxprs
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .jaxprs import Converted
from .lowering import Batch, lowered_call

Inputs = tuple[Converted, Array]
"""The function with the values that it captured, and x."""


class _Hessian(enum.Enum):
    """How the gradient is differentiated."""

    FORWARD = enum.auto()
    REVERSE = enum.auto()
    DIFFERENCES = enum.auto()


def _holds(jaxpr: Any, name: str) -> bool:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    here = any(equation.primitive.name == name for equation in jaxpr.eqns)
    return here or any(_holds(inner, name) for inner in subjaxprs(jaxpr))


def can_run(fn: Callable[[Array], Any], x: Array) -> bool:
    """A JVP of a `custom_vjp` can be traced, but leaves a primitive that cannot be run."""
    try:
        return not _holds(jax.make_jaxpr(fn)(x), "custom_lin")
    except Exception:  # Each library refuses a derivative in its own way.
        return False


@jax.numpy_dtype_promotion("standard")
def _ravelled(tree: Any) -> tuple[Array, Callable[[Array], Any]]:
    """What a function captured may be float32 while x is not."""
    return ravel_pytree(tree)


def _on_varied(inputs: Inputs, varies: Any) -> tuple[Array, Callable[[Array], Array], Any]:
    """The chosen inputs as one vector, the outputs as a function of it, and the way back."""
    varied, fixed = eqx.partition(inputs, varies)
    flat, unravel = _ravelled(varied)

    def outputs(flat: Array) -> Array:
        function, x = eqx.combine(unravel(flat), fixed)
        return function(x).ravel()

    return flat, outputs, unravel


def _for_each_output(fn: Callable[[Array], Any], like: Any, way: _Hessian) -> Any:
    """`fn` of each unit vector. A callback may have no batching rule, so it gets a loop."""
    units = jnp.eye(like.size, dtype=like.dtype)
    if like.size == 1:
        return jax.tree.map(lambda v: v[None], fn(units[0]))
    return jax.lax.map(fn, units) if way == _Hessian.DIFFERENCES else jax.vmap(fn)(units)


def _jacobian(inputs: Inputs, *, varies: Any, way: _Hessian) -> Any:
    flat, outputs, unravel = _on_varied(inputs, varies)
    values, pull = jax.vjp(outputs, flat)
    return _for_each_output(lambda unit: unravel(pull(unit)[0]), values, way)


@eqx.filter_custom_jvp
def _constant(tree: Any) -> Any:
    return tree


@_constant.def_jvp
def _refuse_third_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A function with only reverse-mode derivatives gives the solution a first derivative, but "
        "no second. Use a form that has forward mode, such as Diffrax's `DirectAdjoint`."
    )


def _product_for_each(batch: Batch, product: Converted, v: Array) -> Array:
    """A call of the host or of a foreign kernel may have no batching rule, so it gets a loop."""
    widths = batch.widths(lambda _: 1)
    if any(_holds(product.jaxpr, name) for name in ("pure_callback", "io_callback", "ffi_call")):
        batch, widths = batch._replace(at_once=False), [1] * len(widths)
    return batch.mapped(Converted.__call__, widths)(product, v)


def _by_differences(gradient: Callable[[Array], Array], at: Array) -> Callable[[Array], Array]:
    size = jnp.maximum(jnp.abs(at), jnp.where(at == 0, 1, jnp.median(jnp.abs(at))))
    share = jnp.cbrt(jnp.finfo(at.dtype).eps)

    def product(v: Array) -> Array:
        length = jnp.max(jnp.abs(v) / size) / share
        move = v / jnp.where(length > 0, length, 1)
        ends = jax.lax.map(gradient, jnp.stack([at - move, at + move]))
        return (ends[1] - ends[0]) * length / 2

    return lambda v: lowered_call(_product_for_each, Converted.__call__, Converted(product, v), v)


_jacobian_with_rule = eqx.filter_custom_jvp(_jacobian)


@_jacobian_with_rule.def_jvp
def _jacobian_jvp(primals: Any, tangents: Any, *, varies: Any, way: _Hessian) -> Any:
    (inputs,), (moves,), is_none = primals, tangents, lambda v: v is None
    either = jax.tree.map(lambda flag, move: flag or move is not None, varies, moves)
    flat, outputs, unravel = _on_varied(_constant(inputs), either)
    filled = lambda v, move: jnp.zeros_like(v) if v is not None and move is None else move
    direction = _ravelled(jax.tree.map(filled, unravel(flat), moves, is_leaf=is_none))[0]

    def of_output(unit: Array) -> Any:
        gradient = jax.grad(lambda flat: jnp.vdot(unit, outputs(flat)))
        if way == _Hessian.REVERSE:
            value, pull = jax.vjp(gradient, flat)
            product = lambda v: pull(v)[0]
        else:
            value, product = gradient(flat), _by_differences(gradient, flat)
        # This is the one public way to declare a linear map that is its own transpose.
        image = jax.lax.custom_linear_solve(
            lambda v: v, direction, lambda _, v: product(v), symmetric=True
        )
        wanted = lambda v: jax.tree.map(lambda f, leaf: leaf if f else None, varies, unravel(v))
        return wanted(value), wanted(image)

    return _for_each_output(of_output, jax.eval_shape(outputs, flat), way)


@eqx.filter_custom_jvp
def _value(inputs: Inputs, *, way: _Hessian) -> Array:
    return inputs[0](inputs[1])


@_value.def_jvp
def _value_jvp(primals: Any, tangents: Any, *, way: _Hessian) -> tuple[Array, Array]:
    (inputs,), (moves,) = primals, tangents
    varies = jax.tree.map(lambda _, move: move is not None, inputs, moves)
    differentiate = _jacobian if way == _Hessian.FORWARD else _jacobian_with_rule
    blocks, value = differentiate(inputs, varies=varies, way=way), _value(inputs, way=way)
    pairs = zip(jax.tree.leaves(blocks), jax.tree.leaves(moves), strict=True)
    change = sum(jnp.tensordot(block, move, move.ndim).astype(value.dtype) for block, move in pairs)
    return value, jnp.reshape(change, value.shape)


class _WithForwardMode(eqx.Module):
    function: Converted
    way: _Hessian = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return _value((self.function, x), way=self.way)


def with_forward_mode(function: Converted, x: Array) -> Callable[[Array], Array]:
    """`function` itself, unless it cannot be differentiated in forward mode at vectors like x."""
    forward = lambda fn: lambda x: jax.jvp(fn, (x,), (x,))[1]
    if not _holds(function.jaxpr, "custom_vjp_call") or can_run(forward(function), x):
        return function
    gradient = jax.grad(lambda x: jnp.sum(function(x) ** 2))
    if can_run(forward(gradient), x):
        return _WithForwardMode(function, _Hessian.FORWARD)
    twice = can_run(lambda x: jax.vjp(gradient, x)[1](x), x)
    return _WithForwardMode(function, _Hessian.REVERSE if twice else _Hessian.DIFFERENCES)
