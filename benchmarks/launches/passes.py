"""How often each loop's body and each branch of a GPU's program runs, found on a CPU."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

PLACES = 2048
"""The most loops and branches in a program."""
_CALLED = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
"""The primitives that only call a jaxpr, and the parameter that holds it."""

Counts = jax.Array | None
Evaluated = tuple[list[Any], Counts]


class Numbered:
    """Evaluates a jaxpr in the form that it takes on a GPU.

    It numbers each body and branch, puts that number in the name of the operation that holds it,
    and adds each visit to `counts`. With None for `counts`, it adds nothing to the program.
    """

    def __init__(self) -> None:
        self.numbers = itertools.count()

    def __call__(self, closed: Any, values: list[Any], counts: Counts) -> Evaluated:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *values), strict=True))
        lookup = lambda atoms: [v.val if isinstance(v, Literal) else known[v] for v in atoms]
        for equation in jaxpr.eqns:
            outputs, counts = self._equation(equation, lookup(equation.invars), counts)
            known.update(zip(equation.outvars, outputs, strict=True))
        return lookup(jaxpr.outvars), counts

    def _equation(self, equation: Any, values: list[Any], counts: Counts) -> Evaluated:
        primitive, params = equation.primitive, equation.params
        if primitive.name in _CALLED:
            return self(params[_CALLED[primitive.name]], values, counts)
        if special := getattr(self, f"_{primitive.name}", None):
            return special(values, counts, **params)
        with equation.ctx.manager:
            found = primitive.bind(*values, **primitive.get_bind_params(params))
        return found if primitive.multiple_results else [found], counts

    def _visit(self, number: int, closed: Any, values: list[Any], counts: Counts) -> Evaluated:
        return self(closed, values, None if counts is None else counts.at[number].add(1))

    def _jaxcprox_call(self, values: list[Any], counts: Counts, program: Any) -> Evaluated:
        return self(jax.make_jaxpr(program("cuda"))(*values), values, counts)

    def _custom_linear_solve(
        self, values: list[Any], counts: Counts, const_lengths: Any, jaxprs: Any
    ) -> Evaluated:
        first = const_lengths.matvec + const_lengths.vecmat
        captured, rhs = values[first:][: const_lengths.solve], values[sum(const_lengths) :]
        return self(jaxprs.solve, captured + rhs, counts)

    def _cond(
        self, values: list[Any], counts: Counts, branches: Any, branches_platforms: Any = None
    ) -> Evaluated:
        index, *values = values
        if branches_platforms:  # The last is for all platforms that no other names.
            return self(branches[-1], values, counts)
        numbers = [next(self.numbers) for _ in branches]
        arms = [
            lambda counts, arm=arm: self._visit(*arm, values, counts)
            for arm in zip(numbers, branches, strict=True)
        ]
        with jax.named_scope(f"place{numbers[0]}"):
            return jax.lax.switch(index, arms, counts)

    def _while(self, values: list[Any], counts: Counts, **params: Any) -> Evaluated:
        number, given = next(self.numbers), iter(values)
        for_test, for_body = (
            list(itertools.islice(given, params[f"{part}_nconsts"])) for part in ("cond", "body")
        )
        live = lambda state: self(params["cond_jaxpr"], for_test + state, None)[0][0]

        def advance(both: Evaluated) -> Evaluated:
            old, members = both[0], live(both[0])
            new, counts = self._visit(number, params["body_jaxpr"], for_body + old, both[1])
            if jnp.ndim(members):  # Under `vmap`, a member that has finished keeps its state.
                new = [jnp.where(members.T, a.T, b.T).T for a, b in zip(new, old, strict=True)]
            return new, counts

        with jax.named_scope(f"place{number}"):
            return jax.lax.while_loop(lambda v: live(v[0]).any(), advance, (list(given), counts))

    def _scan(self, values: list[Any], counts: Counts, **params: Any) -> Evaluated:
        fixed, carried, _ = map(len, params["ft_in"].unpack())
        number, state = next(self.numbers), values[fixed : fixed + carried]

        def advance(both: Evaluated, sliced: list[Any]) -> tuple[Evaluated, list[Any]]:
            inputs = values[:fixed] + both[0] + sliced
            outputs, counts = self._visit(number, params["jaxpr"], inputs, both[1])
            return (outputs[:carried], counts), outputs[carried:]

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        with jax.named_scope(f"place{number}"):
            end, stacked = jax.lax.scan(
                advance, (state, counts), values[fixed + carried :], **options
            )
        return end[0] + stacked, end[1]
