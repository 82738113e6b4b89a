"""`smoothing=mu`, against closed forms and a barrier problem that NumPy solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp
from tests.support.checks import assert_close

RNG = np.random.default_rng(0)
G, E = RNG.normal(size=(6, 4)), RNG.uniform(1, 2, (1, 4))
DATA = {"cost": RNG.normal(size=4), "G": G, "h": RNG.uniform(0.5, 1, 6), "b": 0.1, "top": 0.7}


def central(p, mu):
    """Damped Newton steps on the barrier problem of `programme`."""
    rows = np.vstack([p["G"], np.eye(4), -np.eye(4)])
    limits = np.concatenate([p["h"], np.full(4, p["top"]), np.ones(4)])
    x = E[0] * p["b"] / np.sum(E**2)
    for _ in range(300):
        scaled = rows / (limits - rows @ x)[:, None]
        matrix = np.block([[scaled.T @ scaled, E.T], [E, np.zeros((1, 1))]])
        step = np.linalg.solve(matrix, np.append(-p["cost"] / mu - scaled.sum(0), 0))
        x = x + step[:4] / (1 + np.linalg.norm(scaled @ step[:4]))
    room = limits - rows @ x
    value = p["cost"] @ x - mu * np.log(room).sum()
    return np.concatenate([x, mu / room[:6], mu / room[6:10] - mu / room[10:], [value]])


def programme(p, mu):
    sol = jcp.minimize(
        lambda x: p["cost"] @ x,
        jnp.zeros(4),
        equality=lambda x: E.astype(x.dtype) @ x - p["b"],
        linear=jcp.Linear(p["G"], upper=p["h"]),
        bounds=(-1, p["top"]),
        smoothing=mu,
    )
    return jnp.concatenate(
        [sol.x, sol.multipliers.linear, sol.multipliers.bounds, sol.objective[None]]
    )


def test_the_derivative_of_a_linear_programme_in_all_its_data(dtype):
    move = jax.tree.map(lambda v: np.random.default_rng(1).normal(size=np.shape(v)), DATA)
    weights, mus = np.cos(np.arange(15.0)), np.array([1.0, 0.03])

    def slope(mu):
        value, pull = jax.vjp(lambda p: programme(p, mu), jax.tree.map(jnp.array, DATA))
        (gradient,) = pull(jnp.asarray(weights))
        return value, sum(
            jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, jax.tree.map(np.copy, move)))
        )

    values, slopes = jax.jit(jax.vmap(slope))(mus)
    assert_close(values[0], values[1], 0)
    assert_close(values[0, :4], central(DATA, 1e-2)[:4], 0.2)
    for mu, found in zip(mus, slopes, strict=True):
        ends = [
            central(jax.tree.map(lambda v, m, h=h: v + h * m, DATA, move), mu)
            for h in (1e-6, -1e-6)
        ]
        assert_close(
            found / (weights @ (ends[0] - ends[1]) / 2e-6), 1, 1e-3 if dtype is np.float32 else 1e-7
        )


def test_second_derivatives_at_a_bound_and_at_a_kink_by_another_solver():
    mu, options = 0.1, {"bounds": (np.array([0, -np.inf]), None), "solver": jcp.TMAP()}
    fn, penalty = lambda x, t: jnp.sum((x - t) ** 2) / 2, jcp.L1(np.array([0.0, 1.0]))
    solve = lambda t: (
        jcp.minimize(fn, jnp.ones(2), t, regularizer=penalty, smoothing=mu, **options).x
    )

    # The barrier problem's conditions give t as a function of x, entry by entry.
    inverses = lambda x: x - mu / x, lambda x: x + x / (mu + jnp.sqrt(mu**2 + x**2))
    x = 0.2, -0.05
    t = jnp.array([inverse(v) for inverse, v in zip(inverses, x, strict=True)])
    first, second = (
        np.array([derivative(inverse)(v) for inverse, v in zip(inverses, x, strict=True)])
        for derivative in (jax.grad, jax.hessian)
    )
    gradient = jax.value_and_grad(lambda t: jnp.sum(solve(t)))
    (value, slopes), (_, curvatures) = jax.jit(lambda t: jax.jvp(gradient, (t,), (jnp.ones(2),)))(t)
    assert value == 0
    assert_close((slopes, curvatures), np.append(1 / first, -second / first**3), 1e-7)


@pytest.mark.parametrize("mu", [-1.0, np.nan, np.ones(2), "1"])
def test_a_bad_value_is_refused(mu):
    with pytest.raises(ValueError, match="`smoothing` is"):
        jcp.minimize(jnp.sum, np.ones(2), bounds=(0, 1), smoothing=mu)


def test_a_regularizer_without_a_barrier_is_refused():
    with pytest.raises(ValueError, match="`smoothing` needs a barrier problem"):
        jcp.minimize(jnp.sum, np.ones((2, 2)), regularizer=jcp.Nuclear(1.0), smoothing=0.1)
