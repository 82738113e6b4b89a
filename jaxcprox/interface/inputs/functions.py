"""The user's functions as data, so that a program is cached by what they compute.

Each call traces them. What they captured becomes arrays, and the rest is a jaxpr that all functions
of the same form share. So a new `lambda` compiles nothing, and a rebound variable takes effect.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import ArrayLike, PyTree

from ...linalg.operator import LinearOperator
from ...losses import Loss
from ...problem.layout import Layout
from ...transforms.fingerprint import fingerprint
from ...transforms.jaxprs import evaluated, with_values_as_inputs
from .statement import Statement

MOST_PROGRAMS = 1024
"""The size of each cache of jaxprs or programs."""


def is_traced(leaf: Any) -> bool:
    """Python floats are values, so a new λ compiles nothing. Integers may be shapes."""
    if eqx.is_array(leaf):
        return getattr(leaf.dtype, "kind", "") not in ("U", "S", "O")
    return isinstance(leaf, float | complex)


def static_key(leaf: Any) -> tuple[type, Any]:
    try:
        hash(leaf)
    except TypeError as error:
        raise TypeError(
            f"`args` or a function holds a {type(leaf).__name__}, which is neither an array nor "
            "hashable. Convert it to an array or a pytree of arrays, or close over it."
        ) from error
    return type(leaf), leaf  # The type keeps 1 and True apart.


@dataclasses.dataclass(eq=False)
class _Form:
    """A function without its data. There is one for each key, so it compares by identity."""

    jaxpr: Any = None
    result: Any = None
    """The function's result, without the arrays."""


@functools.lru_cache(MOST_PROGRAMS)
def _form_for(_key: Hashable) -> _Form:
    return _Form()


class _Traced(eqx.Module):
    form: _Form = eqx.field(static=True)
    captured: list[ArrayLike]

    def __call__(self, *args: Any) -> PyTree:
        inputs = filter(is_traced, jax.tree.leaves(args))
        outputs = iter(evaluated(self.form.jaxpr, *self.captured, *inputs))
        structure, others = self.form.result
        return structure.unflatten([next(outputs) if v is None else v[1] for v in others])


def _traced(function: Callable[..., Any] | None, *args: Any) -> _Traced | None:
    """`function`, for arguments that have the same arrays as `args`, in the same order."""
    if function is None:
        return None
    (leaves, structure), results = jax.tree.flatten(args), []
    varies = [is_traced(leaf) or isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves]

    def on_arrays(*arrays: Any) -> list[Any]:
        given = iter(arrays)
        filled = [next(given) if vary else leaf for vary, leaf in zip(varies, leaves, strict=True)]
        outputs, shape = jax.tree.flatten(function(*structure.unflatten(filled)))
        others = tuple(None if eqx.is_array_like(v) else static_key(v) for v in outputs)
        results.append((shape, others))
        return [v for v in outputs if eqx.is_array_like(v)]

    arrays = [leaf for vary, leaf in zip(varies, leaves, strict=True) if vary]
    jaxpr, captured = with_values_as_inputs(jax.make_jaxpr(on_arrays)(*arrays))
    key, complete = fingerprint(jaxpr)
    if not complete:
        # Python code in the jaxpr cannot be compared, so the function must be the same object too.
        parts, whole = jax.tree.flatten((function, args))
        key = key, whole, tuple(static_key(part) for part in parts if not is_traced(part))
    form = _form_for((key, results[0]))
    if form.jaxpr is None:
        form.result, form.jaxpr = results[0], jaxpr
    return _Traced(form, captured)


def num_outputs(function: Any) -> int:
    """How many numbers a function returns, once `with_traced_functions` has traced it."""
    if not isinstance(function, _Traced):
        return 0
    return sum(v.aval.size for v in function.form.jaxpr.outvars)


def _with_traced_matrix(owner: Any, statement: Statement) -> Any:
    """A loss or a `Linear`, whose matrix `A` may be a function."""
    if owner is None or type(owner.A) is not LinearOperator:
        return owner
    variables = statement.variables
    dtype = jax.dtypes.canonicalize_dtype(variables.dtype)
    by_column = isinstance(owner, Loss) and getattr(variables.arrays, "ndim", 0) == 2
    size = len(variables.arrays) if by_column else Layout.of(variables.arrays).size
    flat = jax.ShapeDtypeStruct((size,), dtype)
    matrix = LinearOperator(_traced(owner.A.matvec, flat), flat)  # pyright: ignore[reportArgumentType]
    return eqx.tree_at(lambda owner: owner.A, owner, matrix)


def with_traced_functions(statement: Statement) -> Statement:
    """The same problem, with no Python function in it but a preconditioner."""
    fn, variables, args = statement.fn, statement.variables, statement.args
    trace = lambda function: _traced(function, variables.complete(variables.arrays), *args)
    is_plain = type(fn).__call__ is Loss.__call__
    is_model = isinstance(fn, Loss) and is_plain and not fn.takes_whole(variables.arrays)
    values = tuple(filter(is_traced, jax.tree.leaves(args)))
    return statement._replace(
        fn=_with_traced_matrix(fn, statement) if is_model else trace(fn),
        equality=trace(statement.equality),
        inequality=trace(statement.inequality),
        linear=_with_traced_matrix(statement.linear, statement),
        args=values if statement.preconditioner is None else args,
    )
