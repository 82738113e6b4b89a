"""Control flow that stays cheap under `jax.vmap`.

Given a batched predicate, `lax.cond` runs both branches and broadcasts all that they close over,
shared data included. These helpers give it a predicate that is the same for the whole batch.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from .control import Bundle
from .trees import select

T = TypeVar("T")


@custom_vmap
def batch_any(flags: Bool[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """`flags`. Under `vmap`, whether each flag holds for any member of the batch."""
    return flags


@batch_any.def_vmap
def _any_in_batch(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return batch_any(jnp.any(flags, axis=0)), False


@custom_vmap
def batch_max(values: Array) -> Array:
    """`values`. Under `vmap`, the maximum of each value over the batch."""
    return values


@batch_max.def_vmap
def _max_in_batch(_size: int, _batched: Any, values: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(values, axis=0)), False


@custom_vmap
def in_batch(_array: Array) -> Bool[Array, ""]:
    """Whether `vmap` maps over this array."""
    return jnp.array(False)


@in_batch.def_vmap
def _in_batch(_size: int, _batched: Any, _array: Array) -> tuple[Array, bool]:
    return jnp.array(True), False


def cond_any(flag: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `flag`, else `otherwise`. A batch skips it if no member needs it."""
    return update_any(flag, lambda _: compute(), otherwise)


def update_any(flag: Bool[Array, ""], update: Callable[[T], T], old: T) -> T:
    """`update(old)` if `flag`, else `old`. A batch skips it if no member needs it."""
    # Outside `vmap` the branch runs only if `flag` holds, so `wanted` is a constant.
    bundle, wanted = Bundle(old), flag | jnp.logical_not(in_batch(flag))

    def chosen(packed: Any) -> Any:
        old = bundle.unpack(packed)
        return bundle.pack(select(wanted, update(old), old))

    return bundle.unpack(jax.lax.cond(batch_any(flag), chosen, lambda same: same, bundle.pack(old)))


def recompute_any(flag: Bool[Array, ""], compute: Callable[[], T], old: T) -> T:
    """`compute()` if `flag` holds for any member of the batch, else `old`.

    It is a loop of at most one pass, since `lax.cond` would copy `old`.
    """
    once = lambda _: (jnp.array(False), compute())
    return jax.lax.while_loop(lambda state: state[0], once, (batch_any(flag), old))[1]


@custom_vmap
def replace_failed(healthy: Bool[Array, ""], tree: T) -> T:
    """`tree`. Under `vmap`, a member that is not healthy gets the values of one that is."""
    return tree


@replace_failed.def_vmap
def _replace_in_batch(size: int, batched: Any, healthy: Array, tree: T) -> tuple[T, Any]:
    healthy = jnp.broadcast_to(healthy, (size,))
    source = jnp.where(healthy, jnp.arange(size), jnp.argmax(healthy))
    tree = jax.tree.map(lambda leaf, mapped: leaf[source] if mapped else leaf, tree, batched[1])
    return replace_failed(jnp.any(healthy), tree), batched[1]
