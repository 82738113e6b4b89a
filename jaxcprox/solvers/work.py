"""The count of what a step cost. `Stats` defines each counter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..linalg.vectors import Count
from ..problem.standard_form import Problem
from ..steps.second_order import Move


class Work(NamedTuple):
    """What one step cost, beyond the loop's own evaluation of the point.

    The loop drops the counts of constraints and Jacobians if no row is given as a function.
    """

    function_evaluations: Count
    constraint_evaluations: Count
    hessian_products: Count
    subproblem_iterations: Count
    cg_iterations: Count
    gradient_evaluations: Count
    jacobian_evaluations: Count


def counted(
    function_evaluations: ArrayLike = 0,
    constraint_evaluations: ArrayLike = 0,
    hessian_products: ArrayLike = 0,
    subproblem_iterations: ArrayLike = 0,
    cg_iterations: ArrayLike = 0,
    gradient_evaluations: ArrayLike = 0,
    jacobian_evaluations: ArrayLike = 0,
) -> Work:
    """A derivative runs its function too, and that run is added here. So pass as evaluations of a
    function only those that wanted its value alone."""
    counts = Work(
        *(
            jnp.asarray(count, int)
            for count in (
                function_evaluations,
                constraint_evaluations,
                hessian_products,
                subproblem_iterations,
                cg_iterations,
                gradient_evaluations,
                jacobian_evaluations,
            )
        )
    )
    return counts._replace(
        function_evaluations=counts.function_evaluations + counts.gradient_evaluations,
        constraint_evaluations=counts.constraint_evaluations + counts.jacobian_evaluations,
    )


def summed(*parts: Work) -> Work:
    return jax.tree.map(lambda first, *others: sum(others, first), *parts)


def jacobian_work(problem: Problem, calls: ArrayLike) -> Work:
    """The cost of `calls` of `Problem.jacobian`."""
    return counted(jacobian_evaluations=calls if problem.constant_jacobian is None else 0)


def move_work(problem: Problem, move: Move) -> Work:
    own = counted(move.trials, move.trials, cg_iterations=move.products - 1)
    return summed(own, hessian_work(problem, move.products))


def hessian_work(problem: Problem, products: ArrayLike, calls: ArrayLike = 1) -> Work:
    """The cost of `calls` of `Problem.hessian`, and of `products` with what they return."""
    return counted(
        hessian_products=products,
        gradient_evaluations=calls,
        jacobian_evaluations=calls if problem.curved else 0,
    )
