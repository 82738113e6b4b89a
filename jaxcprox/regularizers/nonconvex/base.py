"""Folded concave penalties: an ℓ1 norm, plus a concave function with a continuous derivative.

Solvers take the second part as a term of f, so every method for `L1` applies.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PyTree

from ...linalg.vectors import clip, finite, total
from ...transforms.trees import broadcast_prefix, concrete
from ..base import Regularizer, checked_weight, nonnegative, threshold, weighted_sum


class Folds(NamedTuple):
    """The derivative in |x| is `slope` up to `start`, and then falls to zero at the rate `bend`."""

    slope: Array
    start: Array
    bend: Array

    @property
    def end(self) -> Array:
        return self.start + self.slope / self.bend

    def concave(self, x: Array) -> Array:
        """Each entry's penalty, less `slope`·|x|."""
        size, end = jnp.abs(x), self.end
        curved = clip(size, self.start, end) - self.start
        return -self.bend * curved**2 / 2 - self.slope * jnp.where(size >= end, size - end, 0)

    def gradient(self, x: Array) -> Array:
        """Of `concave`."""
        return -jnp.sign(x) * jnp.clip(self.bend * (jnp.abs(x) - self.start), 0, self.slope)

    def curvature(self, x: Array) -> Array:
        return jnp.where((jnp.abs(x) > self.start) & (jnp.abs(x) < self.end), -self.bend, 0)


class FoldedConcave(Regularizer):
    weight: PyTree
    gamma: PyTree
    separable: ClassVar[bool] = True
    convex: ClassVar[bool] = False
    least_gamma: ClassVar[float]

    def __init__(self, weight: PyTree, gamma: PyTree):
        for known in map(concrete, jax.tree.leaves(gamma) or [np.nan]):
            if known is not None and not np.all((known > self.least_gamma) & (known < np.inf)):
                raise ValueError(f"`gamma` is {gamma}. Pass a number above {self.least_gamma:g}.")
        self.weight, self.gamma = checked_weight(weight, "weight"), checked_weight(gamma, "gamma")

    @abc.abstractmethod
    def folds(self, weight: Array, gamma: Array) -> Folds: ...

    def _map(self, fn: Any, x: PyTree[Array], *trees: PyTree) -> PyTree[Array]:
        """Call `fn(weight, folds, leaf, *trees)`. An infinite weight has no concave part."""
        own = (broadcast_prefix(getattr(self, name), x, name) for name in ("weight", "gamma"))
        apply = lambda weight, gamma, *rest: fn(weight, self.folds(finite(weight), gamma), *rest)
        return jax.tree.map(apply, *own, x, *trees)

    def folds_of(self, x: PyTree[Array]) -> list[PyTree[Array]]:
        """Each field of `Folds`, shaped like x."""
        return [self._map(lambda _, folds, __, k=k: folds[k], x) for k in range(3)]

    def value(self, x: PyTree[Array]) -> Float[Array, ""]:
        def penalty(weight: Array, folds: Folds, v: Array) -> Array:
            v = jnp.where(jnp.isinf(weight), v, clip(v, -folds.end, folds.end))
            return weighted_sum(weight, jnp.abs(v)) + total(folds.concave(v))

        return jnp.asarray(optax.tree.sum(self._map(penalty, x)))

    def prox(self, x: PyTree[Array], step: Any) -> PyTree[Array]:
        """From the step 1/`bend` on, it jumps over the concave piece."""

        def shrink(weight: Array, folds: Folds, v: Array, t: Array) -> Array:
            size, (slope, start, bend), end = jnp.abs(v), folds, folds.end
            soft, convex = jnp.maximum(size - threshold(weight, t), 0), t * bend < 1
            firm = start + (soft - start) / jnp.where(convex, 1 - t * bend, 1)
            continuous = jnp.where(size >= end, size, jnp.where(soft <= start, soft, firm))
            near, far = jnp.minimum(soft, start), jnp.maximum(size, end)
            at_near = (near - size) ** 2 / 2 + t * slope * near
            at_far = (far - size) ** 2 / 2 + t * slope * (start + end) / 2
            shrunk = jnp.where(convex, continuous, jnp.where(at_far < at_near, far, near))
            return jnp.where(jnp.isinf(weight), 0, jnp.sign(v) * shrunk)

        return self._map(shrink, x, broadcast_prefix(step, x, "step"))

    def is_valid(self) -> Bool[Array, ""]:
        above = [jnp.all(gamma > self.least_gamma) for gamma in jax.tree.leaves(self.gamma)]
        return nonnegative(self.weight) & jnp.all(jnp.array(above))
