"""Patterns read from a jaxpr, against the nonzeros of the dense derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jsparse
from scipy import sparse

import jaxcprox as jcp
from jaxcprox.problem.structure.sparsity import kkt_pattern

N = 24
RNG = np.random.default_rng(0)
X, INDEX = RNG.uniform(1, 2, N), RNG.integers(0, N, 30)
MATRIX = sparse.random_array((10, N), density=0.1, rng=RNG).tocsr()


@jax.custom_jvp
def rounded_outside(x):
    """Its derivative reads an entry that its value does not."""
    return jnp.round(x)


rounded_outside.defjvp(lambda x, v: (rounded_outside(x[0]), jnp.roll(v[0], 1)))


def shooting(x):
    step = lambda before, now: (now, now - jnp.sin(before[::-1]) * before)
    return jax.lax.scan(step, x[:2], x[2:].reshape(-1, 2))[1]


def by_counter(x):
    fill = lambda k, rows: rows.at[k].set(x[k] * x[2 * k + 1])
    return jax.lax.fori_loop(0, 10, fill, jnp.zeros(10))


def mass_matrices(x):
    solve = lambda q: jnp.linalg.solve(jnp.eye(3) + jnp.outer(q, jnp.sin(q)), q**2)
    return jax.vmap(solve)(x.reshape(-1, 3))


FUNCTIONS = {
    "slices": lambda x: x[2:] * x[:-2] - jnp.diff(x)[::-1][1:],
    "roll and pad": lambda x: jnp.pad(x, 1, constant_values=1)[2:] * jnp.roll(x, 3),
    "gather": lambda x: x[INDEX] * jnp.take(x, (INDEX + 5) % N),
    "scatter": lambda x: jnp.zeros(N).at[INDEX].add(x[INDEX[::-1]] ** 2).at[3].set(x[0]),
    "segments": lambda x: jax.ops.segment_sum(x**2, np.arange(N) // 5, 5),
    "mask": lambda x: jnp.where(jnp.arange(N) % 2 == 0, x**2, jnp.roll(x, 1)),
    "small matrices": lambda x: jnp.tanh(x.reshape(-1, 3) @ X[:6].reshape(3, 2)),
    "a dense row and column": lambda x: jnp.append(x[-1] * x[:-1], jnp.sum(x**2)),
    "scan": shooting,
    "rollout": lambda x: jax.lax.scan(lambda s, u: (jnp.sin(s + u),) * 2, 0.0, x[:8])[1],
    "fori_loop": by_counter,
    "linear solves": mass_matrices,
    "convolution": lambda x: jax.scipy.signal.convolve2d(x.reshape(4, 6), X[:4].reshape(2, 2)) ** 2,
    "custom_jvp": lambda x: x * rounded_outside(x),
    "SparseMatrix": lambda x: jnp.sin(jcp.SparseMatrix(MATRIX) @ x),
    "BCOO": lambda x: jnp.sin(jsparse.BCOO.from_scipy_sparse(MATRIX) @ x),
    "BCSR": lambda x: jnp.sin(jsparse.BCSR.from_scipy_sparse(MATRIX) @ x),
}


def dense(colouring, entries, shape):
    return sparse.coo_array((entries, (colouring.rows, colouring.columns)), shape).toarray()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_pattern_is_exact_and_the_colours_recover_its_entries(name):
    rows = lambda x: FUNCTIONS[name](x).ravel()
    pattern = kkt_pattern(lambda _, x: (x[0], rows(x)), None, X, or_dense=False)
    gradient = jax.grad(lambda x: jnp.vdot(jnp.cos(jnp.arange(rows(x).size, dtype=float)), rows(x)))

    @jax.jit
    def both_ways(x):
        pairs = (pattern.jacobian, rows), (pattern.hessian, gradient)
        found = [listed.entries(jax.linearize(fn, x)[1], x) for listed, fn in pairs]
        return found, jax.jacfwd(rows)(x), jnp.tril(jax.jacfwd(gradient)(x))

    (first, second), jacobian, hessian = both_ways(X)
    np.testing.assert_allclose(dense(pattern.jacobian, first, jacobian.shape), jacobian, atol=1e-12)
    np.testing.assert_allclose(dense(pattern.hessian, second, hessian.shape), hessian, atol=1e-12)
    assert first.size == np.count_nonzero(jacobian)
    # A custom rule may not be symmetric, and a masked multiplier is a float like any other.
    assert second.size == np.count_nonzero(hessian) or name in ("custom_jvp", "mask")


def test_a_dense_row_and_column_cost_few_products_in_any_order():
    order = np.random.default_rng(1).permutation(2000)

    def functions(order, z):
        x, time = z[order], z[order[-1]]
        return time, jnp.append(jnp.diff(x[:-1]) - time * jnp.sin(x[:-2]), jnp.sum(x**2))

    pattern = kkt_pattern(functions, order, np.ones(2000), or_dense=False)
    assert pattern.jacobian.products <= 5 and pattern.hessian.products <= 3
    assert pattern.ldl.tables.length <= 12 * 4000


def test_a_traced_index_may_read_any_entry():
    found = []
    functions = lambda index, x: (x[0], x[index])
    analyse = lambda index: found.append(kkt_pattern(functions, index, X, or_dense=False))
    jax.eval_shape(analyse, INDEX)
    assert found[0].jacobian.rows.size == INDEX.size * N


def test_a_large_dense_problem_has_no_pattern():
    functions = lambda _, x: (jnp.sum(x) ** 2, x[:5])
    assert kkt_pattern(functions, None, np.ones(5000), or_dense=True) is None
