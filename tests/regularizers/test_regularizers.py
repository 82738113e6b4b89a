"""Each regularizer's value against a formula, and its prox against the definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp
from tests.support.checks import assert_close, central_difference, random_like

SHAPE = (4, 3)
WEIGHTS = np.linspace(0, 1.1, 12).reshape(SHAPE)
GROUPS = np.array([[0, 0, 1], [1, 2, 2], [2, 0, 3], [3, 3, 3]])
GROUP_WEIGHTS = np.array([0.5, 2.0, 0.0, 1.5])


def group_norms(x):
    return np.array([np.linalg.norm(x[k == GROUPS]) for k in range(4)])


FORMULAS = {
    "l1": (jcp.L1(0.7), lambda x: 0.7 * abs(x).sum()),
    "weighted l1": (jcp.L1(WEIGHTS), lambda x: (WEIGHTS * abs(x)).sum()),
    "elastic net": (jcp.ElasticNet(0.4, 3), lambda x: 0.4 * abs(x).sum() + 1.5 * (x**2).sum()),
    "whole": (jcp.GroupL2(1.5), lambda x: 1.5 * np.linalg.norm(x)),
    "rows": (jcp.GroupL2(1.5, axis=1), lambda x: 1.5 * np.linalg.norm(x, axis=1).sum()),
    "columns": (
        jcp.GroupL2(GROUP_WEIGHTS[:3], axis=0),
        lambda x: GROUP_WEIGHTS[:3] @ np.linalg.norm(x, axis=0),
    ),
    "indexed": (
        jcp.GroupL2(GROUP_WEIGHTS, groups=GROUPS),
        lambda x: GROUP_WEIGHTS @ group_norms(x),
    ),
    "sparse group": (
        jcp.SparseGroupL2(0.3, 0.8, groups=GROUPS),
        lambda x: 0.3 * abs(x).sum() + 0.8 * group_norms(x).sum(),
    ),
    "variation": (
        jcp.TotalVariation(WEIGHTS[1:], axis=0),
        lambda x: (WEIGHTS[1:] * abs(np.diff(x, axis=0))).sum(),
    ),
    "fused": (
        jcp.TotalVariation(0.4, axis=1) + jcp.ElasticNet(0.2, 1),
        lambda x: 0.4 * abs(np.diff(x)).sum() + 0.2 * abs(x).sum() + (x**2).sum() / 2,
    ),
    "sum of norms": (
        jcp.L1(0.1) + jcp.GroupL2(0.8, groups=GROUPS) + jcp.L1(0.2),
        lambda x: 0.3 * abs(x).sum() + 0.8 * group_norms(x).sum(),
    ),
    "nuclear": (jcp.Nuclear(1.4), lambda x: 1.4 * np.linalg.norm(x, "nuc")),
}
each = pytest.mark.parametrize(("regularizer", "formula"), FORMULAS.values(), ids=FORMULAS)


@each
def test_value(regularizer, formula):
    x = np.random.default_rng(0).standard_normal(SHAPE)
    assert_close(regularizer.value(jnp.asarray(x)), formula(x), 1e-12)


@each
def test_prox_minimises_its_definition(regularizer, formula):
    """The prox z is the one point at which (v − z)/t is a subgradient of r."""
    rng, prox = np.random.default_rng(1), jax.jit(lambda v, t: regularizer.prox(v, t))
    for step in (0.1, 1.0, 4.0):
        v = rng.standard_normal(SHAPE)
        z = np.asarray(prox(v, step))
        moves = [z, -z, v - z, *np.eye(12).reshape(-1, *SHAPE), *rng.standard_normal((40, *SHAPE))]
        for move in (length * m for m in moves for length in (1, 1e-4, -1e-4)):
            assert formula(z + move) >= formula(z) + np.vdot(v - z, move) / step - 1e-12


@each
def test_prox_derivative(regularizer, formula):
    prox = jax.jit(lambda pair: regularizer.prox(*pair))
    at = random_like(np.zeros(SHAPE), 2), jnp.asarray(0.9)
    direction = random_like(at, 3)
    assert_close(jax.jvp(prox, (at,), (direction,))[1], central_difference(prox, at, direction))


@each
def test_prox_has_a_finite_derivative_at_ties(regularizer, formula):
    slope = jax.jit(jax.jacrev(lambda v: regularizer.prox(v, 0.5)))
    for v in (jnp.zeros(SHAPE), 2 * jnp.eye(*SHAPE)):
        assert np.isfinite(slope(v)).all()


def test_weights_as_a_pytree_prefix():
    x = {"free": jnp.array([3.0, -1.0]), "held": (jnp.array([2.0]), jnp.array(-0.25))}
    regularizer = jcp.L1({"free": 0.0, "held": 0.5})
    assert_close(regularizer.value(x), 1.125)
    assert_close(regularizer.prox(x, 1.0), [3, -1, 1.5, 0])


@pytest.mark.parametrize("kind", [jcp.L1, jcp.GroupL2, jcp.Nuclear])
def test_infinite_weight_holds_at_zero(kind):
    z = kind(np.inf).prox(jnp.ones(SHAPE), 1.0)
    assert not z.any()
    assert kind(np.inf).value(z) == 0
