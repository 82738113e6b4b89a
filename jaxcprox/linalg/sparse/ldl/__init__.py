"""A sparse LDLᵀ factorisation with a static pattern and no pivoting.

With the pattern fixed, a factorisation is a fixed list of updates

    W[i, j] −= W[i, k] · W[j, k] / W[k, k],

after which W is L·D with D on its diagonal. A solve is such a list too. The factorisation exists in
every order for a quasi-definite matrix (Vanderbei, 1995), and the signs of D give the inertia. It
is not backward stable, so the caller shifts the diagonal and refines.

`symbolic.py` finds an order and the pattern of L. `updates.py` applies the lists: one at a time on
a CPU, and elsewhere in the chunks of `schedule.py`. `fronts.py` factorises the dense part, and
`factorisation.py` chooses among all these.
"""

from .factorisation import LDL, LDLFactors

__all__ = ["LDL", "LDLFactors"]
