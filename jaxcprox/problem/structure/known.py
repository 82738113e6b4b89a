"""Constant folding of the integers and flags in a jaxpr, which are its indices and masks."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ...transforms.trees import concrete
from .dependence import Dependence
from .propagation import MOST_ENTRIES, REARRANGEMENTS, Facts

_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient", "device_put"), np.asarray),
}
"""JAX would compile a kernel for each of these."""
_IN_JAX = {
    *("iota", "div", "rem", "sign", "abs", "clamp", "pad", "tile", "cumsum", "sort", "argmax"),
    *("gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"),
    *("reduce_sum", "reduce_and", "reduce_or", "reduce_max", "reduce_min"),
}


class _Known(np.ndarray):
    """The fact about a constant, together with its value."""

    value: np.ndarray | None = None


def is_discrete(aval: Any) -> bool:
    return getattr(getattr(aval, "dtype", None), "kind", "") in ("b", "i", "u")


def known(value: Any) -> Facts:
    """The fact about a constant. Only integers and flags are kept, since floats are data."""
    if not (isinstance(value, int) or is_discrete(value)) or (value := concrete(value)) is None:
        return Dependence.constant
    facts = Dependence.constant.view(_Known)
    facts.value = value
    return facts


def value_of(facts: Facts) -> np.ndarray | None:
    return getattr(facts, "value", None)


def evaluated(equation: Any, *operands: Any) -> Any:
    """The equation's primitive, applied at once to arrays, even under a transformation."""
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return equation.primitive.bind(*operands, **equation.params)


def folded(equation: Any, operands: Sequence[Facts]) -> list[Facts] | None:
    """The results of an equation whose operands are known, or None if they are not."""
    name, avals = equation.primitive.name, [v.aval for v in equation.outvars]
    if not all(is_discrete(aval) and aval.size <= 8 * MOST_ENTRIES for aval in avals):
        return None
    values = [v for v in map(value_of, operands) if v is not None]
    if len(values) < len(operands):
        return None
    values = [np.asarray(v, u.aval.dtype) for v, u in zip(values, equation.invars, strict=True)]
    if name in REARRANGEMENTS:
        moved = REARRANGEMENTS[name](equation.params, *(v[..., None] for v in values))
        results = [v[..., 0] for v in (moved if isinstance(moved, list) else [moved])]
    elif name in _IN_NUMPY and len(avals) == 1:
        results = [_IN_NUMPY[name](*values)]
    elif name in _IN_JAX:
        results = jax.tree.leaves(evaluated(equation, *values))
    else:
        return None
    return [known(np.asarray(v).astype(a.dtype)) for v, a in zip(results, avals, strict=True)]
