"""The pattern of a problem's KKT matrix.

It is read from the JVPs of the rows and of the Lagrangian's gradient. Those are the very functions
that the solver calls, so custom derivatives count as they are, and only linear primitives matter.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy import sparse

from ...linalg.sparse.pattern import KKTPattern
from ...linalg.vectors import Rows, Scalar, Vector
from .dependence import TooDense
from .entrywise import pattern_of

_ENTRIES_PER_UNKNOWN = 100
"""With more than this many entries for each variable and row, J or H counts as dense."""
_LARGEST_DENSE = 1500
"""The largest n + m for which a dense J or H is still factorised."""
MOST_PATTERNS = 16
"""The size of each cache of patterns. One may take tens of megabytes."""


def _pattern(product: Callable[..., Any], given: Any, x: Any, size: int) -> sparse.csr_array | None:
    leaves, structure = jax.tree.flatten(given)
    on_leaves = lambda leaves, v: product(*structure.unflatten(leaves), v)
    jaxpr = jax.make_jaxpr(on_leaves)(leaves, x)
    try:
        return pattern_of(jaxpr, leaves, _ENTRIES_PER_UNKNOWN * size)
    except TooDense:
        return None


class _Keyed:
    """A pattern that compares by its entries, so that equal ones share a program."""

    def __init__(self, matrix: sparse.csr_array):
        self.matrix = matrix
        self.key = matrix.shape, *(v.astype(int).tobytes() for v in matrix.nonzero())

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self.key == other.key


@functools.lru_cache(MOST_PATTERNS)
def _prepared(jacobian: _Keyed, hessian: _Keyed) -> KKTPattern | None:
    return KKTPattern.of(jacobian.matrix, hessian.matrix)


def kkt_pattern(
    functions: Callable[[Any, Vector], tuple[Scalar, Rows]], data: Any, x: Any, *, or_dense: bool
) -> KKTPattern | None:
    """The pattern for `functions(data, x)`, which gives the objective and the rows.

    Those integers in `data` that are not traced serve as indices. The result is None if the factor
    is too large, or if the matrix is dense and `or_dense` is False.
    """
    arrays, static = eqx.partition(data, eqx.is_array_like)
    both = lambda arrays, x: functions(eqx.combine(arrays, static), x)
    y = jax.eval_shape(lambda arrays, x: both(arrays, x)[1], arrays, x)
    n, m = x.size, y.size

    def jacobian(arrays: Any, x: Vector, v: Vector) -> Rows:
        return jax.jvp(lambda x: both(arrays, x)[1], (x,), (v,))[1]

    def hessian(arrays: Any, x: Vector, y: Rows, v: Vector) -> Vector:
        lagrangian = lambda x: (values := both(arrays, x))[0] + (y * values[1]).sum()
        return jax.jvp(jax.grad(lagrangian), (x,), (v,))[1]

    found = []
    for product, given, height in ((jacobian, (arrays, x), m), (hessian, (arrays, x, y), n)):
        pattern = _pattern(product, given, x, n + m)
        if pattern is None and not (or_dense and n + m <= _LARGEST_DENSE):
            return None
        found.append(sparse.csr_array(np.ones((height, n), bool)) if pattern is None else pattern)
    return _prepared(*map(_Keyed, found))
