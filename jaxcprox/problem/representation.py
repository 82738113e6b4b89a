"""Choices from shapes: whether the Jacobian is a matrix, and whether a batch is a loop."""

import math

_FEW_ROWS = 32
"""So few rows take no more memory than the matrix-free path's own probes."""
_ENTRIES, _SPECTRAL_ENTRIES = 2**25, 2**17
"""The limit on mn for choosing the dense path. It and the limits below are empirical."""
_WORK = {True: 2**30, False: 2**34}
"""The limit on m²(n + m), with and without nonlinear rows. Polyhedra are often degenerate, which
only a factorisation handles well."""
_MOST_ENTRIES = 2**27
"""The limit on m(n + m) when the user asks for the dense path."""
_SMALL_BATCH, _LOOPED_QP_SIZE = 8, 40
"""The limits of `largest_looped_batch`, from timings on a CPU."""


def is_matrix_free(
    m: int, n: int, *, nonlinear: bool, spectral: bool = False, requested: bool | None
) -> bool:
    """The choice for m rows and n variables. `requested` is the user's `matrix_free`.

    With a `spectral` prox, to form the Gram matrix would take four matrix products for each row.
    """
    if m == 0:
        return False
    if requested is None:
        entries = _SPECTRAL_ENTRIES if spectral else _ENTRIES
        return m > _FEW_ROWS and (m * n > entries or m * m * (n + m) > _WORK[nonlinear])
    if not requested and m > _FEW_ROWS and m * (n + m) > _MOST_ENTRIES:
        raise ValueError(
            f"`matrix_free` is False, but with {m:,} constraint rows and {n:,} variables the dense "
            f"Jacobian and its Gram matrix have {m * (n + m):,} entries, and the limit is "
            f"{_MOST_ENTRIES:,}. Pass `matrix_free=None` or True."
        )
    return requested


def largest_looped_batch(size: int, *, dense_qp: bool, linear_model: bool, sparse: bool) -> float:
    """Up to which size a CPU solves a batch's members one after another.

    Such a program is smaller, no member waits for the slowest, and its matrices stay in the cache.
    But the members share no passes over data, and tiny ones are not vectorised. `size` is n + m.
    A `sparse` factorisation is a serial loop, which no batch could share.
    """
    if linear_model and not dense_qp and not sparse:
        return 0
    return math.inf if sparse or (dense_qp and size >= _LOOPED_QP_SIZE) else _SMALL_BATCH
