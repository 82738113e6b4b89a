"""`jax.jit` for arguments that mix arrays, numbers and other Python objects."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from .variables import as_array_if_table

T = TypeVar("T")


def _is_traced(leaf: Any) -> bool:
    """Python floats are values, so a new λ compiles nothing. Integers may be shapes."""
    if eqx.is_array(leaf):
        return getattr(leaf.dtype, "kind", "") not in ("U", "S", "O")
    return isinstance(leaf, float | complex)


def _static(leaf: Any) -> tuple[type, Any]:
    try:
        hash(leaf)
    except TypeError as error:
        raise TypeError(
            f"`args` or a function holds a {type(leaf).__name__}, which is neither an array nor "
            "hashable. Convert it to an array or a pytree of arrays, or close over it."
        ) from error
    return type(leaf), leaf  # The type keeps 1 and True apart.


def compiled(fn: Callable[..., T]) -> Callable[..., T]:
    """Compile `fn` once for each set of shapes and Python objects. It must return arrays only."""

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def solve(structure: Any, static: tuple[Any, ...], traced: list[Any]) -> T:
        leaves = [t if s is None else s[1] for s, t in zip(static, traced, strict=True)]
        return fn(*jax.tree.unflatten(structure, leaves))

    def call(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        leaves = list(map(as_array_if_table, leaves))
        static = tuple(None if _is_traced(leaf) else _static(leaf) for leaf in leaves)
        traced = [leaf if s is None else None for s, leaf in zip(static, leaves, strict=True)]
        return solve(structure, static, traced)

    return call
