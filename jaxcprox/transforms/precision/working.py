"""The working precision of a solve, and how values enter and leave it."""

import contextlib
import functools
import inspect
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from ..jaxprs import Converted
from .widening import evaluated_widely, has_float32_kernel, wide

T = TypeVar("T")

_users_mode = jax.make_user_context(default_value=None)
"""While float32 is being widened, the user's own setting of the 64-bit mode. Otherwise None."""
_WIDENED: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _is_function(node: Any) -> bool:
    return isinstance(node, Converted)


class Precision(NamedTuple):
    """Whether a call widens float32 to float64."""

    x64: bool
    """The 64-bit mode around the call."""
    widens: bool | None
    """None means on every platform but a TPU, which only emulates float64."""
    users_mode: bool | None = None
    """If the call is within one that widens, the mode around that one."""

    @classmethod
    def unchanged(cls) -> "Precision":
        return cls(bool(jax.enable_x64.value), False, _users_mode.value)

    @classmethod
    def of(cls, dtype: Any, requested: str | None, functions: Any = ()) -> "Precision":
        """For variables of this dtype, and the user's `working_dtype` and traced `functions`."""
        converted = filter(_is_function, jax.tree.leaves(functions, is_leaf=_is_function))
        varying = lambda f: has_float32_kernel(f.jaxpr.jaxpr, f.jaxpr.jaxpr.invars[-1:])
        if dtype == np.float64 or requested == "float32" or any(map(varying, converted)):
            return cls.unchanged()
        return cls(bool(jax.enable_x64.value), True if requested else None)

    @contextlib.contextmanager
    def on(self, platform: str) -> Iterator[None]:
        widens = platform != "tpu" if self.widens is None else self.widens
        with (
            jax.enable_x64(self.x64 or widens),
            _users_mode(self.x64 if widens else self.users_mode),
        ):
            yield


def working(dtype: Any) -> Any:
    """The dtype in which the present call works on values of this one."""
    return widened(np.zeros((), dtype)).dtype


def widened(tree: T) -> T:
    """The arrays and the traced functions in `tree`, in the working precision.

    What a function captured keeps its dtype, since it may be large.
    """
    if (mode := _users_mode.value) is None:
        return tree

    def own(node: Any) -> Any:
        return node.holding(_widened_jaxpr(node, mode)) if _is_function(node) else wide(node)

    return jax.tree.map(own, tree, is_leaf=_is_function)


def _widened_jaxpr(function: Converted, mode: bool) -> Any:
    """Each is made once, so the solve and its derivative share it."""
    if (jaxpr := function.jaxpr) not in _WIDENED:
        count = len(function.captured)
        given = [jax.ShapeDtypeStruct(v.shape, working(v.dtype)) for v in jaxpr.in_avals[count:]]
        run = lambda *inputs: wide(evaluated_widely(jaxpr, mode, *inputs)[0])
        _WIDENED[jaxpr] = jax.make_jaxpr(run)(*jaxpr.in_avals[:count], *given)
    return _WIDENED[jaxpr]


def trace_as_written(cls: type, *names: str) -> None:
    """If the class is the user's, a solve traces these methods in float32 and widens them."""
    for name in names:
        if inspect.isfunction(vars(cls).get(name)) and not cls.__module__.startswith("jaxcprox."):
            setattr(cls, name, _as_written(vars(cls)[name]))


def _as_written(method: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(method)
    def call(*args: Any, **keywords: Any) -> T:
        if (mode := _users_mode.value) is None:
            return method(*args, **keywords)
        arrays, static = eqx.partition((args, keywords), eqx.is_array)

        def on_arrays(arrays: Any) -> T:
            args, keywords = eqx.combine(arrays, static)
            return method(*args, **keywords)

        with jax.enable_x64(False):
            shapes = jax.tree.map(
                lambda v: jax.ShapeDtypeStruct(v.shape, jax.dtypes.canonicalize_dtype(v.dtype)),
                arrays,
            )
        with jax.enable_x64(mode), _users_mode(None):
            traced, result = jax.make_jaxpr(on_arrays, return_shape=True)(shapes)
        pairs = zip(jax.tree.leaves(arrays), traced.in_avals, strict=True)
        inputs = [v if eqx.is_inexact_array(v) else v.astype(like.dtype) for v, like in pairs]
        outputs = map(wide, evaluated_widely(traced, mode, *inputs))
        return jax.tree.unflatten(jax.tree.structure(result), list(outputs))

    return call


def to_bits(v: Array) -> UInt32[Array, "... 2"]:
    """All the digits of v, in a form that can leave a `precise_call` and enter another."""
    if v.dtype != np.float64:
        return jnp.stack([jax.lax.bitcast_convert_type(v, np.uint32)] * 2, axis=-1)
    bits = jax.lax.bitcast_convert_type(v, np.uint64)
    return jnp.stack([bits, bits >> 32], axis=-1).astype(np.uint32)


def from_bits(bits: UInt32[Array, "... 2"], dtype: Any) -> Array:
    low, high = bits[..., 0], bits[..., 1]
    whole = low.astype(np.uint64) | high.astype(np.uint64) << 32 if dtype == np.float64 else low
    return jax.lax.bitcast_convert_type(whole, dtype)
