"""Variable splitting: r(D x) becomes r(z) with the rows D x − z = 0.

It rewrites the statement before anything is analysed, so the new rows are as sparse as D, and
every solver and the derivative see an ordinary problem. The user sees neither z nor its rows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...linalg.operator import LinearOperator, Operator
from ...problem.flat_regularizer import regularized_parts
from ...problem.layout import Layout
from ...problem.linear import Linear
from ...regularizers.base import Image, Regularizer
from ...regularizers.sets import ConvexSet
from ...solution import Solution
from ...transforms.config import full_precision
from ...transforms.trees import concrete, frozen, select
from .request import Request
from .statement import Statement
from .variables import Variables

Parts = list[PyTree[Array]]
"""The user's x, cut where its regularizer changes, and then the new variables."""


class _Link(NamedTuple):
    """parts[target] = image.map(parts[source])."""

    source: int
    target: int
    image: Image


def _maximum(a: Any, b: float) -> Any:
    return jnp.maximum(a, b) if concrete(a) is None else np.maximum(a, b)


def _padded(linear: Linear, n: int, extra: int) -> Linear:
    """The same rows, on a longer vector."""
    A = linear.A
    if A.shape[1] not in (None, n):
        linear.prepared(jnp.zeros(n))  # This raises the error.
    if isinstance(A, Operator):
        longer = LinearOperator(lambda v: A.mv(v[:n]))
    else:
        longer = (jnp if concrete(A) is None else np).pad(A, ((0, 0), (0, extra)))
    return eqx.tree_at(lambda linear: linear.A, linear, longer)


def _called(function: Any, variables: Variables, parts: Parts, *args: Any) -> Any:
    """The user's function of the user's x."""
    structure = jax.tree.structure(variables.arrays)
    x = structure.unflatten(jax.tree.leaves(parts)[: structure.num_leaves])
    return None if function is None else function(variables.complete(x), *args)


class Splitting:
    """The parts of a statement's regularizer, each of which has a prox."""

    def __init__(self, statement: Statement, prefer_rows: bool = False):
        self.original, found = (
            statement,
            regularized_parts(statement.regularizer, statement.variables.arrays),
        )
        self.count, self.parts = len(found), [part for _, part in found]
        self.regularizers: list[Regularizer | None] = [r for r, _ in found]
        self.links: list[_Link] = []
        self.equalities: list[tuple[int, Callable[[PyTree], PyTree]]] = []
        self.nonnegative: set[int] = set()
        # Bounds on a prox that couples entries are costly.
        prefer_rows |= statement.bounds is not None
        for k, r in enumerate(self.regularizers):  # The list grows.
            if r is None:
                continue
            split = r.as_split(self.parts[k], prefer_rows)
            # A clip to the bounds would leave a set, and no new variable has its bounds as rows.
            given = (
                k < self.count and statement.bounds is not None and isinstance(split.own, ConvexSet)
            )
            if split.own is not None and not split.own.separable and (given or split.nonnegative):
                split = split._replace(own=None, images=(Image.of_copy(split.own), *split.images))
            self.regularizers[k] = split.own
            self.equalities += [(k, rows) for rows in split.equalities]
            self.nonnegative |= {k} if split.nonnegative else set()
            for image in split.images:
                self.links.append(_Link(k, len(self.parts), image))
                self.parts.append(self._start_of(image, self.parts[k]))
                self.regularizers.append(image.regularizer)

    def _start_of(self, image: Image, source: PyTree[Array]) -> PyTree[Array]:
        dtype = jax.dtypes.canonicalize_dtype(self.original.variables.dtype)
        found = jax.tree.map(lambda v: jnp.asarray(v, dtype), full_precision(image.map)(source))
        return frozen(found)

    @property
    def needed(self) -> bool:
        return bool(self.links or self.equalities)

    def rows(self, parts: Parts) -> list[PyTree[Array]]:
        difference = lambda image, z: image.astype(z.dtype) - z
        linked = [
            jax.tree.map(difference, link.image.map(parts[link.source]), parts[link.target])
            for link in self.links
        ]
        return linked + [rows(parts[k]) for k, rows in self.equalities]

    def _cut(self, tree: PyTree, others: Callable[[Array], Any]) -> Parts:
        """A tree like the user's x in parts. `others` gives the leaves of the new variables."""
        own = jax.tree.structure(self.original.variables.arrays).flatten_up_to(tree)
        new = map(others, jax.tree.leaves(self.parts[self.count :]))
        return jax.tree.structure(self.parts).unflatten([*own, *new])

    def _joined(self, parts: Parts) -> PyTree[Array]:
        structure = jax.tree.structure(self.original.variables.arrays)
        return structure.unflatten(jax.tree.leaves(parts[: self.count]))

    def _given_bounds(self) -> tuple[Parts, Parts]:
        x = self.original.variables.arrays
        absent = (jax.tree.map(lambda _, v=v: v, x) for v in (-np.inf, np.inf))
        lower, upper = self.original.bounds or absent
        return self._cut(lower, lambda _: -np.inf), self._cut(upper, lambda _: np.inf)

    def statement(self) -> Statement:
        old, (lower, upper) = self.original, self._given_bounds()
        if old.preconditioner is not None:
            raise ValueError(
                "`preconditioner` cannot serve the rows that this `regularizer` adds. Leave it "
                "out, or write those rows yourself."
            )
        for k in self.nonnegative:
            lower[k] = jax.tree.map(lambda v: _maximum(v, 0.0), lower[k])
        of_x = lambda function: jax.tree_util.Partial(_called, function, old.variables)
        n, extra = (Layout.of(v).size for v in (self.parts[: self.count], self.parts[self.count :]))
        return old._replace(
            fn=of_x(old.fn),
            variables=Variables(self.parts),
            regularizer=self.regularizers,
            equality=lambda parts, *args: (of_x(old.equality)(parts, *args), self.rows(parts)),
            inequality=None if old.inequality is None else of_x(old.inequality),
            linear=_padded(old.linear, n, extra)
            if old.linear is not None and extra
            else old.linear,
            bounds=(lower, upper) if old.bounds is not None or self.nonnegative else None,
            num_own=n,
        )

    def request(self, request: Request) -> Request:
        """The request, with its warm start in parts. Of another splitting, only x is of use."""
        if (warm := request.warm_start) is None:
            return request
        x, kept = eqx.filter(warm.x, eqx.is_inexact_array), warm.memory.get("split")
        if Layout.of(x) != Layout.of(self.original.variables.arrays):
            raise ValueError(
                "`warm_start` comes from another problem: its x has shape "
                f"{jax.tree.map(jnp.shape, x)}. Pass a Solution with the shapes of `x0`."
            )
        rows = jax.eval_shape(lambda: self.rows(self.parts))
        new = self.parts[self.count :], rows, self.parts
        if kept is None or Layout.of(kept["leaves"]).shapes != Layout.of(new).shapes:
            self.parts = self._cut(x, lambda v: v)
            for source, target, image in self.links:
                self.parts[target] = self._start_of(image, self.parts[source])
            return request._replace(warm_start=None)
        images, y, bounds = jax.tree.structure(new).unflatten(kept["leaves"])
        multipliers = warm.multipliers._replace(
            equality=(warm.multipliers.equality, y), bounds=bounds
        )
        parts = self._cut(x, lambda v: v)[: self.count] + images
        memory = warm.memory | {"scales": kept["scales"]}
        warm = dataclasses.replace(warm, x=parts, multipliers=multipliers, memory=memory)
        return request._replace(warm_start=warm)

    def restored(self, sol: Solution) -> Solution:
        """One Solution of `statement`, in the user's terms."""
        parts, (lower, upper), (equality, y) = (
            list(sol.x),
            self._given_bounds(),
            sol.multipliers.equality,
        )
        for k, target, image in reversed(self.links):
            if image.tidy is not None:
                is_held = lambda v, *limits: (v == 0) | (v == limits[0]) | (v == limits[1])
                like = lambda side, k=k: jax.tree.map(
                    lambda a, v: jnp.asarray(a, v.dtype), side[k], parts[k]
                )
                held = jax.tree.map(is_held, parts[k], like(lower), like(upper))
                parts[k] = select(sol.success, image.tidy(parts[k], parts[target], held), parts[k])
        bounds = list(sol.multipliers.bounds)
        for k in self.nonnegative:
            given = lambda z, limit: jnp.where((z < 0) & (limit < 0), 0, z)
            bounds[k] = jax.tree.map(given, bounds[k], lower[k])

        n, scales = Layout.of(self.parts[: self.count]).size, sol.memory["scales"]
        leaves = jax.tree.leaves((sol.x[self.count :], y, sol.multipliers.bounds))
        own_scales = {name: v[..., :n] if v.ndim else v for name, v in scales.items()}
        return dataclasses.replace(
            sol,
            x=self._joined(parts),
            trace=sol.trace and sol.trace | {"x": self._joined(sol.trace["x"])},
            multipliers=sol.multipliers._replace(equality=equality, bounds=self._joined(bounds)),
            memory=sol.memory
            | {"scales": own_scales, "split": {"leaves": leaves, "scales": scales}},
        )


def solved_in_parts(
    solve: Callable[[Statement, Request], Solution], statement: Statement, request: Request
) -> Solution:
    """`solve`, on the split statement if the regularizer needs that. It may return a path."""
    splitting = Splitting(statement)
    if not splitting.needed:
        return solve(statement, request)
    request = splitting.request(request)
    sol = solve(splitting.statement(), request)
    return (jax.vmap(splitting.restored) if sol.status.ndim else splitting.restored)(sol)
