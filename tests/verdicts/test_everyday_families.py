"""A seeded sample of the benchmarks' everyday families, judged entry by entry."""

import jax
import numpy as np
import pytest

from benchmarks.problems.everyday import FAMILIES
from benchmarks.problems.everyday.family import ALLOWED
from benchmarks.suites.derivatives.everyday import instances

NAMES = "trend, function", "raw Logistic, array", "multinomial", "L2Ball, uneven", "least circle"


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.parametrize("name", NAMES)
def test_each_instance_gets_its_true_answer(dtype, name):
    family = FAMILIES[name]
    solve = jax.jit(family.solve)
    for _, data in instances(name, "float32", 20):
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            sol, derivative = jax.device_get(solve(*data))
        assert sol.status == family.status
        errors = family.errors(*jax.tree.map(np.float64, (sol.x, derivative, *data)))
        assert errors[0] <= ALLOWED and errors[1] <= 10 * ALLOWED
