"""The sparse LDLᵀ, against NumPy's dense solves and eigenvalues."""

import jax
import numpy as np
import pytest
from scipy import sparse

from jaxcprox.linalg.sparse.ldl import LDL, factorisation
from jaxcprox.transforms.lowering import lowering_for


def grid(side):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return sparse.kronsum(line, line) + sparse.kron(line, line)


GRAPHS = {
    "diagonal": lambda: sparse.coo_array((5, 5)),
    "random": lambda: sparse.random_array((150, 150), density=0.01, rng=np.random.default_rng(0)),
    "dense": lambda: np.ones((101, 101)),
    "grid": lambda: grid(30),
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_solutions_and_inertia_of_a_batch(name, platform, monkeypatch):
    monkeypatch.setattr(factorisation, "_STAGE_COST", 1e3)
    graph, rng = sparse.coo_array(GRAPHS[name]()), np.random.default_rng(1)
    size = graph.shape[0]
    rows, columns = (np.append(ends, np.arange(size)) for ends in graph.coords)
    tables = LDL.of(rows, columns, size)
    with lowering_for(platform):
        assert len(tables.tables.stages) >= {"dense": 1, "grid": 3}.get(name, 0)

    entries, rhs = rng.uniform(-1, 1, (2, rows.size)), rng.normal(size=(2, size))
    entries[:, -size:] = rng.choice([-1, 1], (2, size)) * (1 + 2 * np.sqrt(rows.size / size) * 3)

    def solve(entries, rhs):
        with lowering_for(platform):
            factors = tables.factorise(entries)
            return tables.solve(factors, rhs), factors.pivots

    for values, b, u, pivots in zip(
        entries, rhs, *jax.jit(jax.vmap(solve))(entries, rhs), strict=True
    ):
        half = sparse.coo_array((values, (rows, columns))).toarray()
        matrix = half + half.T - np.diag(half.diagonal())
        np.testing.assert_allclose(u, np.linalg.solve(matrix, b), atol=1e-13)
        assert np.sum(np.asarray(pivots) > 0) == np.sum(np.linalg.eigvalsh(matrix) > 0)


@pytest.mark.cpu
def test_each_serial_loop_is_one_kernel():
    """Otherwise every update would cost several calls, and a solve would be 100 times slower."""
    rows, columns = sparse.coo_array(grid(7)).coords
    tables = LDL.of(rows, columns, 49)
    solve = lambda entries, rhs: tables.solve(tables.factorise(entries), rhs)
    with lowering_for("cpu"):
        text = jax.jit(solve).lower(np.ones(rows.size), np.ones(49)).compile().as_text()
    assert text.count(" while(") == text.count("xla_cpu_small_call") == 4


@pytest.mark.parametrize("limit", ["MOST_ENTRIES", "MOST_UPDATES"])
def test_a_factor_beyond_a_limit_is_refused(limit, monkeypatch):
    monkeypatch.setattr(factorisation, limit, 1000)
    assert LDL.of(*sparse.coo_array(grid(20)).coords, 400) is None
