"""The sparsity pattern of a linear function, from its jaxpr.

It is `Propagation` with the domain of `dependence.py`, the rules of `indexing.py`, and loops that
are followed one iteration at a time.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import sparse

from ...linalg.sparse.product import NAME as SPARSE_PRODUCT
from ...linalg.sparse.product import written_out
from ...transforms.jaxprs import carry_of
from .dependence import Dependence, TooDense
from .indexing import RULES
from .known import folded, is_discrete, known, value_of
from .propagation import CALLS, MOST_ENTRIES, Facts, Propagation, shape_of, whole

_MOST_EQUATIONS = 2_000_000
"""The limit on the equations that one analysis reads, with its loops written out."""


class _Entrywise(Propagation):
    def __init__(self, domain: Dependence):
        super().__init__(domain)
        self.sets, self.equations = domain, 0

    def through(self, jaxpr: Any, inputs: Sequence[Facts]) -> list[Facts]:
        self.equations += len(jaxpr.eqns)
        if self.equations > _MOST_EQUATIONS:
            raise TooDense
        return super().through(jaxpr, inputs)

    def given(self, value: Any) -> Facts:
        return known(value)

    def _fold(self, equation: Any, operands: list[Facts]) -> Facts | list[Facts]:
        name = equation.primitive.name
        if not any(is_discrete(v.aval) for v in equation.outvars):
            return self.sets.constant
        if name in CALLS:
            return self.through(equation.params[CALLS[name]], operands)
        if name == "scan":
            return self._scan(equation, operands)
        return folded(equation, operands) or self.sets.constant

    def _apply(self, equation: Any, operands: list[Facts]) -> Facts | list[Facts]:
        name, parameters = equation.primitive.name, equation.params
        if name == SPARSE_PRODUCT:
            avals = [v.aval for v in equation.invars]
            return self.through(jax.make_jaxpr(written_out(parameters))(*avals), operands)
        if name == "custom_linear_solve":
            lengths = parameters["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            given, rhs = operands[first : first + lengths.solve], operands[sum(lengths) :]
            return self.through(parameters["jaxprs"].solve, given + rhs)
        if name in RULES:
            sizes = [v.aval.size for v in (*equation.invars, *equation.outvars)]
            if not sizes[-1]:
                return self.sets.constant
            moving = [k for k, v in enumerate(operands) if not self._are_constant([v])]
            if max(sizes[k] for k in (*moving, -1)) <= MOST_ENTRIES:
                nodes = [np.asarray(v)[..., 0] for v in map(whole, operands, equation.invars)]
                found = RULES[name](self.sets, equation, nodes, list(map(value_of, operands)))
                if found is not None:
                    return whole(np.asarray(found)[..., None], equation.outvars[0])
        return super()._apply(equation, operands)

    def _scan(self, equation: Any, operands: list[Facts]) -> list[Facts]:
        (first, count), jaxpr = carry_of(equation.params), equation.params["jaxpr"]
        shared, carry = operands[:first], operands[first : first + count]
        sequences, elements = operands[first + count :], jaxpr.jaxpr.outvars[count:]
        # Unless an index differs between the iterations, the body need not be read for each.
        indexed = any(value_of(v) is not None for v in operands[first:])
        body = functools.partial(self.through, jaxpr) if indexed else _Body(self.sets, jaxpr)
        direction, results = -1 if equation.params["reverse"] else 1, []
        for k in range(equation.params["length"])[::direction]:
            outputs = body(shared + carry + [_element(v, k) for v in sequences])
            carry = outputs[:count]
            results.append(outputs[count:])
        results = results[::direction]
        return carry + [_stacked([r[k] for r in results], v) for k, v in enumerate(elements)]


class _Body:
    """The body of a loop, read once for each set of inputs that depend on the variables."""

    def __init__(self, domain: Dependence, jaxpr: Any):
        self.domain, self.jaxpr, self.patterns = domain, jaxpr, {}

    def _read(self, inputs: list[Facts], moving: tuple[int, ...]) -> tuple[list[Facts], Any]:
        """The facts about the outputs, and their pattern in the entries of the `moving` inputs."""
        variables, outputs = self.jaxpr.jaxpr.invars, self.jaxpr.jaxpr.outvars
        ends = np.cumsum([0, *(variables[k].aval.size for k in moving)])
        local, inputs = Dependence(max(int(ends[-1]), 1)), list(inputs)
        for k, part in zip(moving, np.split(local.variables(), ends[1:]), strict=False):
            inputs[k] = part.reshape(*shape_of(variables[k]), 1)
        results = _Entrywise(local).through(self.jaxpr, inputs)
        return results, local.pattern(_flat(results, outputs), MOST_ENTRIES).tocoo()

    def __call__(self, inputs: list[Facts]) -> list[Facts]:
        variables, outputs = self.jaxpr.jaxpr.invars, self.jaxpr.jaxpr.outvars
        moving = tuple(k for k, v in enumerate(inputs) if v is not Dependence.constant and v.any())
        if moving not in self.patterns:
            self.patterns[moving] = self._read(inputs, moving)
        results, pattern = self.patterns[moving]
        nodes = _flat([inputs[k] for k in moving], [variables[k] for k in moving])
        nodes = self.domain.segment_sum(nodes[pattern.col], pattern.row, pattern.shape[0])
        parts = np.split(nodes, np.cumsum([v.aval.size for v in outputs]))
        return [
            part.reshape(*shape_of(v), 1) if facts.any() else _constant(facts)
            for part, facts, v in zip(parts, results, outputs, strict=False)
        ]


def _constant(facts: Facts) -> Facts:
    return Dependence.constant if value_of(facts) is None else facts


def _flat(facts: Sequence[Facts], variables: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int32), *map(np.ravel, map(whole, facts, variables))])


def _element(facts: Facts, k: int) -> Facts:
    if (value := value_of(facts)) is not None:
        return known(value[k])
    return facts if facts.ndim == 1 else facts[k]


def _stacked(parts: Sequence[Facts], element: Any) -> Facts:
    if all(part is Dependence.constant for part in parts):
        return Dependence.constant
    values = [v for v in map(value_of, parts) if v is not None]
    if len(values) == len(parts):
        return known(np.stack(values))
    return np.stack([np.asarray(whole(part, element)) for part in parts])


def pattern_of(jaxpr: Any, given: Sequence[Any], most_entries: int) -> sparse.csr_array:
    """The entries that may be nonzero in the matrix of a function that is linear in its last input.

    `given` are its other inputs. Raises `TooDense` if there are more than `most_entries`.
    """
    domain = Dependence(jaxpr.in_avals[-1].size)
    (facts,) = _Entrywise(domain).through(jaxpr, [*map(known, given), domain.variables()])
    return domain.pattern(_flat([facts], jaxpr.jaxpr.outvars), most_entries)
