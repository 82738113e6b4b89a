"""Run a solver outside the loop, to see each iterate and state."""

import jax
import jax.numpy as jnp

from jaxcprox.interface.inputs.statement import Statement, Translation
from jaxcprox.interface.inputs.variables import read_bounds, read_variables
from jaxcprox.problem.evaluate import Effort, evaluate
from jaxcprox.problem.scales import Scales
from jaxcprox.solvers.base import Iterate, Proposal, Solver, counted


def standard_form(fn, x0, *, regularizer=None, equality=None, inequality=None, **polyhedron):
    variables = read_variables(jnp.asarray(x0, float))
    rest = polyhedron.get("linear"), read_bounds(polyhedron.get("bounds"), variables.arrays)
    return Translation(
        Statement(fn, variables, (), regularizer, equality, inequality, *rest)
    ).problem


def point_of(problem, x):
    x, y, no = jnp.asarray(x, float), jnp.zeros(problem.num_rows), jnp.array(False)
    scales = Scales.at_start(problem, x)._replace(unit=jnp.ones(len(x)))
    return evaluate(problem, x, y, scales, jnp.asarray(1e-8), Effort(no, no, no)).point


def iterates(solver, problem, x0, count):
    """The proposals of `count` steps, stacked."""

    def advance(last, _):
        x, y, state = last
        iterate = Iterate(point_of(problem, x), y, *map(jnp.asarray, (1e-4, 1e-8, 0, True, False)))
        step = solver.step(problem, iterate, state)
        return (step.x, step.y, step.state), step

    first = jnp.asarray(x0, float), jnp.zeros(problem.num_rows), solver.init(problem)
    return jax.device_get(jax.jit(lambda: jax.lax.scan(advance, first, length=count)[1])())


class Scripted(Solver):
    """Proposes the given points, and claims progress where told to."""

    points: jax.Array
    progress: jax.Array

    def init(self, problem, previous=None):
        return jnp.zeros((), int)

    def step(self, problem, iterate, k):
        return Proposal(self.points[k][None], iterate.y, k + 1, self.progress[k], counted())
