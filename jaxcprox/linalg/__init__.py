"""Linear algebra. Nothing here knows about optimisation problems.

Solvers work with two interfaces, and three folders implement them:

| Interface | `dense/` | `krylov/` | `sparse/` |
|---|---|---|---|
| `jacobian.Jacobian`, for constraints | `DenseJacobian` | `MatrixFreeJacobian` | `SparseJacobian` |
| `operator.Operator`, for data | | | `SparseMatrix` |

The two short operators, `DenseMatrix` and `LinearOperator`, are in `operator.py` itself.
Solvers also call `krylov/cg.py` and
`dense/matrices.py` directly, for their Hessians.

`saddle/` solves KKT systems for the derivative and for InteriorPoint. `packing.py`, `vectors.py`
and `tolerances.py` hold what the other modules share.
"""
