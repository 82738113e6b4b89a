"""Find a statement's sparsity pattern, before its arrays become the traced inputs of a program.

The pattern depends on the values of index arrays, which only this stage can see. It is cached by
those values, and the program is cached by the pattern.
"""

import hashlib
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from scipy import sparse

from ...linalg.sparse.matrix import SparseMatrix
from ...linalg.sparse.pattern import KKTPattern
from ...linalg.vectors import Rows, Scalar, Vector
from ...problem.flat_regularizer import FlatRegularizer
from ...problem.layout import Layout
from ...problem.structure.known import known, value_of
from ...problem.structure.sparsity import MOST_PATTERNS, kkt_pattern
from ...solvers import InteriorPoint
from ...solvers.choice import may_suit_interior_point, suits_interior_point
from ...transforms.trees import concrete
from .functions import is_traced, num_outputs, static_key
from .request import Request
from .statement import FlatFunctions, Statement

_PATTERNS: dict[Hashable, KKTPattern | None] = {}


def _describe(leaf: Any) -> Hashable:
    """All that the pattern can depend on."""
    if not is_traced(leaf):
        return static_key(leaf)
    value, aval = value_of(known(leaf)), jax.typeof(leaf)
    digest = None if value is None else hashlib.blake2b(value.tobytes()).digest()
    return aval.shape, aval.dtype, digest


def _values(statement: Statement, x: Vector) -> tuple[Scalar, Rows]:
    functions = FlatFunctions(statement)
    rows = functions.nonlinear(x), functions.linear(x)[0].mv(x)
    return functions.objective(x), jnp.concatenate(rows)


def _cached_pattern(statement: Statement, x: Any, or_dense: bool) -> KKTPattern | None:
    functions = statement._replace(regularizer=None, bounds=None, preconditioner=None)
    leaves, structure = jax.tree.flatten(functions)
    key = structure, tuple(map(_describe, leaves)), or_dense
    if key in _PATTERNS:
        pattern = _PATTERNS.pop(key)
    else:
        data, static = eqx.partition(functions, is_traced)
        values = lambda data, x: _values(eqx.combine(data, static), x)
        pattern = kkt_pattern(values, data, x, or_dense=or_dense)
    _PATTERNS[key] = pattern
    if len(_PATTERNS) > MOST_PATTERNS:
        _PATTERNS.pop(next(iter(_PATTERNS)), None)
    return pattern


def _with_sparse_rows(statement: Statement) -> Statement:
    """`Linear` stores a small sparse matrix as an array. This makes it sparse again."""
    linear = statement.linear
    if linear is None or not linear.was_sparse or (matrix := concrete(linear.A)) is None:
        return statement
    A = SparseMatrix(sparse.coo_array(matrix))
    return statement._replace(linear=eqx.tree_at(lambda linear: linear.A, linear, A))


def with_pattern(statement: Statement, request: Request) -> Statement:
    """The statement, with its pattern if the solver or the derivative will use that."""
    variables, linear = statement.variables, statement.linear
    n, dtype = Layout.of(variables.arrays).size, jax.dtypes.canonicalize_dtype(variables.dtype)
    x = jax.ShapeDtypeStruct((n,), dtype)
    m = num_outputs(statement.equality) + num_outputs(statement.inequality)
    if linear is not None:
        m += linear.A.shape[0] or num_outputs(getattr(linear.A, "matvec", None))
    required = isinstance(request.solver, InteriorPoint) or request.smoothing is not None
    automatic = request.solver is None and statement.matrix_free is None
    automatic = automatic and may_suit_interior_point(n, m)
    if statement.matrix_free or statement.preconditioner is not None:
        return statement
    if not (required or automatic):
        return statement
    if not FlatRegularizer.of(statement.regularizer, variables.arrays).elastic:
        return statement
    sparse_statement = _with_sparse_rows(statement)
    pattern = _cached_pattern(sparse_statement, x, required)
    chosen = automatic and pattern is not None and suits_interior_point(pattern)
    if pattern is None or not (required or chosen):
        return statement
    factorised = chosen or isinstance(request.solver, InteriorPoint)
    return sparse_statement._replace(pattern=pattern, sparse=factorised)
