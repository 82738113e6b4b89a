"""The solvers, by the problems that they take."""

import pytest

import jaxcprox as jcp

_FOR_INEQUALITIES = [jcp.ProxNewton(), jcp.InteriorPoint(), jcp.DecompositionPG()]
_FOR_EQUALITIES = [*_FOR_INEQUALITIES, jcp.SQPPG(), jcp.ExactPenalty()]


def _each(solvers):
    return pytest.mark.parametrize("solver", solvers, ids=lambda solver: type(solver).__name__)


with_inequalities = _each(_FOR_INEQUALITIES)
with_group_norms = _each([s for s in _FOR_EQUALITIES if not isinstance(s, jcp.InteriorPoint)])
with_equalities = _each(_FOR_EQUALITIES)
with_linear_rows = _each([*_FOR_EQUALITIES, jcp.PASA()])
with_l1 = _each([*_FOR_EQUALITIES, jcp.TMAP()])
every_solver = _each([*_FOR_EQUALITIES, jcp.PASA(), jcp.TMAP()])
