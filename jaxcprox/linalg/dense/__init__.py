"""Linear algebra on matrices that are held in full.

`jacobian.py` implements the `Jacobian` interface with a Cholesky factorisation. `matrices.py`
recovers a matrix, or a bound on its entries, from its products. `gram.py` forms CᵀWC.
"""
