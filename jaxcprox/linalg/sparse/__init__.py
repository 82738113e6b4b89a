"""Sparse data matrices, and sparse KKT matrices.

`matrix.py` implements the `Operator` interface as the public `SparseMatrix`. `layout.py` stores
the entries, `product.py` makes the product a JAX primitive, and `columns.py` multiplies by a
subset of the columns.

`pattern.py` prepares a KKT matrix: `colouring.py` finds its entries, which `jacobian.py` holds, and
`ldl/` factorises it. On a CPU, both use the loops of `serial.py`.
"""
