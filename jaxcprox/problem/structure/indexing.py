"""Which entries each result reads, for the linear primitives that move or combine a few.

Each rule takes the domain, the equation, and an array of nodes for each operand, followed by the
operands' values where those are known. It returns None if it cannot improve on "all of them".
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .dependence import Dependence
from .known import evaluated
from .propagation import MOST_ENTRIES, shape_of

Nodes = np.ndarray
"""The facts about an array, without their last axis."""
Values = Sequence[np.ndarray | None]
Rule = Callable[[Dependence, Any, Sequence[Nodes], Values], Nodes | None]


def _mixed_along(domain: Dependence, nodes: Nodes, axes: Sequence[int]) -> Nodes:
    """Each entry with all the others along these axes."""
    return np.broadcast_to(np.expand_dims(domain.sum(nodes, tuple(axes)), tuple(axes)), nodes.shape)


def _gathered(nodes: Nodes, indices: np.ndarray, numbers: Any, sizes: Any, mode: Any) -> Nodes:
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        return np.asarray(lax.gather(nodes, indices, numbers, sizes, mode=mode, fill_value=0))


def _gather(domain: Dependence, equation: Any, nodes: Sequence[Nodes], values: Values) -> Nodes:
    numbers, operand, indices = equation.params["dimension_numbers"], nodes[0], values[1]
    if indices is None:
        operand, indices = _mixed_along(domain, operand, numbers.start_index_map), 0 * nodes[1]
    sizes, mode = equation.params["slice_sizes"], equation.params["mode"]
    return _gathered(operand, indices, numbers, sizes, mode)


def _scatter(domain: Dependence, equation: Any, nodes: Sequence[Nodes], values: Values) -> Nodes:
    """The gather that is its transpose tells where each update goes."""
    numbers, (operand, _, updates), indices = equation.params["dimension_numbers"], nodes, values[1]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = iter(updates.shape[k] for k in numbers.update_window_dims)
    sizes = [1 if k in dropped else next(window) for k in range(operand.ndim)]
    places = np.arange(1, operand.size + 1, dtype=np.int32).reshape(operand.shape)
    where, mode = 0 * nodes[1] if indices is None else indices, equation.params["mode"]
    targets = _gathered(places, where, lax.GatherDimensionNumbers(*numbers), sizes, mode).ravel()
    added = domain.segment_sum(updates.ravel(), targets, operand.size + 1)[1:].reshape(places.shape)
    if indices is None:
        added = _mixed_along(domain, added, numbers.scatter_dims_to_operand_dims)
    elif equation.primitive.name == "scatter":
        operand = np.where(np.isin(places, targets), 0, operand)
    return domain.add(operand, added)


def _window(shape: Sequence[int], starts: Values, sizes: Sequence[int]) -> tuple[Any, list[int]]:
    """The slices of a dynamic window, and the axes along which its start is not known."""
    first = [0 if start is None else int(start) for start in starts]
    first = [min(max(k, 0), n - size) for k, n, size in zip(first, shape, sizes, strict=True)]
    unknown = [k for k, start in enumerate(starts) if start is None and sizes[k] < shape[k]]
    return tuple(slice(k, k + size) for k, size in zip(first, sizes, strict=True)), unknown


def _dynamic_slice(
    domain: Dependence, equation: Any, nodes: Sequence[Nodes], values: Values
) -> Nodes:
    window, unknown = _window(nodes[0].shape, values[1:], equation.params["slice_sizes"])
    return (_mixed_along(domain, nodes[0], unknown) if unknown else nodes[0])[window]


def _dynamic_update(domain: Dependence, _: Any, nodes: Sequence[Nodes], values: Values) -> Nodes:
    window, unknown = _window(nodes[0].shape, values[2:], nodes[1].shape)
    result = np.zeros_like(nodes[0]) if unknown else nodes[0].copy()
    result[window] = nodes[1]
    return domain.add(nodes[0], _mixed_along(domain, result, unknown)) if unknown else result


def _pad(_: Dependence, equation: Any, nodes: Sequence[Nodes], values: Values) -> Nodes:
    result, shape = nodes[0], shape_of(equation.outvars[0])
    for axis, (low, _high, gaps) in enumerate(equation.params["padding_config"]):
        places = low + (gaps + 1) * np.arange(result.shape[axis])
        kept, old = (places >= 0) & (places < shape[axis]), np.moveaxis(result, axis, 0)
        new = np.full((shape[axis], *old.shape[1:]), nodes[1])
        new[places[kept]] = old[kept]
        result = np.moveaxis(new, 0, axis)
    return result


def _dot_general(domain: Dependence, equation: Any, nodes: Sequence[Nodes], _: Values) -> Nodes:
    summed, batched = equation.params["dimension_numbers"]

    def reduced(side: int) -> Nodes:
        """One operand, with its batch axes first and without the axes that are summed."""
        axes = [*summed[side], *batched[side]]
        moved = np.moveaxis(nodes[side], axes, range(len(axes)))
        count = len(summed[side])
        return domain.sum(moved, tuple(range(count))) if moved.any() else moved[(0,) * count]

    left, right, batch = reduced(0), reduced(1), len(batched[0])
    from_left = np.expand_dims(left, tuple(range(left.ndim, left.ndim + right.ndim - batch)))
    return domain.add(from_left, np.expand_dims(right, tuple(range(batch, left.ndim))))


def _convolution(
    domain: Dependence, equation: Any, nodes: Sequence[Nodes], _: Values
) -> Nodes | None:
    """Each result reads its window in every channel."""
    p, shape = equation.params, shape_of(equation.outvars[0])
    image_axes, kernel_axes, result_axes = p["dimension_numbers"]
    window = [nodes[1].shape[k] for k in kernel_axes[2:]]
    too_large = math.prod(window) * math.prod(shape) > 8 * MOST_ENTRIES
    if nodes[1].any() or p["batch_group_count"] > 1 or too_large:
        return None
    image = domain.sum(nodes[0].transpose(image_axes), (1,))[:, None]
    # float32 holds each place exactly, since there are at most MOST_ENTRIES.
    places = np.arange(1, image.size + 1, dtype=np.float32).reshape(image.shape)
    steps = {
        name: p[name] for name in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")
    }
    taps = np.eye(math.prod(window), dtype=np.float32).reshape(-1, 1, *window)
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        patches = lax.conv_general_dilated(
            jnp.asarray(places), jnp.asarray(taps), **steps, precision="highest"
        )
    read = np.append(np.int32(0), image)[np.rint(np.asarray(patches)).astype(int)]
    return domain.sum(read, (1,))[:, None].transpose(np.argsort(result_axes))


def _sparse_product(
    domain: Dependence, equation: Any, nodes: Sequence[Nodes], values: Values
) -> Nodes | None:
    """A BCOO or BCSR matrix with known indices, times an array."""
    (sparse_axes, dense_axes), batched = equation.params["dimension_numbers"]
    shape, (indices, *others) = equation.params["lhs_spinfo"].shape, values[1:-1]
    plain = len(shape) == 2 and len(sparse_axes) == 1 and not batched[0] and nodes[0].ndim == 1
    if not plain or nodes[0].any() or indices is None or any(v is None for v in others):
        return None
    if others:
        rows = np.searchsorted(np.asarray(others[0]), np.arange(indices.size), side="right") - 1
        indices = np.stack([rows, indices], axis=1)
    indices = indices[np.all(indices < shape, axis=1)]
    read, written = indices[:, sparse_axes[0]], indices[:, 1 - sparse_axes[0]]
    terms, result = np.moveaxis(nodes[-1], dense_axes[0], 0)[read], shape_of(equation.outvars[0])
    targets = np.arange(math.prod(result)).reshape(result)[written]
    return domain.segment_sum(terms.ravel(), targets.ravel(), math.prod(result)).reshape(result)


def _select(_: Dependence, equation: Any, nodes: Sequence[Nodes], values: Values) -> Nodes | None:
    return None if values[0] is None else np.choose(values[0].astype(int), nodes[1:])


def _triangular_solve(
    domain: Dependence, equation: Any, nodes: Sequence[Nodes], _: Values
) -> Nodes | None:
    axis = nodes[1].ndim - (2 if equation.params["left_side"] else 1)
    return None if nodes[0].any() else _mixed_along(domain, nodes[1], [axis])


RULES: dict[str, Rule] = {
    "gather": _gather,
    **dict.fromkeys(("scatter", "scatter-add", "scatter_add", "scatter-sub"), _scatter),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "pad": _pad,
    "dot_general": _dot_general,
    "conv_general_dilated": _convolution,
    **dict.fromkeys(("bcoo_dot_general", "bcsr_dot_general"), _sparse_product),
    "select_n": _select,
    "triangular_solve": _triangular_solve,
    "cumsum": lambda domain, e, nodes, _: _mixed_along(domain, nodes[0], [e.params["axis"]]),
    "tile": lambda _, e, nodes, values: np.asarray(evaluated(e, nodes[0])),
}
