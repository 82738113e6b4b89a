"""The pattern of a KKT matrix [[H, Jᵀ], [J, 0]], with all that is prepared from it."""

import dataclasses

import numpy as np
from scipy import sparse

from .colouring import Colouring, shape_of
from .ldl import LDL


@dataclasses.dataclass(frozen=True, eq=False)
class KKTPattern:
    """The matrix lists the entries of H's lower triangle, then those of J, and then a diagonal."""

    jacobian: Colouring
    hessian: Colouring
    rows: np.ndarray
    columns: np.ndarray
    ldl: LDL

    @classmethod
    def of(cls, jacobian: sparse.csr_array, hessian: sparse.csr_array) -> "KKTPattern | None":
        """None if the factor would be too large."""
        (m, n), symmetric = shape_of(jacobian), sparse.csr_array(hessian + hessian.T)
        colours = Colouring.of(jacobian), Colouring.of_symmetric(symmetric)
        rows = np.concatenate([colours[1].rows, n + colours[0].rows, np.arange(n + m)])
        columns = np.concatenate([colours[1].columns, colours[0].columns, np.arange(n + m)])
        ldl = LDL.of(rows, columns, n + m)
        return (
            None
            if ldl is None
            else cls(*colours, rows.astype(np.int32), columns.astype(np.int32), ldl)
        )
