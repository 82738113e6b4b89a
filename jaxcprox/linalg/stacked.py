"""One data matrix for several outputs: A·X, on the flattened X."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .operator import DenseMatrix, Operator, Restriction, Samples, Usage
from .packing import Packing
from .vectors import Flag, Vector

T = TypeVar("T")


class Stacked(Operator):
    """Its samples are a matrix, with a column for each output."""

    A: Operator
    outputs: int = eqx.field(static=True)
    used: Bool[Array, "n outputs"] | None = None
    """If given, each output reads only its own columns of A."""

    @property
    def shape(self) -> tuple[int | None, int | None]:
        rows, columns = self.A.shape
        return rows, columns and columns * self.outputs

    def _for_each_output(self, fn: Callable[[Operator, Array], Array], operand: Array) -> Array:
        if self.used is None:
            return jax.vmap(fn, (None, 1), 1)(self.A, operand)
        one = lambda used, v: self.A.on_columns(used, lambda part: fn(part.operator, v), Usage.ONCE)
        return jax.vmap(one, 1, 1)(self.used, operand)

    def mv(self, v: Vector) -> Samples:
        return self._for_each_output(lambda A, v: A.mv(v), v.reshape(-1, self.outputs))

    def rmv(self, u: Samples) -> Vector:
        return self._for_each_output(lambda A, u: A.rmv(u), u).ravel()

    def for_directions(self, wanted: Flag) -> Operator:
        return Stacked(self.A.for_directions(wanted), self.outputs, self.used)

    def column_squares(self, weights: Samples) -> Vector:
        return self.spread(weights, centred=False)

    def spread(self, weights: Samples, centred: bool) -> Vector:
        return self._for_each_output(lambda A, u: A.spread(u, centred), weights).ravel()

    def on_columns(
        self, used: Bool[Array, " n"], fn: Callable[[Restriction], T], usage: Usage
    ) -> T:
        """Dense columns are copied once for all outputs. Sparse ones are read where they lie."""
        table, count = used.reshape(-1, self.outputs), self.outputs
        if not isinstance(self.A, DenseMatrix):
            return fn(Restriction(Stacked(self.A, count, table), Packing.whole(used.size)))

        def within(part: Restriction) -> T:
            source = part.packing.source
            if source is not None:
                source = (source[:, None] * count + jnp.arange(count, dtype=source.dtype)).ravel()
            return fn(Restriction(Stacked(part.operator, count), Packing(used.size, source)))

        usage = Usage.ONCE if usage == Usage.ONCE else Usage.GROUPS
        return self.A.on_columns(jnp.any(table, axis=1), within, usage)
