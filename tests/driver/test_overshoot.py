"""Where rounding hides the change in f, a step that ends higher must not begin a cycle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_lasso_written_as_a_function_converges_on_correlated_columns(dtype):
    """Without a Hessian matrix, the Newton step is cut off at zero, which may make it an ascent."""
    samples, size, weight = 600, 250, 2e-3

    @jax.jit
    def fit(A, b):
        fn = lambda x: jnp.mean((A @ x - b) ** 2) / 2
        return jcp.minimize(fn, jnp.zeros(size), regularizer=jcp.L1(weight), max_steps=500).x

    for rng in map(np.random.default_rng, range(8)):
        A = rng.normal(size=(samples, size)) + rng.normal(size=(samples, 1))
        planted = 0.05 * rng.normal(size=size) * (rng.uniform(size=size) < 0.8)
        subgradient = np.where(planted == 0, rng.uniform(-1, 1, size), np.sign(planted))
        residual = np.linalg.lstsq(A.T, samples * weight * subgradient)[0]
        x = fit(A.astype(dtype), (A @ planted + residual).astype(dtype))
        np.testing.assert_allclose(x, planted, atol=1e-4)
