"""Functions that have no forward-mode derivative, and `has_aux`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import optimize

import jaxcprox as jcp
from tests.support.checks import assert_close

TIMES = np.linspace(0, 2, 5)


def fitted(trajectory, ceiling):
    """The rate and the limit of a growth curve, which must stay below a ceiling."""
    observed = 2 - 2 * np.exp(-TIMES)
    fn = lambda p: (jnp.sum((trajectory(p) - observed) ** 2), trajectory(p)[2])
    rows = lambda p: trajectory(p)[1:] - ceiling
    sol = jcp.minimize(fn, jnp.array([0.5, 1.0]), inequality=rows, has_aux=True)
    return jnp.append(sol.x, sol.aux)


def closed_form(p):
    return p[1] * (1 - jnp.exp(-p[0] * TIMES))


def by_odeint(p):
    return odeint(lambda y, _, p: p[0] * (p[1] - y), 0.0, TIMES, p, rtol=1e-11, atol=1e-11)


def _on_host(fn, size, *args):
    return jax.pure_callback(fn, jax.ShapeDtypeStruct((size,), np.float64), *args)


def _host_values(p):
    rate, limit = np.asarray(p)
    return limit * (1 - np.exp(-rate * TIMES))


def _host_vjp(p, g):
    (rate, limit), g = np.asarray(p), np.asarray(g)
    decay = np.exp(-rate * TIMES)
    return np.array([limit * TIMES * decay @ g, (1 - decay) @ g])


plain, on_host = jax.custom_vjp(closed_form), jax.custom_vjp(lambda p: _on_host(_host_values, 5, p))
plain.defvjp(lambda p: (closed_form(p), p), lambda p, g: jax.vjp(closed_form, p)[1](g))
on_host.defvjp(lambda p: (on_host(p), p), lambda p, g: (_on_host(_host_vjp, 2, p, g),))


def expected(ceiling):
    """The last row is active, which leaves one equation for the rate."""
    shape = lambda rate: (1 - np.exp(-rate * TIMES)) / (1 - np.exp(-2 * rate))
    error = lambda rate: np.sum((ceiling * shape(rate) - 2 + 2 * np.exp(-TIMES)) ** 2)
    rate = optimize.brentq(lambda rate: error(rate + 1e-20j).imag * 1e20, 0.1, 9, xtol=1e-14)
    return np.array([rate, ceiling / (1 - np.exp(-2 * rate)), ceiling * shape(rate)[2]])


@pytest.mark.parametrize(
    "trajectory",
    [plain, on_host, pytest.param(by_odeint, marks=pytest.mark.slow)],
    ids=["plain", "callback", "odeint"],
)
def test_a_fit_with_a_constraint_on_its_trajectory(trajectory):
    mix = np.array([1.0, 2.0, 3.0])
    with jax.numpy_dtype_promotion("standard"):
        both = lambda ceiling: (mix @ (value := fitted(trajectory, ceiling)), value)
        slope, value = jax.jit(jax.grad(both, has_aux=True))(1.5)
    assert_close(value, expected(1.5))
    assert_close(slope, mix @ (expected(1.5 + 1e-5) - expected(1.5 - 1e-5)) / 2e-5, 1e-6)


def test_has_aux_needs_a_pair():
    with pytest.raises(TypeError, match=r"Return the pair \(value, aux\)"):
        jcp.minimize(jnp.sum, np.ones(2), has_aux=True)
