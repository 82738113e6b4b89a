"""The degree of each output of a function as a polynomial in x, and whether it is separable."""

import dataclasses
from typing import Any

import numpy as np

from ...transforms.jaxprs import Converted, without_custom_vjps
from .propagation import Facts, Propagation

_NONLINEAR = 3
"""The degree that stands for every function beyond a quadratic."""
_NO_VARIABLE = np.iinfo(np.int32).min // 2


class _Polynomial:
    """A fact is: the degree, whether some term couples two variables, whether some term is
    `factored`, and the range of variables.

    The range is kept as its last index and minus its first, so that a sum takes maxima.
    """

    constant = np.array([0, 0, 0, _NO_VARIABLE, _NO_VARIABLE], np.int32)

    @staticmethod
    def variables(n: int) -> Facts:
        index, zero = np.arange(n, dtype=np.int32), np.zeros(n, np.int32)
        return np.stack([zero + 1, zero, zero, index, -index], axis=1)

    def add(self, left: Facts, right: Facts) -> Facts:
        return np.maximum(left, right)

    def sum(self, facts: Facts, axes: tuple[int, ...]) -> Facts:
        return facts.max(axis=axes)

    def product(self, left: Facts, right: Facts) -> Facts:
        facts = np.maximum(left, right)
        facts[..., 0] = np.minimum(left[..., 0] + right[..., 0], _NONLINEAR)
        facts[..., 1] |= (left[..., 0] > 0) & (right[..., 0] > 0) & _has_several_variables(facts)
        facts[..., 2] |= _has_several_variables(left) & _has_several_variables(right)
        return facts

    def nonlinear(self, facts: Facts) -> Facts:
        facts = facts.copy()
        facts[..., 0] = np.where(facts[..., 0] > 0, _NONLINEAR, 0)
        facts[..., 1] |= _has_several_variables(facts)
        return facts


def _has_several_variables(facts: Facts) -> np.ndarray:
    return facts[..., 3] > -facts[..., 4]


@dataclasses.dataclass(frozen=True)
class Structure:
    """What holds for a function of x, whatever the values of its other inputs."""

    degrees: bytes
    """A bound on the degree of each output, where 3 stands for anything beyond a quadratic."""
    separable: bool
    """Whether each output is a sum of functions of one variable, so its Hessian is diagonal."""
    factored: bool = True
    """Whether some term has two factors of several variables each, as in ‖Ax − b‖², unlike xᵀPx."""

    def beyond_quadratic(self) -> "Structure":
        """That of the function plus any separable one."""
        return dataclasses.replace(self, degrees=bytes([_NONLINEAR]) * len(self.degrees))

    @property
    def affine(self) -> bool:
        return max(self.degrees, default=0) <= 1

    @property
    def quadratic(self) -> bool:
        """Whether no output has a degree above two. So it includes `affine`."""
        return max(self.degrees, default=0) <= 2


def analysed(function: Converted) -> tuple[Converted, Structure]:
    """A function of one vector, and its structure.

    A `custom_vjp` has no forward derivative, which a Hessian needs. So where the whole function is
    at most quadratic, those that x flows through are replaced by the code that they wrap.
    """
    jaxpr: Any = function.jaxpr
    (*captured, x), (result,) = jaxpr.in_avals, jaxpr.out_avals
    if jaxpr.effects:  # Each evaluation can be seen, so none may be moved or left out.
        return function, Structure(bytes([_NONLINEAR]) * result.size, not result.size)
    domain = _Polynomial()
    propagation = Propagation(domain)
    inputs = [domain.constant] * len(captured) + [domain.variables(x.size)]
    (facts,) = propagation.through(jaxpr, inputs)
    facts = np.broadcast_to(facts, (*result.shape, domain.constant.size))
    degrees = facts[..., 0].astype(np.uint8).tobytes()
    structure = Structure(degrees, not facts[..., 1].any(), bool(facts[..., 2].any()))
    if structure.quadratic:
        function = function.with_jaxpr(without_custom_vjps(jaxpr, propagation.reached))
    return function, structure
