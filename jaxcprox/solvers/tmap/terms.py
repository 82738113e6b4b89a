"""The regularizer, in a form that can be restricted to some entries."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...linalg import tolerances
from ...linalg.packing import Packing
from ...linalg.vectors import Scalar, Vector, clip, ratio, total
from ...problem.standard_form import Problem
from ...regularizers.base import threshold
from ...regularizers.nonconvex import Folds


class Groups(NamedTuple):
    """Σ weight_g·‖x_g‖₂. An entry outside all groups is a group of its own, with weight zero."""

    weight: Vector
    label: Int[Array, " n"]
    """The position of one member of each entry's group."""

    def total(self, v: Vector) -> Vector:
        """For each entry, the sum of v over its group."""
        sums = jnp.zeros_like(v).at[self.label].add(v, mode="promise_in_bounds")
        return sums.at[self.label].get(mode="promise_in_bounds")

    def norms(self, v: Vector) -> Vector:
        return jnp.sqrt(self.total(v**2))

    def packed(self, packing: Packing) -> "Groups":
        if packing.source is None:
            return self
        label, real = packing.take(self.label), packing.source < packing.size
        places = jnp.arange(label.size, dtype=label.dtype)
        first = jnp.full_like(self.label, label.size).at[label].min(places)
        return Groups(packing.gather(self.weight), jnp.where(real, first[label], places))


class Terms(NamedTuple):
    """r(x) = Σ l1·|x| + ½·l2·x² + the groups' norms, within bounds. The paper's h has l1 alone."""

    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector
    groups: Groups | None
    folds: Folds | None
    """The concave part of a penalty. It belongs to f, but a linear model does not know of it."""

    @classmethod
    def of(cls, problem: Problem) -> "Terms":
        r, like, groups = problem.regularizer, problem.lower, None
        if not r.elastic:
            weight, label = r.group_weights(like)
            groups = Groups(jnp.minimum(weight, tolerances.huge(like)), label)
        folds = None if problem.model is None else r.folds(like)
        return cls(*r.elastic_weights(like), problem.lower, problem.upper, groups, folds)

    def packed(self, packing: Packing) -> "Terms":
        entrywise = jax.tree.map(packing.take, self._replace(groups=None))
        return entrywise._replace(groups=self.groups and self.groups.packed(packing))

    def times(self, factor: Scalar) -> "Terms":
        """With the weights of the norms multiplied by `factor`."""
        groups = self.groups and self.groups._replace(weight=factor * self.groups.weight)
        return self._replace(l1=factor * self.l1, groups=groups)

    def concave_gradient(self, x: Vector) -> Vector | float:
        return self.folds.gradient(x) if self.folds else 0.0

    def beyond_l1(self, gradient: Vector) -> Vector:
        """The part of a gradient at zero that the ℓ1 term does not balance."""
        return gradient - jnp.clip(gradient, -self.l1, self.l1)

    def prox(self, v: Vector, step: Vector) -> Vector:
        """`step` is the same throughout each group."""
        shrunk = jnp.sign(v) * jnp.maximum(jnp.abs(v) - threshold(self.l1, step), 0)
        if self.groups:
            shrunk *= jnp.maximum(
                1 - ratio(self.groups.weight * step, self.groups.norms(shrunk)), 0
            )
        return clip(shrunk / (1 + self.l2 * step), self.lower, self.upper)

    def decrease(self, x: Vector, new: Vector) -> Scalar:
        """r(x) − r(new), without cancellation between coordinates."""
        squares = (x - new) * (x + new)
        terms = self.l1 * (jnp.abs(x) - jnp.abs(new)) + self.l2 * squares / 2
        if groups := self.groups:
            terms += groups.weight * ratio(squares, groups.norms(x) + groups.norms(new))
        if self.folds:
            terms += self.folds.concave(x) - self.folds.concave(new)
        return total(jnp.where(x == new, 0, terms))


class Rays(NamedTuple):
    """The groups' norms near x. Each is linear along a ray from zero, and curved across it."""

    groups: Groups
    direction: Vector
    """The unit vector along each group, or for a group at zero the steepest way out."""
    curvature: Vector
    """The norm's Hessian is this times the projection across the ray."""

    def along(self, v: Vector) -> Vector:
        """For each entry, its group's component of v along the ray."""
        return self.groups.total(self.direction * v)

    def hessian_product(self, v: Vector) -> Vector:
        return self.curvature * (v - self.direction * self.along(v))

    def hessian(self, rows: Int[Array, "#k #k"], columns: Int[Array, "#k #k"]) -> Array:
        u, label = self.direction, self.groups.label
        across = (rows == columns).astype(u.dtype) - u[rows] * u[columns]
        return jnp.where(label[rows] == label[columns], self.curvature[rows] * across, 0)

    def solve(self, diagonal: Vector, v: Vector) -> Vector:
        """(`diagonal` + the Hessian)⁻¹v, by Sherman and Morrison's formula."""
        whole = diagonal + self.curvature
        scaled = self.direction / whole
        share = ratio(self.along(v / whole), self.along(scaled * diagonal))
        return v / whole + self.curvature * scaled * share
