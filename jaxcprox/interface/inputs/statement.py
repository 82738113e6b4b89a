"""The problem as the user states it, and the translation to and from the standard form."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...linalg.krylov.jacobian import Products
from ...linalg.operator import DenseMatrix, LinearOperator, Operator
from ...linalg.sparse.pattern import KKTPattern
from ...linalg.vectors import Rows, Scalar, Vector
from ...losses import Loss
from ...problem.flat_regularizer import FlatRegularizer
from ...problem.layout import Layout, flatten
from ...problem.linear import Linear
from ...problem.model import LinearModel
from ...problem.representation import is_matrix_free
from ...problem.standard_form import Problem
from ...problem.structure import analysed
from ...regularizers import PositiveSemidefinite, Regularizer
from ...solution import Multipliers
from ...transforms.jaxprs import Converted
from ...transforms.precision import Precision
from ...transforms.reverse_only import with_forward_mode
from ...transforms.trees import frozen
from ...transforms.trigonometry import with_shared_sines
from .variables import Variables, flat_bounds

_NOT_A_COMPARISON = {
    "fn": "Return the number to minimise.",
    "equality": "Return the difference that should be 0: write x - 0.5 for x == 0.5.",
    "inequality": "Return the difference that should be at most 0: write x - 0.5 for x <= 0.5.",
}


class Statement(NamedTuple):
    fn: Callable[..., Any]
    variables: Variables
    args: tuple[Any, ...]
    regularizer: PyTree[Regularizer | None]
    equality: Callable[..., PyTree] | None
    inequality: Callable[..., PyTree] | None
    linear: Linear | None
    bounds: tuple[PyTree, PyTree] | None
    matrix_free: bool | None = None
    preconditioner: Callable[..., Any] | None = None
    pattern: KKTPattern | None = None
    sparse: bool = False
    """Whether the solver uses the `pattern`. Otherwise only the derivative does."""
    num_own: int | None = None
    """If the regularizer was split, how many variables are the user's."""
    working_dtype: Any = None


def check_types(statement: Statement) -> None:
    if not callable(statement.fn):
        raise TypeError(f"`fn` is a {type(statement.fn).__name__}. Pass a function fn(x, *args).")
    for name, meaning in (("equality", "== 0"), ("inequality", "<= 0")):
        function = getattr(statement, name)
        if function is not None and not callable(function):
            raise TypeError(
                f"`{name}` is a {type(function).__name__}. Pass one function {name}(x, *args) that "
                f"returns an array or a pytree of values, wanted {meaning}. SciPy's dictionaries "
                "are not read, and its 'ineq' functions have the opposite sign."
            )
    if statement.linear is not None and not isinstance(statement.linear, Linear):
        raise TypeError(
            f"`linear` is a {type(statement.linear).__name__}. Pass Linear(A, lower, upper); "
            "stack several into one."
        )
    if not isinstance(statement.matrix_free, bool | None):
        raise TypeError(
            f"`matrix_free` is {statement.matrix_free!r}. Pass True, False, or None to choose "
            "from the shapes."
        )
    if statement.preconditioner is not None and not callable(statement.preconditioner):
        raise TypeError(
            f"`preconditioner` is a {type(statement.preconditioner).__name__}. Pass a function "
            "preconditioner(v, x, weights, shift, *args), or None."
        )
    if statement.preconditioner is not None and statement.matrix_free is False:
        raise ValueError(
            "`preconditioner` serves the matrix-free path, but `matrix_free` is False."
        )


class FlatFunctions:
    """The user's functions, on one flat vector."""

    def __init__(self, statement: Statement):
        self.statement, variables = statement, statement.variables
        self.dtype, self.layout = variables.dtype, Layout.of(variables.arrays)

    def user_x(self, x: Vector) -> PyTree:
        variables = self.statement.variables
        return variables.complete(variables.cast(self.layout.unflatten(x)))

    def _call(self, name: str, x: Vector) -> PyTree:
        function = getattr(self.statement, name)
        result = None if function is None else function(self.user_x(x), *self.statement.args)
        if any(map(jnp.iscomplexobj, jax.tree.leaves(result))):
            raise TypeError(f"`{name}` returned complex values. Return real ones.")
        values = filter(eqx.is_array_like, jax.tree.leaves(result))
        if any(jnp.result_type(value).kind == "b" for value in values):
            raise TypeError(f"`{name}` returned booleans. {_NOT_A_COMPARISON[name]}")
        return result

    def objective(self, x: Vector) -> Scalar:
        value = self._call("fn", x)
        if not eqx.is_array_like(value) or jnp.size(value) != 1:
            found = (
                f"shape {jnp.shape(value)}" if eqx.is_array(value) else f"a {type(value).__name__}"
            )
            raise ValueError(
                f"`fn` returned {found}. Return one scalar, such as a sum or a mean, or pass "
                "`has_aux=True` and return (value, aux)."
            )
        return jnp.asarray(value).reshape(()).astype(self.dtype)

    def nonlinear(self, x: Vector) -> Array:
        rows = self._call("equality", x), self._call("inequality", x)
        self.rows, self.num_equalities = Layout.of(rows), Layout.of(rows[0]).size
        return flatten(rows, self.dtype)

    def linear(self, x: Vector) -> tuple[Operator, Rows, Rows]:
        linear, n = self.statement.linear, self.layout.size
        if linear is None:
            return DenseMatrix(jnp.zeros((0, n), self.dtype)), x[:0], x[:0]
        return linear.prepared(x)


class Translation(FlatFunctions):
    """A statement in standard form. The user's functions are traced here, once each."""

    def __init__(self, statement: Statement):
        super().__init__(statement)
        variables = statement.variables
        self.x0 = flatten(variables.arrays, self.dtype)
        # Closure conversion also turns captured values into arguments, which can be differentiated.
        objective, objective_structure = analysed(Converted(lambda x: self.objective(x), self.x0))
        nonlinear, row_structure = analysed(Converted(lambda x: self.nonlinear(x), self.x0))
        if statement.sparse:
            objective, nonlinear = (
                function.with_jaxpr(with_shared_sines(function.jaxpr))
                for function in (objective, nonlinear)
            )
        matrix, low, high = self.linear(self.x0)
        lower, upper = flat_bounds(statement.bounds, variables.arrays, self.dtype)
        flat_regularizer = FlatRegularizer.of(statement.regularizer, variables.arrays)
        if flat_regularizer.folded:
            objective_structure = objective_structure.beyond_quadratic()
        bounded = statement.bounds is not None
        as_rows = np.flatnonzero((flat_regularizer.coupled & bounded)[: statement.num_own])
        zeros = jnp.zeros(self.rows.size, self.dtype)
        is_equality = jnp.arange(zeros.size) < self.num_equalities
        self.num_linear = low.size
        row_upper = jnp.concatenate([zeros, high, upper[as_rows]])
        products = self._products(row_upper, flat_regularizer)
        model = self._model()
        self.problem = Problem(
            function=model or with_forward_mode(objective, self.x0),
            nonlinear=with_forward_mode(nonlinear, self.x0),
            matrix=DenseMatrix(matrix.dense(self.x0)) if products is None else matrix,
            regularizer=flat_regularizer,
            lower=lower,
            upper=upper,
            row_lower=jnp.concatenate(
                [jnp.where(is_equality, zeros, -jnp.inf), low, lower[as_rows]]
            ),
            row_upper=row_upper,
            bounded=bounded,
            num_nonlinear=self.rows.size,
            num_inequalities=self.rows.size - self.num_equalities,
            objective_structure=objective_structure,
            row_structure=row_structure,
            model=frozen(model),
            products=products,
            pattern=statement.pattern,
            sparse=statement.sparse,
            num_own=statement.num_own,
            data_epsilon=float(jnp.finfo(variables.coarsest).eps),
        )
        self.precision = Precision.of(
            variables.coarsest, statement.working_dtype, (objective, nonlinear, matrix)
        )

    def _products(self, like: Rows, r: FlatRegularizer) -> Products | None:
        x, supplied = self.x0, self.statement.preconditioner
        if self.statement.sparse:
            return Products.of(x, None)
        requested = self.statement.matrix_free if supplied is None else True
        kind = {
            "nonlinear": self.rows.size > 0,
            "spectral": r.entries_of(PositiveSemidefinite).any(),
        }
        if not is_matrix_free(like.size, x.size, **kind, requested=requested):
            return None
        if supplied is None:
            return Products.of(x, None)

        def precondition(v: Rows, x: Vector, weights: Vector, shift: Rows) -> Rows:
            shaped = self.user_x(x), self.layout.unflatten(weights)
            result = supplied(v, *shaped, shift, *self.statement.args)
            if not eqx.is_array(result) or result.shape != v.shape:
                raise ValueError(
                    f"`preconditioner` returned {jax.tree.map(jnp.shape, result)} for a vector of "
                    f"shape {v.shape}. Return one vector with an entry for each constraint row."
                )
            return result.astype(v.dtype)

        return Products.of(x, frozen(Converted(precondition, like, x, x, like)))

    def _model(self) -> LinearModel | None:
        fn, variables = self.statement.fn, self.statement.variables
        plain = isinstance(fn, Loss) and type(fn).__call__ is Loss.__call__
        if not (isinstance(fn, Loss) and plain and eqx.is_array(variables.arrays)):
            return None
        x = self.layout.unflatten(self.x0)
        column = x[:, 0] if x.ndim == 2 else x
        A = fn.A.prepared(column)
        if isinstance(A, LinearOperator):
            matvec = with_forward_mode(analysed(A.matvec)[0], column)  # pyright: ignore
            A = dataclasses.replace(A, matvec=matvec)
        return LinearModel.of(eqx.tree_at(lambda loss: loss.A, fn, A), x)

    def user_multipliers(self, y: Rows, bounds: Vector) -> Multipliers:
        equality, inequality = self.rows.unflatten(y)
        linear = y[self.rows.size : self.rows.size + self.num_linear]
        linear = None if self.statement.linear is None else linear
        return Multipliers(equality, inequality, linear, self.layout.unflatten(bounds))

    def flat_multipliers(self, multipliers: Multipliers) -> Rows:
        bounds = flatten(multipliers.bounds, self.dtype)[self.problem.bound_rows]
        rows = (multipliers.equality, multipliers.inequality, multipliers.linear, bounds)
        return flatten(rows, self.dtype)
