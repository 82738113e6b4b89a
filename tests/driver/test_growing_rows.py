"""In the row w = a·b·u, the factors a and b grow until u is lost in the rounding of its start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp

DECADES = {"float32": (3, 6), "float64": (5, 11)}


def errors_of_successes(dtype, count, blocks, **options):
    """The worst relative error in w, a and b for each solve that converges.

    u is w / (a·b), so its cost moves the others from their targets by less than 1e-5.
    """

    @jax.jit
    def solve(targets, x0):
        of_factors = lambda v: jnp.sum((v[2:] / targets[1:] - 1) ** 2)
        fn = lambda v: jnp.sum(v[0] + (v[1] - targets[0]) ** 2) + of_factors(v)
        row = lambda v: v[1] - v[2] * v[3] * v[0]
        return jcp.minimize(
            fn, x0, equality=row, bounds=(0, np.inf), max_steps=300, throw=False, **options
        )

    errors = []
    for rng in map(np.random.default_rng, range(count)):
        factors = 10 ** rng.uniform(*DECADES[np.dtype(dtype).name], (2, blocks))
        targets = np.vstack([rng.uniform(1.5, 5, blocks), factors]).astype(dtype)
        sol = solve(targets, (10 ** rng.uniform(-1, 1, (4, blocks))).astype(dtype))
        if sol.success:
            errors.append(np.abs(sol.x[1:] / targets - 1).max())
    return np.array(errors)


@pytest.mark.parametrize(
    ("dtype", "blocks", "options"),
    [
        (np.float32, 10, {}),
        (np.float64, 1, {}),
        pytest.param(np.float32, 1, {"matrix_free": True}, marks=pytest.mark.slow),
    ],
    ids=["float32", "float64", "matrix-free"],
    indirect=["dtype"],
)
def test_a_row_that_is_not_met_holds_no_entry_away_from_its_minimiser(dtype, blocks, options):
    errors = errors_of_successes(dtype, 60, blocks, **options)
    assert errors.size >= 40
    assert errors.max() <= (2e-3 if dtype == np.float32 else 1e-4)
