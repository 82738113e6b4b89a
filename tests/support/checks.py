"""Checks that share no code with the solver's own."""

import contextlib

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import get_backend
from jax.flatten_util import ravel_pytree


def flat(tree):
    return np.asarray(ravel_pytree(tree)[0], float)


def assert_close(found, expected, tol=1e-7):
    np.testing.assert_allclose(flat(found), np.ravel(expected), rtol=tol, atol=tol)


def kkt_error(
    sol, fn, args=(), *, regularizer=None, equality=None, inequality=None, linear=None, bounds=None
):
    """The largest absolute KKT residual of an array x, with the Solution's own multipliers."""
    x, y = sol.x, sol.multipliers

    def lagrangian(x):
        total = fn(x, *args) + jnp.vdot(y.bounds, x)
        if equality is not None:
            total += jnp.vdot(y.equality, equality(x, *args))
        if inequality is not None:
            total += jnp.vdot(y.inequality, inequality(x, *args))
        if linear is not None:
            total += y.linear @ (linear.A @ x.ravel())
        return total

    moved = x - jax.jit(jax.grad(lagrangian))(x)
    errors = [x - (moved if regularizer is None else regularizer.prox(moved, 1.0))]

    def within(value, multiplier, lower, upper):
        """Zero just when the value is feasible and the multiplier is in its normal cone."""
        errors.append(value - np.clip(value + multiplier, lower, upper))

    if equality is not None:
        errors.append(equality(x, *args))
    if inequality is not None:
        within(inequality(x, *args), y.inequality, -np.inf, 0)
    if linear is not None:
        within(linear.A @ x.ravel(), y.linear, linear.lower, linear.upper)
    within(x, y.bounds, *(bounds or (-np.inf, np.inf)))
    return np.abs(flat(errors)).max()


def central_difference(fn, at, direction, step=1e-4):
    """The derivative of `fn` along `direction`, to fourth order."""
    value = lambda k: flat(fn(jax.tree.map(lambda a, d: a + k * step * d, at, direction)))
    return (8 * (value(1) - value(-1)) - (value(2) - value(-2))) / (12 * step)


def random_like(tree, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: jnp.asarray(rng.standard_normal(np.shape(leaf))), tree)


def shapes_in(jaxpr):
    for equation in jaxpr.eqns:
        yield from (getattr(v.aval, "shape", ()) for v in equation.outvars)
        if program := equation.params.get("program"):
            inputs = [v.aval for v in equation.invars]
            with program.precision.on("cpu"):
                yield from shapes_in(jax.make_jaxpr(program("cpu"))(*inputs).jaxpr)
    for inner in jax.extend.core.subjaxprs(jaxpr):
        yield from shapes_in(inner)


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def pick(dtype, single, double):
    return single if dtype is np.float32 else double


@contextlib.contextmanager
def no_solve_is_compiled():
    before = get_backend().live_executables()
    yield
    new = [program for program in get_backend().live_executables() if program not in before]
    assert not any(" while(" in program.hlo_modules()[0].to_string() for program in new)
