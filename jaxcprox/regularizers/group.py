"""Sums of Euclidean norms over groups of coordinates."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PyTree

from ..transforms.trees import as_real, broadcast_like, concrete, map_prefix
from .base import Regularizer, checked_weight, nonnegative, threshold, weighted_sum
from .separable import l1_value, soft_threshold, stop_at_zero

Axis = int | tuple[int, ...] | None


class _Grouping(NamedTuple):
    """The groups of one array.

    `total` and `largest` reduce the entries of each group. `broadcast` gives each entry the value
    of its group.
    """

    weight: Array
    total: Callable[[Array], Array]
    largest: Callable[[Array], Array]
    broadcast: Callable[[Array], Array]

    def norms(self, x: Array) -> Array:
        """Each group's 2-norm, with a finite derivative at zero."""
        squares = self.total(x**2)
        return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _by_axis(x: Array, weight: Any, axis: Axis) -> _Grouping:
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    if not all(-x.ndim <= a < x.ndim for a in axes):
        raise ValueError(
            f"`axis` is {axis}, but x holds an array of shape {x.shape}. Choose an axis that it "
            "has, or give each leaf of x its own regularizer."
        )
    total = lambda v: jnp.sum(v, axis=axes)
    kept, shape = jnp.sum(x, axis=axes, keepdims=True).shape, total(x).shape
    weight = as_real(weight, x, "weight")
    weight = weight.reshape(shape) if weight.shape == kept else weight
    largest = lambda v: jnp.max(v, axis=axes, initial=0)
    return _Grouping(
        broadcast_like(weight, x, "weight", shape), total, largest, lambda v: v.reshape(kept)
    )


def _by_index(x: Array, weight: Any, groups: Any, count: int | None) -> _Grouping:
    index = jnp.asarray(groups)
    if index.shape != x.shape:
        raise ValueError(
            f"`groups` has shape {index.shape} where x has {x.shape}. "
            "Give one group index for each entry of x."
        )
    weight = as_real(weight, x, "weight")
    size = weight.size if weight.ndim else max(x.size, count or 0)
    total = lambda v: jax.ops.segment_sum(v.ravel(), index.ravel(), size)
    largest = lambda v: jnp.zeros(size, v.dtype).at[index.ravel()].max(v.ravel(), mode="drop")
    broadcast = lambda v: v.at[index].get(
        mode="fill", fill_value=jnp.nan if eqx.is_inexact_array(v) else 0
    )
    return _Grouping(broadcast_like(weight, x, "weight", (size,)), total, largest, broadcast)


def _checked_groups(groups: PyTree, weight: PyTree) -> tuple[PyTree, int | None]:
    """The indices as arrays, and the number of groups if it is known and exceeds the entries."""
    is_index = lambda g: isinstance(g, list | tuple) and np.ndim(g[0]) == 0
    groups = jax.tree.map(jnp.asarray, groups, is_leaf=is_index)
    count = None
    for index in jax.tree.leaves(groups):
        if not jnp.issubdtype(index.dtype, jnp.integer):
            raise TypeError(f"`groups` has dtype {index.dtype}. Pass integer group indices.")
        known = concrete(index)
        if known is None or known.size == 0:
            continue
        if known.min() < 0:
            raise ValueError(
                f"`groups` holds {known.min()}. Number the groups from 0, and give a group "
                "weight 0 to leave it unpenalised."
            )
        needed = int(known.max()) + 1
        if index is groups and np.ndim(weight) == 1 and len(weight) < needed:
            raise ValueError(
                f"`weight` has {len(weight)} entries, but `groups` goes up to {needed - 1}. "
                "Give one weight for each group, or a scalar."
            )
        if needed > known.size:
            count = max(needed, count or 0)
    return groups, count


class GroupL2(Regularizer):
    """The group lasso: r(x) = Σ weight_g·‖x_g‖₂. No group spans two leaves of x.

    Args:
        weight: A scalar, an array with an entry for each group, or a pytree prefix of those.
        axis: The axis or axes along which each norm is taken: for a matrix, `axis=1` makes each
            row a group. With neither `axis` nor `groups`, each leaf of x is one group.
        groups: Integers from 0, shaped like x, that name the group of each entry.
    """

    weight: PyTree
    groups: PyTree
    axis: Axis = eqx.field(static=True)
    _count: int | None = eqx.field(static=True, repr=False)
    axis_aligned: ClassVar[bool] = True

    def __init__(self, weight: PyTree = 1.0, axis: Axis = None, groups: PyTree = None):
        if axis is not None and groups is not None:
            raise ValueError("`axis` and `groups` were both given. Pass only one of them.")
        if not (axis is None or isinstance(axis, int | np.integer | tuple)):
            raise TypeError(
                f"`axis` is a {type(axis).__name__}. Pass an integer or a tuple of integers; "
                "group indices go in `groups=`."
            )
        self.weight = checked_weight(weight, "weight")
        self.axis = axis
        self.groups, self._count = _checked_groups(groups, self.weight)

    def _map(self, fn: Callable[..., Array], x: PyTree[Array], *trees: PyTree) -> PyTree[Array]:
        """Call `fn(grouping, leaf, *trees)` for each leaf of x."""

        def apply(leaf: Array, weight: Any, groups: Any, *others: Array) -> Array:
            if groups is None:
                return fn(_by_axis(leaf, weight, self.axis), leaf, *others)
            return fn(_by_index(leaf, weight, groups, self._count), leaf, *others)

        weights = map_prefix(lambda entry, _: entry, self.weight, x, "weight")
        groups = map_prefix(lambda entry, _: entry, self.groups, x, "groups")
        return jax.tree.map(apply, x, weights, groups, *trees)

    def value(self, x: PyTree[Array]) -> Float[Array, ""]:
        terms = self._map(lambda g, v: weighted_sum(g.weight, g.norms(v)), x)
        return jnp.asarray(optax.tree.sum(terms))

    def prox(self, x: PyTree[Array], step: Any) -> PyTree[Array]:
        """`step` is a scalar, or is shaped like x and the same throughout each group."""

        def shrink(g: _Grouping, v: Array, t: Any) -> Array:
            t = (
                g.largest(broadcast_like(t, v, "step"))
                if jnp.ndim(t)
                else broadcast_like(t, v, "step", ())
            )
            norms, cut = g.norms(v), threshold(g.weight, t)
            dropped = norms < cut
            shrinkage = jnp.where(dropped, 0, cut) / jnp.where(norms == 0, 1, norms)
            return v * g.broadcast(jnp.where(dropped, 0, 1 - shrinkage))

        return self._map(shrink, x, map_prefix(lambda entry, _: entry, step, x, "step"))

    def largest_in_group(self, sizes: PyTree[Array]) -> PyTree[Array]:
        """For each entry, the largest of `sizes` in its group."""
        return self._map(lambda g, v: jnp.broadcast_to(g.broadcast(g.largest(v)), v.shape), sizes)

    def weight_of_entries(self, x: PyTree[Array]) -> PyTree[Array]:
        """For each entry, the weight of its group."""
        return self._map(lambda g, v: jnp.broadcast_to(g.broadcast(g.weight), v.shape), x)

    def stop_at_kink(self, x: PyTree[Array], target: PyTree[Array]) -> PyTree[Array]:
        def stop(g: _Grouping, start: Array, end: Array) -> Array:
            passed = (g.weight > 0) & (g.total(start * end) <= 0)
            return end * g.broadcast((~passed).astype(end.dtype))

        return self._map(stop, x, target)

    def is_valid(self) -> Bool[Array, ""]:
        return nonnegative(self.weight, self.groups)


class SparseGroupL2(Regularizer):
    """The sparse group lasso: r(x) = Σ l1ᵢ·|xᵢ| + Σ l2_g·‖x_g‖₂.

    Args:
        l1: The weight of the entries, as in `L1`.
        l2: The weight of the groups, as in `GroupL2`.
        axis, groups: The groups, as in `GroupL2`.
    """

    l1: PyTree
    group: GroupL2
    axis_aligned: ClassVar[bool] = True

    def __init__(self, l1: PyTree, l2: PyTree, axis: Axis = None, groups: PyTree = None):
        self.l1 = checked_weight(l1, "l1")
        self.group = GroupL2(checked_weight(l2, "l2"), axis, groups)

    def value(self, x: PyTree[Array]) -> Float[Array, ""]:
        return l1_value(self.l1, x, "l1") + self.group.value(x)

    def prox(self, x: PyTree[Array], step: Any) -> PyTree[Array]:
        return self.group.prox(soft_threshold(self.l1, x, step, "l1"), step)

    def stop_at_kink(self, x: PyTree[Array], target: PyTree[Array]) -> PyTree[Array]:
        return self.group.stop_at_kink(x, stop_at_zero(self.l1, x, target))

    def is_valid(self) -> Bool[Array, ""]:
        return nonnegative(self.l1) & self.group.is_valid()
