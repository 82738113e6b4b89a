"""Rewriting jaxprs."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun
from jaxtyping import Array

_MOST_LITERALS = 32
"""A number that is an input can cost a kernel, so a function with more keeps them as constants."""


def evaluated(jaxpr: Any, *inputs: Any) -> list[Any]:
    """The outputs of a jaxpr that has no constants."""
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)  # pyright: ignore[reportAttributeAccessIssue]


def carry_of(parameters: dict[str, Any]) -> tuple[int, int]:
    """Where the carry begins among the operands of a scan, and its length."""
    if "ft_in" in parameters:  # As in JAX 0.12.
        constants, carry, _ = parameters["ft_in"].unpack()
        return len(constants), len(carry)
    return parameters["num_consts"], parameters["num_carry"]


def with_constants_as_inputs(closed: Any) -> Any:
    """The jaxpr with what it captured as leading inputs. It holds none of those values."""
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def with_values_as_inputs(closed: Any) -> tuple[Any, list[Any]]:
    """The jaxpr with its captured arrays and its floats as leading inputs, and their values.

    An exponent stays a constant, since it decides the structure of the function.
    """
    jaxpr, inputs, values = closed.jaxpr, [], []

    def lifted(operand: Any) -> Any:
        aval = operand.aval
        if not isinstance(operand, Literal) or getattr(aval.dtype, "kind", "") != "f":
            return operand
        inputs.append(Var(aval))
        values.append(np.asarray(operand.val, aval.dtype))
        return inputs[-1]

    equations = [
        e if e.primitive.name == "pow" else e.replace(invars=list(map(lifted, e.invars)))
        for e in jaxpr.eqns
    ]
    if len(inputs) > _MOST_LITERALS or jaxpr.effects:
        equations, inputs, values = jaxpr.eqns, [], []
    invars = [*jaxpr.constvars, *inputs, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=invars, eqns=equations), [*closed.consts, *values]


def rewritten(value: Any, rule: Callable[[Any], Any]) -> Any:
    """A jaxpr with `rule` applied to each equation, and then to those within the result.

    Whatever does not change stays the same object, so that JAX's caches still know it.
    """

    def equation(old: Any) -> Any:
        new = rule(old)
        parameters = {name: rewritten(value, rule) for name, value in new.params.items()}
        unchanged = all(map(operator.is_, parameters.values(), new.params.values()))
        return new if unchanged else new.replace(params=parameters)

    if isinstance(value, Jaxpr):
        equations = list(map(equation, value.eqns))
        unchanged = all(map(operator.is_, equations, value.eqns))
        return value if unchanged else value.replace(eqns=equations)
    if isinstance(value, ClosedJaxpr):
        inner = rewritten(value.jaxpr, rule)
        return value if inner is value.jaxpr else ClosedJaxpr(inner, value.consts)
    if type(value) is tuple:
        parts = tuple(rewritten(part, rule) for part in value)
        return value if all(map(operator.is_, parts, value)) else parts
    return value


def without_custom_vjps(jaxpr: Any, among: Iterable[Any]) -> Any:
    """The jaxpr, with a plain call in place of each `custom_vjp` among these equations."""
    chosen = {id(e) for e in among if e.primitive.name == "custom_vjp_call"}

    def plain(equation: Any) -> Any:
        if id(equation) not in chosen:
            return equation
        body = rewritten(equation.params["call_jaxpr"], plain)
        (call,) = jax.make_jaxpr(jax.jit(jaxpr_as_fun(body)))(*body.in_avals).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return rewritten(jaxpr, plain) if chosen else jaxpr


class Converted(eqx.Module):
    """A function from arrays to one array, traced once, and differentiable in what it captured.

    `equinox.filter_closure_convert` keeps a jaxpr that, in JAX 0.12, holds the captured tracers.
    """

    jaxpr: Any = eqx.field(static=True)
    captured: list[Array]

    def __init__(self, fn: Callable[..., Array], *example: Array):
        traced = jax.make_jaxpr(fn)(*example)
        run = jax.core.eval_jaxpr  # pyright: ignore[reportAttributeAccessIssue]
        self.captured = list(traced.consts)
        self.jaxpr = jax.make_jaxpr(lambda captured, args: run(traced.jaxpr, captured, *args))(
            self.captured, example
        )

    def with_jaxpr(self, jaxpr: Any) -> "Converted":
        """The function that another jaxpr computes from the same inputs."""
        if jaxpr is self.jaxpr:
            return self
        run, example = jaxpr_as_fun(jaxpr), jaxpr.in_avals[len(self.captured) :]
        return Converted(lambda *args: run(*self.captured, *args)[0], *example)

    def holding(self, jaxpr: Any) -> "Converted":
        """The same, for a jaxpr that has captured nothing of its own. It is not traced again."""
        other = object.__new__(Converted)
        vars(other).update(jaxpr=jaxpr, captured=self.captured)
        return other

    def __call__(self, *args: Array) -> Array:
        return jaxpr_as_fun(self.jaxpr)(*self.captured, *args)[0]
