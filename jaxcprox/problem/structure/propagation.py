"""Carry a fact about each entry through a jaxpr: abstract interpretation.

This module knows which entries each primitive reads, and whether it is linear in them. A `Domain`
says what a fact is, and how facts combine. So one set of rules serves two analyses: that of
polynomial degrees, and that of sparsity patterns, which adds finer rules in `entrywise.py`.

Every rule errs on the safe side. An unknown primitive is nonlinear in all its inputs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from jax.extend.core import Literal

from ...transforms.jaxprs import carry_of

Facts = np.ndarray
"""A vector of integers for each entry of an array, along a last axis. A single vector holds for
every entry."""


class Domain(Protocol):
    constant: Facts
    """The fact about a value that does not depend on x. It is below every other."""

    def add(self, left: Facts, right: Facts) -> Facts:
        """The facts about the elementwise sum."""
        ...

    def sum(self, facts: Facts, axes: tuple[int, ...]) -> Facts:
        """The facts about the sum over these axes."""
        ...

    def product(self, left: Facts, right: Facts) -> Facts:
        """The facts about the elementwise product."""
        ...

    def nonlinear(self, facts: Facts) -> Facts:
        """The facts about any other function of each entry."""
        ...


MOST_ENTRIES = 2**21
"""A larger array gets one fact for all its entries, which bounds the memory of the analysis."""
_MAX_PASSES = 8
"""The limit on passes over the body of a loop, to find facts that hold in every iteration."""

_ELEMENTWISE_LINEAR = {
    *("add", "add_any", "sub", "neg", "copy", "real", "imag", "conj", "complex", "name"),
    *("sharding_constraint", "reshard", "pvary"),
}
_ELEMENTWISE = {
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "sqrt", "rsqrt", "cbrt", "erf", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "lgamma"),
    *("abs", "sign", "max", "min", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"),
    *("div", "pow", "integer_pow", "select_n", "convert_element_type"),
}
_LINEAR_IN = {
    **dict.fromkeys(("cumsum", "fft", "reduce_window_sum", "gather", "dynamic_slice"), (0,)),
    **dict.fromkeys(("dynamic_update_slice", "pad"), (0, 1)),
    **dict.fromkeys(("scatter", "scatter-add", "scatter_add", "scatter-sub"), (0, 2)),
    "triangular_solve": (1,),
    "tile": (0,),
}
"""The operands in which a primitive is linear, if its others are constant."""
_BILINEAR = {"dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}
CALLS = {
    **dict.fromkeys(("jit", "pjit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
}


def _broadcast(p: dict[str, Any], facts: Facts) -> Facts:
    others = [k for k in range(len(p["shape"])) if k not in p["broadcast_dimensions"]]
    return np.broadcast_to(np.expand_dims(facts, others), (*p["shape"], facts.shape[-1]))


def _reshape(p: dict[str, Any], facts: Facts) -> Facts:
    if p["dimensions"] is not None:
        facts = facts.transpose(*p["dimensions"], -1)
    return facts.reshape(*p["new_sizes"], facts.shape[-1])


def _slice(p: dict[str, Any], facts: Facts) -> Facts:
    strides = p["strides"] or (1,) * (facts.ndim - 1)
    return facts[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


REARRANGEMENTS: dict[str, Callable[..., Facts | list[Facts]]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda p, facts: np.squeeze(facts, tuple(p["dimensions"])),
    "transpose": lambda p, facts: facts.transpose(*p["permutation"], -1),
    "rev": lambda p, facts: np.flip(facts, p["dimensions"]),
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "stack": lambda p, *parts: np.stack(parts, p["axis"]),
    "split": lambda p, facts: np.split(facts, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "unstack": lambda p, facts: list(np.moveaxis(facts, p["axis"], 0)),
}
"""What each of these primitives does to its operands, NumPy does to their facts."""


def shape_of(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def whole(facts: Facts, variable: Any) -> Facts:
    """A fact for each entry of the variable."""
    shape = (*shape_of(variable), facts.shape[-1])
    return facts if facts.shape == shape else np.broadcast_to(facts, shape)


def _exponent(equation: Any) -> float | None:
    """The exponent, if the equation is a power whose exponent is known."""
    name = equation.primitive.name
    if name == "pow" and isinstance(power := equation.invars[1], Literal) and not shape_of(power):
        return np.asarray(power.val).item()
    return {"square": 2, "integer_pow": equation.params.get("y")}.get(name)


class Propagation:
    """One analysis. `reached` collects the equations that x flows into."""

    def __init__(self, domain: Domain):
        self.domain, self.reached = domain, []

    def through(self, jaxpr: Any, inputs: Sequence[Facts]) -> list[Facts]:
        """The facts about the outputs of a jaxpr, whose constants do not depend on x."""
        given, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        known.update(zip(jaxpr.constvars, map(self.given, given), strict=False))
        constant = self.domain.constant
        read = lambda v: self.given(v.val) if isinstance(v, Literal) else known.get(v, constant)
        for equation in jaxpr.eqns:
            operands = [read(v) for v in equation.invars]
            if self._are_constant(operands):
                results = self._fold(equation, operands)
            else:
                self.reached.append(equation)
                results = self._apply(equation, operands)
            if isinstance(results, np.ndarray):
                results = [results] * len(equation.outvars)
            known.update(zip(equation.outvars, results, strict=True))
        return [read(v) for v in jaxpr.outvars]

    def given(self, value: Any) -> Facts:
        """The fact about a value that is at hand."""
        return self.domain.constant

    def _fold(self, equation: Any, operands: list[Facts]) -> Facts | list[Facts]:
        """The facts about the results of an equation that x does not reach."""
        return self.domain.constant

    def _are_constant(self, operands: Sequence[Facts]) -> bool:
        constant = self.domain.constant
        return all(facts is constant or np.all(facts == constant) for facts in operands)

    def _sum(self, facts: Facts, axes: Sequence[int] | None = None) -> Facts:
        """The facts about a sum over these axes. Over all, it is a fact that fits every entry."""
        if facts.ndim == 1 or not facts.size:
            return facts if facts.size else self.domain.constant
        return self.domain.sum(facts, tuple(range(facts.ndim - 1) if axes is None else axes))

    def _elementwise_sum(self, operands: Sequence[Facts]) -> Facts:
        return functools.reduce(self.domain.add, operands, self.domain.constant)

    def _mixed(self, operands: Sequence[Facts]) -> Facts:
        """The fact about any linear combination of the operands' entries."""
        return self._elementwise_sum([self._sum(facts) for facts in operands])

    def _apply(self, equation: Any, operands: list[Facts]) -> Facts | list[Facts]:
        name, parameters = equation.primitive.name, equation.params
        if name in CALLS:
            return self.through(parameters[CALLS[name]], operands)
        if any(
            math.prod(shape_of(v)) > MOST_ENTRIES for v in (*equation.invars, *equation.outvars)
        ):
            operands = [self._sum(facts) for facts in operands]
        elif name in REARRANGEMENTS:
            return REARRANGEMENTS[name](parameters, *map(whole, operands, equation.invars))
        elif name == "reduce_sum":
            return self._sum(whole(operands[0], equation.invars[0]), parameters["axes"])
        result = self._elementwise(equation, operands)
        return self._other(equation, operands) if result is None else result

    def _elementwise(self, equation: Any, operands: list[Facts]) -> Facts | None:
        name, domain, exponent = equation.primitive.name, self.domain, _exponent(equation)
        if name == "mul":
            return domain.product(*operands)
        if exponent in (1, 2):
            return operands[0] if exponent == 1 else domain.product(operands[0], operands[0])
        linear = name in _ELEMENTWISE_LINEAR
        linear |= name == "div" and self._are_constant(operands[1:])
        linear |= name == "select_n" and self._are_constant(operands[:1])
        if name == "convert_element_type":
            linear = np.issubdtype(equation.params["new_dtype"], np.inexact)
        if linear or name in _ELEMENTWISE:
            facts = self._elementwise_sum(operands)
            return facts if linear else domain.nonlinear(facts)
        return None

    def _other(self, equation: Any, operands: list[Facts]) -> Facts | list[Facts]:
        name, parameters = equation.primitive.name, equation.params
        if name == "dot_general" and _is_inner_product(equation):
            return self._sum(self.domain.product(*operands), parameters["dimension_numbers"][0][0])
        if name in _BILINEAR and self._are_constant(operands[1:-1]):
            return self.domain.product(self._sum(operands[0]), self._sum(operands[-1]))
        if name in REARRANGEMENTS or name == "reduce_sum":
            return self._mixed(operands)
        if name == "cond" and self._are_constant(operands[:1]):
            branches = [self.through(branch, operands[1:]) for branch in parameters["branches"]]
            return [self._elementwise_sum(results) for results in zip(*branches, strict=True)]
        if name == "scan" and (results := self._scan(equation, operands)) is not None:
            return results
        linear_in = _LINEAR_IN.get(name, ())
        if name == "custom_linear_solve":
            linear_in = range(sum(parameters["const_lengths"]), len(operands))
        if self._are_constant([v for k, v in enumerate(operands) if k not in linear_in]):
            return self._mixed(operands)
        return self.domain.nonlinear(self._mixed(operands))

    def _scan(self, equation: Any, operands: list[Facts]) -> list[Facts] | None:
        """One fact for each output of a loop, or None if the facts do not settle."""
        first, count = carry_of(equation.params)
        inputs, carry = [self._sum(facts) for facts in operands], slice(first, first + count)
        for _ in range(_MAX_PASSES):
            outputs = [self._sum(v) for v in self.through(equation.params["jaxpr"], inputs)]
            wider = list(map(self.domain.add, inputs[carry], outputs))
            if all(map(np.array_equal, wider, inputs[carry])):
                return [*wider, *outputs[count:]]
            inputs[carry] = wider
        return None


def _is_inner_product(equation: Any) -> bool:
    """Whether a `dot_general` multiplies corresponding entries of its operands, and sums them."""
    summed, batched = (tuple(map(tuple, pair)) for pair in equation.params["dimension_numbers"])
    ranks = {len(shape_of(v)) for v in equation.invars}
    aligned = summed[0] == summed[1] and batched[0] == batched[1] == tuple(sorted(batched[0]))
    return aligned and ranks == {len(summed[0]) + len(batched[0])}
