"""Work that follows a sparse support, with static shapes.

The entries in use move to the front of a buffer, the smallest of a few that holds them.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..batching import anywhere

T = TypeVar("T")


class Packing(eqx.Module):
    size: int = eqx.field(static=True)
    """The length of an unpacked vector."""
    source: Int[Array, " capacity"] | None
    """Where each packed entry comes from: `size` for padding. None if nothing moves."""

    @classmethod
    def whole(cls, size: int) -> "Packing":
        return cls(size, None)

    @classmethod
    def of(cls, counts: Int[Array, " n"], capacity: int) -> "Packing":
        """From the running count of the entries in use."""
        wanted = jnp.arange(1, capacity + 1, dtype=counts.dtype)
        if capacity * 32 < counts.size:
            return cls(counts.size, jnp.searchsorted(counts, wanted))
        place = jnp.where(jnp.diff(counts, prepend=0) > 0, counts - 1, capacity)
        source = jnp.full(capacity, counts.size, counts.dtype)
        everyone = jnp.arange(counts.size, dtype=counts.dtype)
        return cls(counts.size, source.at[place].set(everyone, mode="drop"))

    def gather(self, v: Array, padding: float = 0) -> Array:
        """Pack the last axis."""
        if self.source is None:
            return v
        return v.at[..., self.source].get(mode="fill", fill_value=v.dtype.type(padding).item())

    def scatter(self, packed: Array, others: Array) -> Array:
        if self.source is None:
            return packed
        return others.at[self.source].set(packed, mode="drop")


def running_count(used: Bool[Array, " n"]) -> Int[Array, " n"]:
    return jnp.cumsum(used.astype(jnp.int32), dtype=jnp.int32)


def smallest_fit(
    used: Bool[Array, " n"],
    capacities: Sequence[int],
    packed: Callable[[Packing], T],
    otherwise: Callable[[], T],
    *,
    shared: bool,
) -> T:
    """`packed` for the first capacity that holds what is `used`, if any does.

    If `shared`, a batch packs the union of its supports, so that its data is gathered once.
    """
    if not capacities:
        return otherwise()
    counts = running_count(anywhere(used) if shared else used)
    branches = [lambda k=k: packed(Packing.of(counts, k)) for k in capacities]
    choice = jnp.sum(anywhere(counts[-1] > jnp.array(capacities, counts.dtype)))
    return jax.lax.switch(choice, [*branches, otherwise])
