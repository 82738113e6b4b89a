"""Read the user's starting point and bounds."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...linalg.vectors import Vector
from ...problem.layout import flatten
from ...problem.linear import check_order
from ...transforms.trees import broadcast_like, concrete, map_prefix


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | complex | np.number) or (
        eqx.is_array(value) and value.ndim == 0 and not isinstance(value, jax.Array)
    )


def is_number_list(value: Any) -> bool:
    """Whether this is a list, perhaps nested, of plain numbers: an array written by hand."""
    if not isinstance(value, list) or not value:
        return False
    if all(map(_is_number, value)):
        return True
    return all(map(is_number_list, value)) and len({len(row) for row in value}) == 1


def as_array_if_table(value: Any) -> Any:
    """A NumPy array for a pandas frame or the like; anything else as it is."""
    foreign = hasattr(value, "__array__") and not eqx.is_array(value)
    return np.asarray(value) if foreign and not isinstance(value, type) else value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Variables:
    """x0, split into the arrays to optimise and the leaves that stay as they are."""

    arrays: PyTree[Array]
    fixed_arrays: PyTree[Array] = None
    others: tuple[Any, ...] = dataclasses.field(default=(), metadata={"static": True})
    structure: Any = dataclasses.field(default=None, metadata={"static": True})
    """The structure that holds `others`, or None if every leaf is optimised."""

    @classmethod
    def of(cls, x: PyTree) -> "Variables":
        if all(map(eqx.is_inexact_array, jax.tree.leaves(x))):
            return cls(x)
        arrays, rest = eqx.partition(x, eqx.is_inexact_array)
        fixed_arrays, others = eqx.partition(rest, eqx.is_array)
        leaves, structure = jax.tree.flatten(others)
        return cls(arrays, fixed_arrays, tuple(leaves), structure)

    @property
    def dtype(self) -> Any:
        """The widest dtype in x, which the flat vector has."""
        return max((leaf.dtype for leaf in jax.tree.leaves(self.arrays)), key=lambda d: d.itemsize)

    @property
    def coarsest(self) -> Any:
        """The narrowest dtype in x, which is taken to be that of the data."""
        dtypes = [jax.dtypes.canonicalize_dtype(v.dtype) for v in jax.tree.leaves(self.arrays)]
        return min(dtypes, key=lambda dtype: dtype.itemsize)

    def cast(self, arrays: PyTree[Array]) -> PyTree[Array]:
        return jax.tree.map(lambda new, old: new.astype(old.dtype), arrays, self.arrays)

    def complete(self, arrays: PyTree[Array]) -> PyTree:
        """The user's x, with these arrays in it."""
        if self.structure is None:
            return arrays
        others = jax.tree.unflatten(self.structure, self.others)
        return eqx.combine(arrays, self.fixed_arrays, others)


def _has_dtype(leaf: Any, kind: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, kind)


def read_variables(x0: PyTree) -> Variables:
    """Numbers become floating-point arrays; in an Equinox module only its float arrays do.

    A PRNG key stays as it is. So do unsigned integers beside one, which count its draws.
    """
    is_unit = lambda v: isinstance(v, eqx.Module) or is_number_list(v)
    is_key = lambda v: _has_dtype(v, jax.dtypes.prng_key)
    has_keys = any(map(is_key, jax.tree.leaves(x0)))

    def to_array(leaf: Any) -> Any:
        if is_key(leaf) or (has_keys and _has_dtype(leaf, jnp.unsignedinteger)):
            return leaf
        leaf = as_array_if_table(leaf)
        if isinstance(leaf, eqx.Module) or not (eqx.is_array_like(leaf) or is_number_list(leaf)):
            return leaf
        leaf = leaf if eqx.is_array(leaf) else np.asarray(leaf)
        return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(float)

    variables = Variables.of(jax.tree.map(to_array, x0, is_leaf=is_unit))
    leaves = jax.tree.leaves(variables.arrays)
    if not sum(leaf.size for leaf in leaves):
        raise ValueError("`x0` holds no numbers. Pass an array, or a pytree of arrays.")
    for leaf in leaves:
        if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            raise TypeError(
                f"`x0` has dtype {leaf.dtype}. Pass its real and imaginary parts as two arrays."
            )
        if leaf.dtype.itemsize < 4:
            raise TypeError(
                f"`x0` has dtype {leaf.dtype}, too coarse to certify a solution. "
                "Cast it to float32 or float64."
            )
    return variables


def read_working_dtype(working_dtype: Any, variables: Variables) -> str | None:
    """Its name, which is static."""
    if working_dtype is None:
        return None
    given = jax.dtypes.canonicalize_dtype(variables.dtype)
    known = [name for name in ("float32", "float64") if np.dtype(name).itemsize >= given.itemsize]
    for name in known:
        if isinstance(working_dtype, str | type | np.dtype) and np.dtype(name) == working_dtype:
            return name
    choices = ", ".join(f"jnp.{name}" for name in known)
    raise ValueError(
        f"`working_dtype` is {working_dtype!r}, and `x0` has dtype {given}. Pass {choices} or None."
    )


def read_bounds(bounds: Any, x: PyTree[Array]) -> tuple[PyTree, PyTree] | None:
    """The lower and upper bounds, each with an entry for every leaf of x."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (bounds.lb, bounds.ub)
    _refuse_pairs(bounds, x)
    if bounds[0] is None and bounds[1] is None:
        return None

    def side(prefix: PyTree, absent: float) -> PyTree:
        def entry(value: Any, _: Array) -> Any:
            if isinstance(value, list | tuple):
                value = jax.tree.map(
                    lambda v: absent if v is None else v, value, is_leaf=lambda v: v is None
                )
                known = concrete(value)
                return jnp.asarray(value) if known is None else known
            value = as_array_if_table(absent if value is None else value)
            return float(value) if isinstance(value, int) else value

        return map_prefix(entry, prefix, x, "bounds")

    lower, upper = side(bounds[0], -np.inf), side(bounds[1], np.inf)

    def check(leaf: Array, low: Any, high: Any) -> None:
        for limit in (low, high):
            if np.shape(limit) not in ((), leaf.shape):
                broadcast_like(limit, leaf, "bounds")
        check_order(low, high, "bounds")

    jax.tree.map(check, x, lower, upper)
    return lower, upper


def _refuse_pairs(bounds: Any, x: PyTree[Array]) -> None:
    """Refuse anything but (lower, upper), and whatever could be SciPy's (low, high) pairs."""
    remedy = (
        "Pass the tuple (lower, upper), each side being None, a scalar, an array or a pytree "
        "prefix of x. For SciPy's list of (low, high) pairs, pass `tuple(map(list, zip(*pairs)))`."
    )
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        length = f" of length {len(bounds)}" if isinstance(bounds, tuple | list) else ""
        raise ValueError(f"`bounds` is a {type(bounds).__name__}{length}. {remedy}")
    is_scalar = lambda v: v is None or (eqx.is_array_like(v) and np.ndim(v) == 0)
    is_pair = lambda v: isinstance(v, tuple | list) and len(v) == 2 and all(map(is_scalar, v))
    if all(map(is_pair, bounds)):
        written_as_pairs = isinstance(bounds, list) or all(isinstance(v, tuple) for v in bounds)
        mirrors_x = isinstance(bounds, tuple) and isinstance(x, tuple)
        if written_as_pairs and not mirrors_x:
            raise ValueError(
                f"`bounds` is {bounds}, which could be (lower, upper) or a (low, high) pair for "
                f"each of two variables. {remedy}"
            )
    elif isinstance(bounds, list) and all(getattr(v, "shape", ()) == (2,) for v in bounds):
        warnings.warn(
            f"`bounds` is a list of two arrays of length 2, read as (lower, upper). {remedy}",
            stacklevel=4,
        )


def flat_bounds(
    bounds: tuple[PyTree, PyTree] | None, x: PyTree[Array], dtype: Any
) -> tuple[Vector, Vector]:
    def side(entries: PyTree) -> Vector:
        return flatten(
            map_prefix(lambda e, v: broadcast_like(e, v, "bounds"), entries, x, "bounds"), dtype
        )

    lower, upper = (-np.inf, np.inf) if bounds is None else bounds
    return side(lower), side(upper)
