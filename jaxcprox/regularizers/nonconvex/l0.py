"""The number of nonzero entries. `driver/support.py` says how it is minimised."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ...transforms.trees import broadcast_prefix
from ..base import Regularizer, checked_weight, nonnegative, threshold
from ..separable import l1_value


class L0(Regularizer):
    """r(x) = the sum of weightᵢ over the nonzero entries.

    Args:
        weight: As in `L1`.
    """

    weight: PyTree
    separable: ClassVar[bool] = True
    convex: ClassVar[bool] = False

    def __init__(self, weight: PyTree = 1.0):
        self.weight = checked_weight(weight, "weight")

    def value(self, x: PyTree[Array]) -> Float[Array, ""]:
        return l1_value(self.weight, jax.tree.map(jnp.sign, x), "weight")

    def prox(self, x: PyTree[Array], step: Any) -> PyTree[Array]:
        cut = lambda w, v, t: jnp.where(v**2 / 2 < threshold(w, t), 0, v)
        weights = broadcast_prefix(self.weight, x, "weight")
        return jax.tree.map(cut, weights, x, broadcast_prefix(step, x, "step"))

    def is_valid(self) -> Bool[Array, ""]:
        return nonnegative(self.weight)
