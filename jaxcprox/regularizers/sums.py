"""`r1 + r2`."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .base import Image, Regularizer, Split
from .group import GroupL2, SparseGroupL2
from .separable import L1, ElasticNet
from .total_variation import TotalVariation


def _elastic_weights(r: Regularizer) -> tuple[Any, Any] | None:
    """l1 and l2, if r is an elastic net whose weights are not pytrees."""
    weights = (r.weight, 0.0) if type(r) is L1 else (r.l1, r.l2) if type(r) is ElasticNet else None
    return weights if weights and all(map(eqx.is_array_like, weights)) else None


def _merged(first: Regularizer, second: Regularizer) -> Regularizer | None:
    """One built-in regularizer that equals the sum, if there is one."""
    if (a := _elastic_weights(first)) and (b := _elastic_weights(second)):
        plain = type(first) is type(second) is L1
        return L1(a[0] + b[0]) if plain else ElasticNet(a[0] + b[0], a[1] + b[1])
    for l1, group in (first, second), (second, first):
        if type(l1) is L1 and type(group) is GroupL2:
            return eqx.tree_at(lambda r: r.group, SparseGroupL2(l1.weight, 0.0), group)
        if (
            type(l1) is L1
            and type(group) is SparseGroupL2
            and all(map(eqx.is_array_like, (l1.weight, group.l1)))
        ):
            return eqx.tree_at(lambda r: r.l1, group, group.l1 + l1.weight)
    return None


def added(first: Regularizer, second: Regularizer) -> Regularizer:
    terms = list(first.terms) if isinstance(first, Sum) else [first]
    for new in second.terms if isinstance(second, Sum) else [second]:
        for k, old in enumerate(terms):
            if (merged := _merged(old, new)) is not None:
                terms[k] = merged
                break
        else:
            terms.append(new)
    for term in terms:
        if not term.convex:
            raise TypeError(
                f"`regularizer`: {type(term).__name__} is not convex, so it cannot be added to "
                "another. Put a smooth term in `fn`, and a set in the constraints."
            )
    return Sum(tuple(terms)) if len(terms) > 1 else terms[0]


class Sum(Regularizer):
    """One term stays on x, and each other one takes a copy of x, unless there is a closed form."""

    terms: tuple[Regularizer, ...]

    def _in_turn(self, x: PyTree[Array]) -> list[Regularizer] | None:
        """The order in which the terms' proxes give that of the sum (Friedman et al., 2007)."""
        fusion, *others = sorted(self.terms, key=lambda r: type(r) is not TotalVariation)
        weights = _elastic_weights(others[0])
        uniform = len(others) == 1 and weights and not any(map(jnp.ndim, weights))
        fuses = type(fusion) is TotalVariation and fusion.has_prox(x)
        return [fusion, *others] if uniform and fuses else None

    def value(self, x: PyTree[Array]) -> Float[Array, ""]:
        return functools.reduce(operator.add, (r.value(x) for r in self.terms))

    def has_prox(self, x: PyTree[Array]) -> bool:
        return self._in_turn(x) is not None

    def prox(self, x: PyTree[Array], step: Any) -> PyTree[Array]:
        self.require_prox(x)
        return functools.reduce(lambda v, r: r.prox(v, step), self._in_turn(x) or [], x)

    def as_split(self, x: PyTree[Array], prefer_rows: bool) -> Split:
        if self.has_prox(x) and not prefer_rows:
            return Split(self)
        parts = [r.as_split(x, prefer_rows=True) for r in self.terms]
        # A separable term stays on x, so that bounds need no rows.
        owns = sorted((p.own for p in parts if p.own is not None), key=lambda r: not r.separable)
        copies = [Image.of_copy(r) for r in owns[1:]]
        return Split(
            own=owns[0] if owns else None,
            images=(*copies, *(image for p in parts for image in p.images)),
            equalities=tuple(rows for p in parts for rows in p.equalities),
            nonnegative=any(p.nonnegative for p in parts),
        )

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.all(jnp.array([r.is_valid() for r in self.terms]))
