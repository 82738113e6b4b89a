"""InteriorPoint on sparse problems. The small hard cases are shared with the other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxcprox as jcp
from jaxcprox import Status
from jaxcprox.interface import compiled
from jaxcprox.interface.inputs import sparsity
from jaxcprox.linalg.sparse.pattern import KKTPattern
from tests.support.checks import assert_close
from tests.support.control import pendulum, pendulum_step

STARTS = np.random.default_rng(0).uniform(-1, 1, (10, 2)) * [1, 0.3]
WEIGHTS = np.array([1.0, 0.1, 0.1])


@pytest.fixture
def chosen(monkeypatch):
    """For each call of `minimize`, whether it took the sparse path."""
    calls = []

    def with_pattern(statement, request):
        calls.append((statement := sparsity.with_pattern(statement, request)).sparse)
        return statement

    monkeypatch.setattr(compiled, "with_pattern", with_pattern)
    return calls


def test_a_batch_of_controllers_in_float32_with_warm_starts_and_gradients(chosen):
    def loss(weights, starts, earlier):
        solve = lambda start, earlier: pendulum(start, weights, warm_start=earlier, throw=False)
        sol = jax.vmap(solve)(starts, earlier)
        return jnp.sum(sol.x["states"] ** 2), sol

    with jax.enable_x64(False):
        cold = jax.jit(loss)(WEIGHTS, STARTS, None)[1]
        later = np.asarray(jax.vmap(pendulum_step)(STARTS, cold.x["torques"][:, 0]))
        gradient, warm = jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(WEIGHTS, later, cold))
        assert chosen[-1] and np.all(cold.success) and np.all(warm.success)
        assert warm.stats.steps.sum() <= 0.6 * int(cold.stats.steps.sum())

    exact = lambda w: [pendulum(s, w, solver=jcp.ProxNewton()).x for s in later.astype(float)]
    torques = np.stack([x["torques"] for x in exact(WEIGHTS)])
    assert_close(warm.x["torques"], torques, 1e-4)
    saturated = np.abs(torques) == 1.2
    assert saturated.any() and np.array_equal(
        np.abs(warm.x["torques"]) == np.float32(1.2), saturated
    )
    value = lambda w: sum(np.sum(x["states"] ** 2) for x in exact(w))
    move = 1e-5 * np.array([1.0, -0.3, 0.2])
    assert_close(gradient @ move / ((value(WEIGHTS + move) - value(WEIGHTS - move)) / 2), 1, 2e-3)


def test_sparse_linear_programmes_agree_with_highs(chosen):
    rng = np.random.default_rng(0)
    A = sparse.random_array((90, 150), density=0.03, rng=rng) + sparse.eye_array(90, 150)
    # Uneven units, a repeated equality, and vertices at which more limits hold than are needed.
    A = sparse.vstack([A, A.tocsr()[:1]]) @ sparse.diags_array(
        units := 10 ** rng.uniform(-2, 2, 150)
    )
    equal = (np.arange(91) < 40) | (np.arange(91) == 90)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        b, cost = A @ (rng.integers(0, 2, 150) / units), rng.uniform(-1, 1, 150) * units
        b[90] += seed == 3
        rows = jcp.Linear(A, np.where(equal, b, -np.inf), b)
        sol = jcp.minimize(
            jnp.vdot, np.zeros(150), cost, linear=rows, bounds=(0, 2 / units), throw=False
        )
        peer = optimize.milp(cost, constraints=(A, rows.lower, b), bounds=(0, 2 / units))
        assert chosen[-1] and peer.success == (seed < 3)
        assert sol.status == (Status.CONVERGED if peer.success else Status.INFEASIBLE)
        if peer.success:
            assert_close(sol.x * units, peer.x * units, 1e-7)
            assert np.sum(np.asarray(sol.x) == 0) > 30


def chain(target, order, **options):
    """The nearest sparse point at which each pair of neighbours lies in a disc."""
    rows = lambda x: x[order[1:]] ** 2 + x[order[:-1]] ** 2 - 1
    fn = lambda x: jnp.sum((x - target) ** 2) / 2
    options = {"regularizer": jcp.ElasticNet(0.3, 0.5), "bounds": (-0.8, None)} | options
    return jcp.minimize(fn, jnp.zeros(target.size), inequality=rows, throw=False, **options)


TARGET, ORDER = 2 * np.sin(np.arange(120.0) ** 2), np.random.default_rng(0).permutation(120)


@pytest.fixture(scope="module")
def reference():
    return np.asarray(chain(TARGET, ORDER, solver=jcp.ProxNewton()).x)


def test_zeros_and_bounds_are_exact_and_the_derivative_matches_differences(reference, chosen):
    move = np.cos(np.arange(120.0))
    solve = lambda target: (lambda sol: (sol.x, sol))(chain(target, ORDER))
    x, slope, sol = jax.jit(lambda t: jax.jvp(solve, (t,), (move,), has_aux=True))(TARGET)
    assert chosen[-1] and sol.success
    assert_close(x, reference, 1e-8)
    for value in (0, -0.8):
        assert np.any(reference == value) and np.array_equal(x == value, reference == value)
    ends = [chain(TARGET + h * move, ORDER, solver=jcp.ProxNewton()).x for h in (1e-6, -1e-6)]
    assert_close(slope, (ends[0] - ends[1]) / 2e-6, 1e-5)


def test_the_history_has_each_step_and_new_indices_give_a_new_pattern(reference):
    sol = chain(TARGET, ORDER, history=True, max_steps=50)
    assert_close(sol.x, reference, 1e-8)
    assert np.isfinite(sol.history.objective).sum() == sol.stats.steps + 1 > 5
    cut = chain(TARGET, ORDER, history=True, max_steps=50, tol=1e-3)
    assert cut.success and cut.stats.steps <= sol.stats.steps
    assert_close(chain(TARGET[ORDER], np.arange(120)).x, reference[ORDER], 1e-8)
    short = chain(TARGET[ORDER], np.arange(120), max_steps=3)
    assert short.status == Status.MAX_STEPS and short.stats.steps == 3


def test_minres_takes_over_where_there_is_no_factorisation(reference, monkeypatch):
    monkeypatch.setattr(sparsity, "_cached_pattern", lambda *_: None)
    sol = chain(TARGET, ORDER, solver=jcp.InteriorPoint())
    assert sol.success
    assert_close(sol.x, reference, 1e-7)


def test_a_wrong_pattern_gives_no_false_success(reference, monkeypatch, chosen):
    wrong = sparse.csr_array((np.ones(119, bool), (np.arange(119), ORDER[1:])), (119, 120))
    pattern = KKTPattern.of(wrong, sparse.eye_array(120, dtype=bool, format="csr"))
    monkeypatch.setattr(sparsity, "_cached_pattern", lambda *_: pattern)
    # No row is active at the second answer, so there the wrong entries do no harm.
    hard, easy = (chain(target, ORDER, max_steps=200) for target in (TARGET, TARGET / 3))
    assert not hard.success or np.allclose(hard.x, reference, atol=1e-6)
    assert easy.success and chosen[-1]
    assert_close(easy.x, np.sign(TARGET) * np.maximum(np.abs(TARGET) / 3 - 0.3, 0) / 1.5, 1e-7)


def test_masked_edges_of_a_network_carry_nothing_unless_they_must(dtype, chosen):
    n, rng = 120, np.random.default_rng(0)
    prices = rng.uniform(1, 2, (2, n))
    masks = np.stack([np.arange(n) % 3 == 0, np.arange(n) % 3 == 1])

    def flow(cost):
        """Each link of a chain has two edges, and one unit flows along it."""
        balance = lambda x: jnp.diff(x.sum(axis=0), prepend=jnp.ones(1, dtype))
        fn, start = lambda x: jnp.sum(cost * x + x**2 / 2), np.zeros((2, n), dtype)
        return jcp.minimize(fn, start, equality=balance, bounds=(0, None)).x

    shared = (1 + prices[::-1] - prices) / 2
    expected = np.where(masks, 0, np.where(masks[::-1], 1, shared))
    for mask in (1e9, 1e30):
        x = flow(np.where(masks, mask, prices).astype(dtype))
        assert chosen[-1] and np.array_equal(x == 0, masks)
        assert_close(x, expected, 1e-5)
    if dtype is np.float64:
        cost = np.where(masks, 1e9, prices)
        cost[1, 0] = 2e9
        expected[:, 0] = 1, 0
        assert_close(flow(cost), expected, 1e-5)


def test_it_reaches_a_flat_minimiser():
    fn = lambda x: (x[0] - x[1]) ** 2 + (x[2] - 1) ** 4 + (x[3] - 1) ** 6 + x[4] ** 2
    rows = lambda x: jnp.stack([x[0] + x[1] ** 2 - 2, x[4] - 1])
    sol = jcp.minimize(fn, np.full(5, 2.0), equality=rows, solver=jcp.InteriorPoint())
    assert_close(sol.x, np.ones(5), 1e-6)


def test_it_leaves_a_saddle_point():
    fn = lambda x, tilt: (x[0] ** 2 - 1) ** 2 + (x[1] - tilt) ** 2
    for tilt in (0.0, 1.0):
        sol = jcp.minimize(fn, np.zeros(2), tilt, solver=jcp.InteriorPoint())
        assert_close(np.abs(sol.x), [1, tilt], 1e-7)


def test_it_refuses_other_regularizers():
    with pytest.raises(ValueError, match="InteriorPoint takes no regularizer but"):
        jcp.minimize(
            jnp.sum, np.ones((2, 2)), regularizer=jcp.Nuclear(1.0), solver=jcp.InteriorPoint()
        )
