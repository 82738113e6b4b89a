"""Evaluate a jaxpr that was traced in float32, so that whatever float64 inputs reach is float64.

Nothing else changes. To trace the user's code again in 64-bit mode would change its random numbers
and break its loops. For the same reason, a custom derivative rule is traced in the user's own mode,
and then widened too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, subjaxprs
from jaxtyping import Array

from ..jaxprs import carry_of, evaluated
from .product import LARGE_ENTRIES, mixed_product

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
_KERNELS = {"pure_callback", "io_callback", "ffi_call", "jaxcprox_call"}
"""Code outside JAX, and an inner solve. Each takes only the dtypes that it was written for."""
_FIXED = {*_KERNELS, "bitcast_convert_type", "debug_callback", "debug_print"}
_WITH_SCALAR_BODY = "scatter", "reduce", "select_and_scatter"
"""The prefixes of the primitives whose jaxprs only combine two entries."""

Values = Sequence[Any]


def wide(v: Any) -> Any:
    """A float32 or complex64 array at twice its precision, and anything else as it is."""
    dtype = _WIDER.get(getattr(v, "dtype", None))  # pyright: ignore[reportArgumentType]
    return v if dtype is None else v.astype(dtype)


def _as(values: Values, likes: Values) -> list[Any]:
    pairs = zip(values, likes, strict=True)
    return [v if v.dtype == like.dtype else v.astype(like.dtype) for v, like in pairs]


def _widest(left: Values, right: Values) -> list[Any]:
    return [
        a if a.dtype.itemsize >= b.dtype.itemsize else b for a, b in zip(left, right, strict=True)
    ]


def _alone(equation: Any) -> Callable[..., list[Any]]:
    """The equation as a function of its operands."""
    inputs = [jax.extend.core.Var(v.aval) for v in equation.invars]  # pyright: ignore
    body = equation.params["call_jaxpr"].jaxpr
    eqns, outputs = [equation.replace(invars=inputs)], equation.outvars
    return functools.partial(
        evaluated, body.replace(constvars=[], invars=inputs, outvars=outputs, eqns=eqns)
    )


def _replaced(values: Values, places: Sequence[int], new: Values) -> list[Any]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(k, v) for k, v in enumerate(values)]


class _Widening:
    def __init__(self, x64: bool):
        self.x64 = x64

    def __call__(self, closed: Any, *inputs: Any) -> list[Any]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> Any:
            value = atom.val if isinstance(atom, Literal) else known[atom]
            aval: Any = atom.aval
            return value if isinstance(value, jax.Array) else np.asarray(value, aval.dtype)

        for equation in jaxpr.eqns:
            operands, name = list(map(read, equation.invars)), equation.primitive.name
            rule = getattr(self, _RULES.get(name, "first_order"))
            with equation.ctx.manager:
                known.update(zip(equation.outvars, rule(equation, *operands), strict=True))
        return list(map(read, jaxpr.outvars))

    def as_written(self, fn: Callable[..., Any], avals: Any, values: Any) -> tuple[Any, Any]:
        """`fn` of `values`, traced on `avals`. Also the shapes that it has there."""
        with jax.enable_x64(self.x64):
            traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*avals)
        return jax.tree.structure(shapes).unflatten(self(traced, *jax.tree.leaves(values))), shapes

    def first_order(self, equation: Any, *operands: Any) -> Values:
        primitive, parameters = equation.primitive, equation.params
        given = [v.aval for v in equation.invars]
        if _is_opaque(equation) or primitive.name in _FIXED:
            operands = tuple(_as(operands, given))
        elif any(v.dtype != aval.dtype for v, aval in zip(operands, given, strict=True)):
            if primitive.name == "dot_general" and (found := _with_data(equation, *operands)):
                return found
            operands = tuple(map(wide, operands))
            parameters = {name: self.parameter(value) for name, value in parameters.items()}
        results = primitive.bind(*operands, **parameters)
        return results if primitive.multiple_results else [results]

    def parameter(self, value: Any) -> Any:
        if not isinstance(value, Jaxpr):
            return _WIDER.get(value, value) if isinstance(value, np.dtype) else value
        avals: list[Any] = [v.aval for v in value.invars]
        inputs = [wide(np.zeros(aval.shape, aval.dtype)) for aval in avals]
        return jax.make_jaxpr(functools.partial(self, value))(*inputs).jaxpr

    def call(self, equation: Any, *operands: Any) -> Values:
        return self(equation.params.get("jaxpr") or equation.params["call_jaxpr"], *operands)

    def checkpoint(self, equation: Any, *operands: Any) -> Values:
        settings = {name: equation.params[name] for name in ("policy", "prevent_cse")}
        return jax.checkpoint(functools.partial(self.call, equation), **settings)(*operands)  # pyright: ignore

    def settled(self, advance: Callable[[Values], Values], carry: Values) -> list[Any]:
        """A loop's first state, with each array widened if any pass would widen it."""
        while True:
            wider = _as(carry, _widest(carry, jax.eval_shape(advance, list(carry))))
            if all(a is b for a, b in zip(wider, carry, strict=True)):
                return wider
            carry = wider

    def scan(self, equation: Any, *operands: Any) -> Values:
        parameters, (first, count) = equation.params, carry_of(equation.params)
        constants, sequences = operands[:first], operands[first + count :]

        def step(carry: Values, entries: Values) -> tuple[Values, Values]:
            results = self(parameters["jaxpr"], *constants, *carry, *entries)
            return _as(results[:count], _widest(results[:count], carry)), results[count:]

        blank = lambda: [jnp.zeros(v.shape[1:], v.dtype) for v in sequences]
        start = self.settled(lambda carry: step(carry, blank())[0], operands[first : first + count])
        settings = {name: parameters[name] for name in ("length", "reverse", "unroll")}
        end, stacked = jax.lax.scan(step, start, sequences, **settings)
        return [*end, *stacked]

    def loop(self, equation: Any, *operands: Any) -> Values:
        parameters, first = equation.params, equation.params["cond_nconsts"]
        last = first + parameters["body_nconsts"]

        def advance(carry: Values) -> Values:
            results = self(parameters["body_jaxpr"], *operands[first:last], *carry)
            return _as(results, _widest(results, carry))

        running = lambda carry: self(parameters["cond_jaxpr"], *operands[:first], *carry)[0]
        return jax.lax.while_loop(running, advance, self.settled(advance, operands[last:]))

    def branches(self, equation: Any, index: Any, *operands: Any) -> Values:
        bodies = [functools.partial(self, body, *operands) for body in equation.params["branches"]]
        likes = functools.reduce(_widest, map(jax.eval_shape, bodies))
        alike = [lambda body=body: _as(body(), likes) for body in bodies]
        if (platforms := equation.params.get("branches_platforms")) is None:
            return jax.lax.switch(index, alike)
        pairs = zip(platforms, alike, strict=True)
        return jax.lax.platform_dependent(
            **{k: fn for own, fn in pairs for k in own or ["default"]}
        )

    def linear_solve(self, equation: Any, *operands: Any) -> Values:
        bodies, ends = equation.params["jaxprs"], np.cumsum([0, *equation.params["const_lengths"]])
        if all(v.dtype == w.aval.dtype for v, w in zip(operands, equation.invars, strict=True)):
            return equation.primitive.bind(*operands, **equation.params)
        rhs = list(map(wide, operands[ends[-1] :]))

        def part(k: int, *args: Any) -> tuple[Values, Values]:
            results = self(bodies[k], *operands[ends[k] : ends[k + 1]], *args[-1])
            return _as(results[: len(rhs)], rhs), results[len(rhs) :]

        solve, transposed = (bodies[k] and functools.partial(part, k) for k in (2, 3))
        product = lambda v: part(0, v)[0]
        solution, others = jax.lax.custom_linear_solve(
            product, rhs, solve, transposed, has_aux=True
        )
        return [*solution, *others]

    def custom_jvp(self, equation: Any, *operands: Any) -> Values:
        original, avals = _alone(equation), [v.aval for v in equation.invars]
        function = jax.custom_jvp(lambda *values: self.call(equation, *values))

        def rule(primals: Values, tangents: Values) -> tuple[Values, Values]:
            places = [k for k, v in enumerate(tangents) if not isinstance(v, SymbolicZero)]

            def pushed(values: Values, moves: Values) -> Any:
                varied = lambda *new: original(*_replaced(values, places, new))
                return jax.jvp(varied, [values[k] for k in places], moves)

            shapes, moves = [avals[k] for k in places], [tangents[k] for k in places]
            (results, changes), _ = self.as_written(pushed, (avals, shapes), (primals, moves))
            results = _as(results, jax.eval_shape(function, *primals))
            return results, list(map(_tangent_for, results, changes))

        function.defjvp(rule, symbolic_zeros=True)
        return function(*operands)

    def custom_vjp(self, equation: Any, *operands: Any) -> Values:
        original, avals = _alone(equation), [v.aval for v in equation.invars]
        function = jax.custom_vjp(lambda *values: self.call(equation, *values))
        likes = [jax.typeof(v) for v in operands]
        floats = [k for k, v in enumerate(equation.outvars) if _is_inexact(v.aval)]

        def forward(*primals: Any) -> tuple[Values, Any]:
            places, values = (
                [k for k, v in enumerate(primals) if v.perturbed],
                [v.value for v in primals],
            )

            def recorded(values: Values) -> Any:
                def varied(*new: Any) -> tuple[Values, Values]:
                    results = original(*_replaced(values, places, new))
                    return [results[k] for k in floats], results

                return jax.vjp(varied, *(values[k] for k in places), has_aux=True)[1:]

            (pull, results), (shapes, _) = self.as_written(recorded, (avals,), values)
            kept = jax.tree_util.Partial(functools.partial(pulled, places, shapes), pull)
            return _as(results, jax.eval_shape(function, *values)), kept

        def pulled(places: Sequence[int], shapes: Any, pull: Any, cotangents: Values) -> tuple:
            zeros = lambda v: jnp.zeros(v.shape, v.dtype)
            dense = lambda v: zeros(v) if isinstance(v, SymbolicZero) else v
            given = pull, [dense(cotangents[k]) for k in floats]
            narrow = shapes, [equation.outvars[k].aval for k in floats]
            found, _ = self.as_written(lambda pull, v: pull(v), narrow, given)
            found = _as(found, [likes[k] for k in places])
            return tuple(_replaced([None] * len(likes), places, found))

        function.defvjp(forward, lambda kept, cotangents: kept(cotangents), symbolic_zeros=True)
        return function(*operands)


_RULES = {
    **dict.fromkeys(("jit", "pjit", "closed_call"), "call"),
    **dict.fromkeys(("remat2", "checkpoint"), "checkpoint"),
    "scan": "scan",
    "while": "loop",
    "cond": "branches",
    "custom_linear_solve": "linear_solve",
    "custom_jvp_call": "custom_jvp",
    "custom_vjp_call": "custom_vjp",
}


def _is_inexact(v: Any) -> bool:
    return jnp.issubdtype(v.dtype, jnp.inexact)


def _tangent_for(result: Any, change: Any) -> Any:
    return _as([change], [result])[0] if _is_inexact(result) else zero_from_primal(result)


def _is_opaque(equation: Any) -> bool:
    """Whether it runs code that cannot be widened."""
    name, bodies = equation.primitive.name, Jaxpr | ClosedJaxpr
    nests = any(isinstance(value, bodies) for value in equation.params.values())
    return name in _KERNELS or (nests and not name.startswith(_WITH_SCALAR_BODY))


def _with_data(equation: Any, left: Any, right: Any) -> list[Array] | None:
    """A `dot_general` by `mixed_product`, if one factor is a large float32 matrix."""
    contracted, (batch, _) = equation.params["dimension_numbers"]
    for k, (matrix, v) in enumerate([(left, right), (right, left)]):
        is_data = matrix.dtype == np.float32 and matrix.ndim == 2 and matrix.size > LARGE_ENTRIES
        if is_data and v.dtype == np.float64 and len(contracted[k]) == 1 and not batch:
            v = jnp.moveaxis(v, contracted[1 - k][0], 0)
            result = mixed_product(matrix, v, transposed=contracted[k][0] == 0)
            return [jnp.moveaxis(result, 0, -1) if k else result]
    return None


def evaluated_widely(closed: Any, x64: bool, *inputs: Any) -> list[Any]:
    """The outputs of a jaxpr, for inputs that may be wider than those it was traced with.

    `x64` is the mode in which it was traced. The 64-bit mode must be on now.
    """
    return _Widening(x64)(closed, *inputs)


def has_float32_kernel(jaxpr: Any, varying: Values) -> bool:
    """Whether these inputs reach code that cannot be widened.

    Code in only some branches of a `cond` does not count, since that is how errors are raised.
    """
    reached = set(varying)
    within = lambda body: has_float32_kernel(body, body.invars)
    for equation in jaxpr.eqns:
        if not any(not isinstance(v, Literal) and v in reached for v in equation.invars):
            continue
        reached.update(equation.outvars)
        if equation.primitive.name in _RULES:
            bodies = subjaxprs(jaxpr.replace(eqns=[equation]))
            if (all if equation.primitive.name == "cond" else any)(map(within, bodies)):
                return True
        elif _is_opaque(equation) and any(v.aval.dtype in _WIDER for v in equation.outvars):
            return True
    return False
