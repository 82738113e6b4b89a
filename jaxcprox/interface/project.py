"""`project`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..errors import raise_if
from ..linalg.vectors import Scalar, clip
from ..problem.layout import Layout, flatten
from ..problem.linear import Linear
from ..solvers.projector import Projector
from ..trees import concrete
from .minimize import minimize
from .variables import flat_bounds, read_bounds, read_variables


def _half_squared_distance(x: PyTree[Array], target: PyTree[Array]) -> Scalar:
    gaps = jax.tree.leaves(jax.tree.map(jnp.subtract, x, target))
    widest = max((gap.dtype for gap in gaps), key=lambda dtype: dtype.itemsize)
    return jnp.sum(flatten(gaps, widest) ** 2) / 2


def _refuse_empty() -> None:
    raise ValueError("`bounds` leave no room. Give lower ≤ upper.")


def project(
    x: PyTree, *, linear: Linear | None = None, bounds: Any = None, throw: bool = True
) -> PyTree:
    """The nearest point to x in a polyhedron, in the Euclidean norm.

    It works under `jit` and `vmap`, and is differentiable in x, the matrix and all the limits.

    Args:
        x: An array or any pytree.
        linear, bounds: As in `minimize`. Bounds alone need no solve.
        throw: Whether an empty polyhedron raises. With False, the result is NaN.
    """
    variables = read_variables(x)
    arrays = jax.tree.map(jnp.asarray, variables.arrays)
    if linear is None:
        dtype = jax.dtypes.canonicalize_dtype(variables.dtype)
        lower, upper = flat_bounds(read_bounds(bounds, arrays), arrays, dtype)
        flat, empty = clip(flatten(arrays, dtype), lower, upper), ~jnp.all(lower <= upper)
        if throw and concrete(empty) is None:
            flat = raise_if(empty, flat, _refuse_empty)
        nearest = Layout.of(arrays).unflatten(jnp.where(empty, jnp.nan, flat))
        return variables.complete(jax.tree.map(lambda a, b: a.astype(b.dtype), nearest, arrays))
    statement = {"linear": linear, "bounds": bounds, "solver": Projector(), "throw": throw}
    sol = minimize(_half_squared_distance, arrays, (arrays,), **statement)
    return variables.complete(jax.tree.map(lambda v: jnp.where(sol.success, v, jnp.nan), sol.x))
