"""`project`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..driver.kkt import is_rounding_of_data
from ..linalg import tolerances
from ..linalg.vectors import Count, Scalar, Vector, clip, dot, some
from ..problem.layout import Layout, flatten
from ..problem.linear import Linear
from ..solution import Status
from ..solvers.projector import Projector
from ..solvers.prox_newton.qp.knapsack import Knapsack, Root, nearest
from ..transforms.config import solver_config
from ..transforms.errors import raise_if
from ..transforms.lowering import precise_call
from ..transforms.nans import unchecked
from ..transforms.precision import Precision, widened
from ..transforms.trees import concrete, frozen
from .inputs.variables import flat_bounds, read_bounds, read_variables, read_working_dtype
from .minimize import minimize
from .reporting.failure import raise_unless_projected
from .sharding import is_sharded


def _half_squared_distance(x: PyTree[Array], inside: Vector, beyond: Vector) -> Scalar:
    """½‖x − p‖² less a constant, for p = `inside` + `beyond` with `inside` within the bounds.

    In this form a masked entry adds nothing once it is on its bound, however far off p is.
    """
    gap = flatten(x, inside.dtype) - inside
    return dot(gap, gap / 2 - beyond)


def _has_one_row(linear: Any) -> bool:
    matrix: Any = linear.A if isinstance(linear, Linear) else None
    return eqx.is_array(matrix) and len(matrix) == 1


def _root(knapsack: Knapsack, point: Vector) -> tuple[Root, Count]:
    """Stationarity holds by the form of the root, so only the row is left to test."""
    knapsack, data_epsilon = widened(knapsack), tolerances.epsilon(point)
    _, a, lower, upper, low, high = knapsack
    root = nearest(knapsack, widened(point))
    value, terms = dot(a, root.z), dot(jnp.abs(a), jnp.abs(root.z))
    miss = value - jnp.clip(value, low, high)
    met = (
        is_rounding_of_data(miss[None], terms, data_epsilon) & (low <= high) & ~some(lower > upper)
    )
    status = jnp.where(met, int(Status.CONVERGED), int(Status.INFEASIBLE))
    finite = jnp.isfinite(miss + dot(root.z, 0 * root.z))
    return root, jnp.where(finite, status, int(Status.NONFINITE))


def _like_root(knapsack: Knapsack, point: Vector) -> tuple[Root, Count]:
    none = jnp.zeros((), int)
    return Root(point, knapsack.low, none > 0, knapsack.low, none), none


@jax.jit(static_argnums=0)
@solver_config
def _onto_one_row(
    precision: Precision, point: Vector, linear: Linear, lower: Vector, upper: Vector
) -> tuple[Vector, Count]:
    """The projection by one scalar root, and its status. It is NaN unless that is CONVERGED."""
    matrix, (low,), (high,) = linear.prepared(point)
    (a,) = matrix.dense(point)
    given = frozen((Knapsack(jnp.ones_like(a), a, lower, upper, low, high), point))
    root, status = precise_call(_root, _like_root, precision, *given)

    # The point on this face, as a formula to differentiate. Its value is less accurate than z.
    z, free = root.z, (lower < root.z) & (root.z < upper)
    unmoved = jnp.where(free, point, jnp.where(z <= lower, lower, upper))
    normal = jnp.where(free & root.active, a, 0)
    limit = jnp.where(root.active, jnp.where(root.limit == frozen(high), high, low), 0)
    length = dot(normal, normal)
    on_face = unmoved - normal * (dot(a, unmoved) - limit) / jnp.where(length > 0, length, 1)
    z += on_face - frozen(on_face)
    return jnp.where(status == int(Status.CONVERGED), z, jnp.nan), status


def _empty_message() -> str:
    return "`bounds` leave no room. Give lower ≤ upper."


@unchecked()
def project(
    x: PyTree,
    *,
    linear: Linear | None = None,
    bounds: Any = None,
    throw: bool = True,
    working_dtype: Any = None,
) -> PyTree:
    """The nearest point to x in a polyhedron, in the Euclidean norm.

    It works under `jit` and `vmap`, and is differentiable in x, the matrix and all the limits.

    Args:
        x: An array or any pytree. To mask an entry that has a lower bound, set it to -inf or to
            a huge negative number: it ends on that bound, with a derivative of zero.
        linear, bounds: As in `minimize`. Bounds alone need no solve, and with one row, as for a
            simplex, they need one scalar root.
        throw: Whether an empty polyhedron raises. With False, the result is NaN.
        working_dtype: As in `minimize`.
    """
    variables = read_variables(x)
    precision = Precision.of(variables.coarsest, read_working_dtype(working_dtype, variables))
    arrays = jax.tree.map(jnp.asarray, variables.arrays)
    dtype = jax.dtypes.canonicalize_dtype(variables.dtype)
    point, layout = flatten(arrays, dtype), Layout.of(arrays)
    lower, upper = flat_bounds(read_bounds(bounds, arrays), arrays, dtype)
    flat = clip(point, lower, upper)
    like_x = lambda v: jax.tree.map(lambda a, b: a.astype(b.dtype), layout.unflatten(v), arrays)
    if linear is None:
        empty = ~jnp.all(lower <= upper)
        if throw and concrete(empty) is None:
            flat = raise_if(empty, flat, _empty_message)
        return variables.complete(like_x(jnp.where(empty, jnp.nan, flat)))
    if _has_one_row(linear) and not is_sharded(jax.tree.leaves((point, lower, upper, linear))):
        flat, status = _onto_one_row(precision, point, linear, lower, upper)
        flat = raise_unless_projected(status, flat) if throw else flat
        return variables.complete(like_x(flat))
    # The squares of a mask such as `finfo.min` would overflow. This is still beyond any real score.
    farthest = tolerances.huge(flat)
    beyond = clip(point - flat, jnp.full_like(flat, -farthest), jnp.full_like(flat, farthest))
    statement = {"linear": linear, "bounds": bounds, "solver": Projector(), "throw": throw}
    sol = minimize(
        _half_squared_distance,
        like_x(flat),
        (flat, beyond),
        **statement,
        working_dtype=working_dtype,
    )
    return variables.complete(jax.tree.map(lambda v: jnp.where(sol.success, v, jnp.nan), sol.x))
