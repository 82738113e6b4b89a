"""The user's regularizers, as one function of the flat vector."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..linalg.tolerances import epsilon
from ..linalg.vectors import Flag, Scalar, Vector, finite, largest
from ..regularizers import L0, L1, ElasticNet, Entropy, GroupL2, Nuclear, Regularizer, SparseGroupL2
from ..regularizers.nonconvex import FoldedConcave, Folds
from ..regularizers.sets import ConvexSet, PositiveSemidefinite
from ..transforms.trees import broadcast_prefix, paired_children
from .layout import Layout, flatten


def regularized_parts(
    regularizer: PyTree, x: PyTree[Array]
) -> list[tuple[Regularizer | None, PyTree]]:
    """The parts of x, in order, each with the regularizer that the prefix gives it."""
    if regularizer is None or isinstance(regularizer, Regularizer):
        return [(regularizer, x)]
    if jax.tree_util.all_leaves([regularizer]):
        found = "number" if eqx.is_array_like(regularizer) else type(regularizer).__name__
        raise TypeError(
            f"`regularizer` holds a {found}. Pass a Regularizer such as "
            "L1(0.1), None, or a pytree prefix of x made of those."
        )
    advice = (
        "Pass one Regularizer, or a pytree prefix of x with a Regularizer or None in each place."
    )
    return [
        part
        for entry, child in paired_children(regularizer, x, "regularizer", advice)
        if jax.tree.leaves(child)
        for part in regularized_parts(entry, child)
    ]


class Block(eqx.Module):
    """A run of coordinates with one regularizer, or with none."""

    regularizer: Regularizer | None
    layout: Layout = eqx.field(static=True)
    start: int = eqx.field(static=True)
    nonconvex: FoldedConcave | L0 | None = None
    """The user's penalty, if `regularizer` is only its ℓ1 part."""

    @classmethod
    def of(cls, r: Regularizer | None, layout: Layout, start: int) -> "Block":
        if isinstance(r, FoldedConcave | L0):
            return cls(L1(r.weight), layout, start, r)
        return cls(r, layout, start)

    @property
    def separable(self) -> bool:
        return self.regularizer is None or self.regularizer.separable

    @property
    def groups(self) -> GroupL2 | None:
        """The groups, if r is a sum over them. A subclass may redefine r, so it has none."""
        r = self.regularizer
        r = r.group if type(r) is SparseGroupL2 else r
        return r if type(r) is GroupL2 else None

    def group_max(self, sizes: Vector) -> PyTree[Array]:
        if self.groups:
            return self.groups.largest_in_group(self.tree(sizes))
        part = self.cut(sizes)
        return part if self.separable else jnp.full_like(part, largest(part))

    def cut(self, v: Vector) -> Array:
        """This block's slice of v."""
        return v[self.start : self.start + self.layout.size]

    def tree(self, v: Vector) -> PyTree[Array]:
        """That slice, as the pytree that the regularizer expects."""
        return self.layout.unflatten(self.cut(v))


class FlatRegularizer(eqx.Module):
    """r(x), a sum over consecutive blocks that cover x."""

    blocks: tuple[Block, ...]
    weight: Scalar | None = None
    """A factor on the whole sum, which varies along a path."""

    @classmethod
    def of(cls, regularizer: PyTree, x: PyTree[Array]) -> "FlatRegularizer":
        blocks, start = [], 0
        for entry, part in regularized_parts(regularizer, x):
            layout = Layout.of(part)
            if layout.size:
                blocks.append(Block.of(entry, layout, start))
            start += layout.size
        return cls(tuple(blocks))

    @classmethod
    def none(cls, x: Vector) -> "FlatRegularizer":
        """r = 0."""
        return cls((Block(None, Layout.of(x), 0),))

    @property
    def separable(self) -> bool:
        return all(block.separable for block in self.blocks)

    @property
    def axis_aligned(self) -> bool:
        return all(
            b.regularizer.axis_aligned
            for b in self.blocks
            if b.regularizer is not None and not b.separable
        )

    @property
    def elastic(self) -> bool:
        """Whether r is an elastic net, Σ l1·|x| + ½·l2·x². Subclasses do not count."""
        return all(type(b.regularizer) in (L1, ElasticNet, type(None)) for b in self.blocks)

    @property
    def grouped_elastic(self) -> bool:
        """Whether r is an elastic net plus a sum of groups' norms."""
        known = L1, ElasticNet, GroupL2, SparseGroupL2, type(None)
        return all(type(b.regularizer) in known for b in self.blocks)

    @property
    def convex(self) -> bool:
        """Whether r is known to be convex. A user's own may not be."""
        known = L1, ElasticNet, GroupL2, SparseGroupL2, Nuclear, type(None)
        return not self.folded and all(type(b.regularizer) in known for b in self.blocks)

    @property
    def folded(self) -> bool:
        """Whether some penalty has a concave part, which `Problem.objective` adds to f."""
        return any(b.nonconvex is not None for b in self.blocks)

    @property
    def counts(self) -> bool:
        """Whether some penalty is `L0`."""
        return any(isinstance(b.nonconvex, L0) for b in self.blocks)

    def entries_of(self, kind: Any) -> Bool[np.ndarray, " n"]:
        """Which coordinates have a regularizer of this class."""
        flags = [np.full(b.layout.size, isinstance(b.regularizer, kind)) for b in self.blocks]
        return np.concatenate(flags)

    @property
    def absent(self) -> bool:
        """Whether no block has a regularizer."""
        return all(block.regularizer is None for block in self.blocks)

    @property
    def coupled(self) -> Bool[np.ndarray, " n"]:
        """Which coordinates belong to a block that is not separable."""
        return np.concatenate([np.full(b.layout.size, not b.separable) for b in self.blocks])

    @property
    def curved(self) -> Bool[np.ndarray, " n"]:
        """Which coordinates have a separable term whose curvature may be without limit."""
        return ~self.coupled & ~self.entries_of(L1 | ElasticNet | None)

    def _assemble(self, default: Vector, fn: Callable[[Regularizer, Block], PyTree]) -> Vector:
        """Concatenate `fn` over the blocks. One with no regularizer takes its `default`."""
        parts = [
            b.cut(default) if b.regularizer is None else fn(b.regularizer, b) for b in self.blocks
        ]
        return flatten(parts, default.dtype)

    def value(self, x: Vector) -> Scalar:
        """A set counts as zero. The KKT test refuses a point that is outside it."""
        finite_blocks = [b for b in self.blocks if not isinstance(b.regularizer, ConvexSet)]
        terms = [b.regularizer.value(b.tree(x)) for b in finite_blocks if b.regularizer is not None]
        return self._weighted(jnp.sum(flatten(terms, x.dtype)))

    def folds(self, x: Vector) -> Folds | None:
        """The concave part of r, for each coordinate."""
        if not self.folded:
            return None
        zero = jnp.zeros_like(x)
        fields = [
            b.nonconvex.folds_of(b.tree(x))
            if isinstance(b.nonconvex, FoldedConcave)
            else [b.cut(v) for v in (zero, zero, zero + 1)]
            for b in self.blocks
        ]
        slope, start, bend = (flatten(parts, x.dtype) for parts in zip(*fields, strict=True))
        return Folds(self._weighted(slope), self._weighted(start), bend)

    def entropy_weights(self, x: Vector) -> Vector:
        def weights(r: Regularizer, b: Block) -> PyTree:
            return broadcast_prefix(
                r.weight if isinstance(r, Entropy) else 0.0, b.tree(x), "weight"
            )

        return self._weighted(self._assemble(jnp.zeros_like(x), weights))

    def spectral_error(self, x: Vector) -> Vector | float:
        """The rounding error that an eigendecomposition leaves in every entry of a matrix."""
        if not self.entries_of(PositiveSemidefinite).any():
            return 0.0

        def error(r: Regularizer, b: Block) -> PyTree:
            if not isinstance(r, PositiveSemidefinite):
                return 0 * b.cut(x)
            norms = lambda v: jnp.linalg.norm(v, axis=(-2, -1), keepdims=True) + 0 * v
            return jax.tree.map(norms, b.tree(x))

        return 4 * epsilon(x) * self._assemble(jnp.zeros_like(x), error)

    def into_sets(self, x: Vector) -> Vector:
        """x, with each block that has a set projected on it."""
        project = lambda r, b: r.project(b.tree(x)) if isinstance(r, ConvexSet) else b.cut(x)
        return self._assemble(x, project)

    def strength(self, like: Vector) -> Scalar:
        """A number in proportion to the weights, by which regularizers of one form are ordered."""
        if self.elastic:
            return jnp.sum(finite(jnp.stack(self.elastic_weights(like))))
        return self.value(jnp.ones_like(like))

    def _weighted(self, v: Array) -> Array:
        if self.weight is None:
            return v
        # What is infinite stays so, even at weight zero.
        return jnp.where(jnp.isinf(v), v, self.weight * jnp.where(jnp.isinf(v), 0, v))

    def elastic_weights(self, x: Vector) -> tuple[Vector, Vector]:
        """l1 and l2 for each coordinate, if r is `grouped_elastic`."""

        def flat(pick: Callable[[Any], PyTree]) -> Vector:
            expand = lambda r, b: broadcast_prefix(pick(r), b.tree(x), "weight")
            return self._weighted(self._assemble(jnp.zeros_like(x), expand))

        l1 = flat(lambda r: r.weight if isinstance(r, L1) else getattr(r, "l1", 0.0))
        return l1, flat(lambda r: r.l2 if isinstance(r, ElasticNet) else 0.0)

    def group_weights(self, x: Vector) -> tuple[Vector, Int[Array, " n"]]:
        """The weight of each entry's group, or zero, and the position of its last member."""
        zero, places = jnp.zeros_like(x), jnp.arange(x.size, dtype=np.int32)
        weights = lambda _, b: b.groups.weight_of_entries(b.tree(x)) if b.groups else b.cut(zero)
        labels = [b.group_max(places) for b in self.blocks]
        return self._weighted(self._assemble(zero, weights)), flatten(labels, places.dtype)

    def subgradient_sizes(self, x: Vector, value: Scalar) -> Vector:
        """|∂r| at the nonzero entries of x, and zero at the others. `value` is r(x).

        It is exact for an elastic net, and otherwise an estimate.
        """
        if self.absent:
            return jnp.zeros_like(x)
        if self.elastic:
            l1, l2 = self.elastic_weights(x)
            return jnp.where(x == 0, 0, l1 + l2 * jnp.abs(x))
        # For a norm, this is the mean of |xᵢ·∂ᵢr| over those entries.
        mean = 2 * jnp.abs(value - self.value(x / 2)) / jnp.sum((x != 0).astype(x.dtype))
        return jnp.where(x == 0, 0, finite(mean / largest(x)))

    def prox(self, v: Vector, step: Vector) -> Vector:
        """The prox in a diagonal metric. `step` must be unchanged by `group_max`."""
        step = step if self.weight is None else self.weight * step
        step_of = lambda b: b.tree(step) if b.separable or b.groups else step[b.start]
        return self._assemble(v, lambda r, b: r.prox(b.tree(v), step_of(b)))

    def stop_at_kink(self, x: Vector, target: Vector) -> Vector:
        return self._assemble(target, lambda r, b: r.stop_at_kink(b.tree(x), b.tree(target)))

    def group_max(self, sizes: Vector) -> Vector:
        """Raise `sizes` to their maximum among the entries that r couples."""
        if self.separable:
            return sizes
        return flatten([block.group_max(sizes) for block in self.blocks], sizes.dtype)

    def is_valid(self) -> Flag:
        given = [b.regularizer if b.nonconvex is None else b.nonconvex for b in self.blocks]
        checks = [r.is_valid() for r in given if r is not None]
        if self.weight is not None:
            checks.append((self.weight >= 0) & (self.weight < np.inf))
        return jnp.all(jnp.array(checks, bool))
