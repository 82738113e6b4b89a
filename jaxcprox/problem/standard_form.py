"""The problem as solvers see it: flat vectors, in the user's own units."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..linalg.dense.jacobian import DenseJacobian
from ..linalg.dense.matrices import columns, footprint
from ..linalg.dense.schur import Elimination
from ..linalg.jacobian import Jacobian
from ..linalg.krylov.jacobian import MatrixFreeJacobian, Products
from ..linalg.operator import Operator
from ..linalg.saddle.shifted import KKTMatrix, KrylovKKT, SparseKKT
from ..linalg.sparse.jacobian import SparseJacobian
from ..linalg.sparse.pattern import KKTPattern
from ..linalg.tolerances import epsilon, roundoff
from ..linalg.vectors import Rows, Scalar, Vector, clip, total
from ..transforms.jaxprs import Converted
from ..transforms.precision import widened
from ..transforms.trees import frozen
from .flat_regularizer import FlatRegularizer
from .model import Fit, LinearModel
from .representation import largest_looped_batch
from .structure import Structure

HessianForm = Literal["diagonal", "dense"]


class Problem(eqx.Module):
    """minimise f(x) + r(x)  subject to  row_lower ≤ c(x) ≤ row_upper,  lower ≤ x ≤ upper.

    The rows of c are the nonlinear constraints, then `matrix` @ x, then x[`bound_rows`].
    """

    function: Callable[[Vector], Scalar]
    """The user's f."""
    nonlinear: Callable[[Vector], Array]
    matrix: Operator
    regularizer: FlatRegularizer
    lower: Vector
    upper: Vector
    row_lower: Rows
    row_upper: Rows
    bounded: bool = eqx.field(static=True)
    """Whether the user gave bounds at all."""
    num_nonlinear: int = eqx.field(static=True)
    num_inequalities: int = eqx.field(static=True)
    """How many of the nonlinear rows are inequalities."""
    objective_structure: Structure = eqx.field(static=True)
    row_structure: Structure = eqx.field(static=True)
    """Of `nonlinear`, whose name says only that the user gave it as a function."""
    model: LinearModel | None = None
    """f again, if it is the loss of a linear model."""
    products: Products | None = None
    """None if the Jacobian is held as a matrix."""
    constant_jacobian: Float[Array, "k n"] | None = None
    """That of `nonlinear`, if it is held as a matrix and those rows turn out to be affine."""
    constant_hessian: Float[Array, "n n"] | Vector | None = None
    """That of f, or its diagonal, if the problem is solved as a QP."""
    elimination: Elimination | None = None
    """For a dense QP, the factors with no variable held, which the steps and the derivative share.
    They are NaN unless the Hessian is positive definite."""
    pattern: KKTPattern | None = eqx.field(default=None, static=True)
    """That of the KKT matrix, if it is to be factorised."""
    sparse: bool = eqx.field(default=False, static=True)
    """Whether `jacobian` and the exact derivative use that pattern."""
    num_own: int | None = eqx.field(default=None, static=True)
    """If the regularizer was split, how many variables are the user's. The new ones follow."""
    data_epsilon: float = eqx.field(default=0.0, static=True)
    """The precision of the user's data, which may be coarser than the working precision."""

    def objective(self, x: Vector) -> Scalar:
        """f, with the concave part of a nonconvex penalty."""
        folds = self.regularizer.folds(x)
        return self.function(x) + total(folds.concave(x)) if folds else self.function(x)

    @property
    def bound_rows(self) -> Int[np.ndarray, " k"]:
        """The variables whose bounds are also rows of c: those in which r is not separable.

        Clipping a prox to the bounds is exact only for a separable r.
        """
        return np.flatnonzero((self.regularizer.coupled & self.bounded)[: self.num_own])

    @property
    def num_rows(self) -> int:
        return self.row_lower.size

    @property
    def num_equalities(self) -> int:
        """The rows of `equality`, which come first."""
        return self.num_nonlinear - self.num_inequalities

    @property
    def limits(self) -> Float[Array, "2 n"]:
        """The lower bounds on x, and the upper ones."""
        return jnp.stack([self.lower, self.upper])

    @property
    def matrix_free(self) -> bool:
        return self.products is not None

    @property
    def curved(self) -> bool:
        """Whether some row is not affine."""
        return not self.row_structure.affine

    @property
    def polynomial(self) -> bool:
        """Whether f and the rows are at most quadratic, so that no derivative is ever infinite."""
        return self.objective_structure.quadratic and self.row_structure.quadratic

    @property
    def may_be_singular(self) -> bool:
        """Whether the gradient may be infinite on some bound."""
        return self.bounded and not self.polynomial

    @property
    def hessian_epsilon(self) -> float:
        """The precision of P, for a QP that is written as xᵀPx, and otherwise zero.

        Rounding gives a singular P eigenvalues of either sign. A sum of squares has none of that.
        """
        structure = self.objective_structure
        expanded = structure.quadratic and not (structure.factored or structure.separable)
        return self.data_epsilon if expanded and not self.curved else 0.0

    @property
    def convex(self) -> bool:
        """Whether the structure shows that the problem is convex."""
        of_f = self.model is not None or self.objective_structure.affine
        return of_f and not (self.curved or self.regularizer.folded)

    @property
    def convex_model(self) -> bool:
        """Whether f is the loss of a linear model, and the whole problem is known to be convex."""
        return self.model is not None and self.regularizer.convex and not self.curved

    def cpu_width(self, members: int) -> int:
        """How many of a batch's members a CPU solves at once: one, or all."""
        dense_qp = self.constant_hessian is not None and self.constant_hessian.ndim == 2
        size, linear_model = self.lower.size + self.num_rows, self.model is not None
        largest = largest_looped_batch(
            size, dense_qp=dense_qp, linear_model=linear_model, sparse=self.sparse
        )
        return 1 if members <= largest else members

    def exercise(self) -> None:
        """Call each of the user's functions once, for the `like` of a `lowered_call`."""
        x, r = jnp.zeros_like(self.lower), self.regularizer
        self.gradient(x)
        self.constraints(x)
        r.value(r.prox(x, x))
        r.is_valid()

    def widened(self) -> "Problem":
        """The problem in the working precision."""
        is_data = lambda node: isinstance(node, Operator | LinearModel)
        own = lambda node: node.widened() if is_data(node) else widened(node)
        return jax.tree.map(own, self, is_leaf=lambda v: is_data(v) or isinstance(v, Converted))

    def prepared(self) -> "Problem":
        """`widened`, with what every solver computes once."""
        problem = self.widened()
        model = problem.model and frozen(problem.model).measured()
        return dataclasses.replace(problem, model=model)._with_constant_jacobian()

    def _with_constant_jacobian(self) -> "Problem":
        """The problem with the Jacobian of its affine rows computed once, if it is a matrix."""
        if self.curved or self.matrix_free or not self.num_nonlinear:
            return self
        zero = jnp.zeros(self.lower.shape, self.lower.dtype)
        return dataclasses.replace(self, constant_jacobian=frozen(self)._differentiated(zero))

    def with_constant_hessian(self, form: HessianForm) -> "Problem":
        """The problem with the Hessian of its quadratic objective computed once."""
        zero = jnp.zeros(self.lower.shape, self.lower.dtype)
        product = jax.linearize(jax.grad(frozen(self.function)), zero)[1]
        if form == "diagonal":
            return dataclasses.replace(self, constant_hessian=product(zero + 1))
        hessian = columns(product, zero, footprint(product, zero))
        matrix, free = frozen(self).dense_jacobian(zero), jnp.ones(zero.shape, bool)
        elimination = Elimination.of(hessian, matrix, free, 0)
        return dataclasses.replace(self, constant_hessian=hessian, elimination=elimination)

    def _differentiated(self, x: Vector) -> Float[Array, "k n"]:
        differentiate = jax.jacrev if self.num_nonlinear < x.size else jax.jacfwd
        return differentiate(self.nonlinear)(x)

    def constraints(self, x: Vector) -> Rows:
        return jnp.concatenate([self.nonlinear(x), self.linear_rows(x)])

    def linear_rows(self, x: Vector) -> Array:
        return jnp.concatenate([self.matrix.mv(x), x[self.bound_rows]])

    def violation(self, c: Rows) -> Rows:
        """How far each row lies above its upper limit (+) or below its lower one (−)."""
        return c - clip(c, self.row_lower, self.row_upper)

    def clip_to_bounds(self, x: Vector) -> Vector:
        """The nearest point within the bounds."""
        return clip(x, self.lower, self.upper) if self.bounded else x

    def snap(self, x: Vector, y: Rows, within: Vector) -> Vector:
        """Put x exactly on each bound row that has a multiplier and is at most `within` away."""
        rows = self.bound_rows
        if not rows.size:
            return x
        y = jnp.zeros_like(x).at[rows].set(y[-rows.size :])
        limit = jnp.where(y > 0, self.upper, self.lower)
        return jnp.where((y != 0) & (jnp.abs(x - limit) <= within), limit, x)

    def with_row_limits(self, lower: Rows, upper: Rows) -> "Problem":
        return dataclasses.replace(self, row_lower=lower, row_upper=upper)

    def with_bounds(self, lower: Vector, upper: Vector) -> "Problem":
        return dataclasses.replace(self, lower=lower, upper=upper, bounded=True)

    def unbounded(self) -> "Problem":
        return dataclasses.replace(self, bounded=False)

    def prox(self, v: Vector, step: Vector) -> Vector:
        """The prox of r plus those bounds that are not rows."""
        return self.clip_separable(self.regularizer.prox(v, step))

    def prox_jacobian(self, v: Vector, step: Vector) -> Callable[[Vector], Vector]:
        """Products with the Jacobian of `prox` at v."""
        jvp = jax.linearize(lambda v: self.prox(v, step), v)[1]
        if not self.regularizer.separable:
            return jvp
        # The Jacobian is diagonal, and a product with that is much cheaper than the JVP.
        diagonal = jvp(jnp.ones_like(v))
        return lambda u: diagonal * u

    def clip_separable(self, z: Vector) -> Vector:
        """`clip_to_bounds`, for the bounds that are not rows."""
        if self.regularizer.separable:
            return self.clip_to_bounds(z)
        return jnp.where(self.regularizer.coupled, z, self.clip_to_bounds(z))

    def gradient(self, x: Vector) -> tuple[Scalar, Vector]:
        return jax.value_and_grad(self.objective)(x)

    def jacobian(self, x: Vector) -> Jacobian:
        if self.products is None:
            return DenseJacobian(self.dense_jacobian(x))
        products = MatrixFreeJacobian.of(self.constraints, x, self.products)
        if self.pattern is None or not self.sparse:
            return products
        entries = self.pattern.jacobian.entries(products.mv, x)
        return SparseJacobian(
            x, products.forward, products.backward, self.products, entries, self.pattern
        )

    def kkt_matrix(
        self, jacobian: Jacobian, hessian: Callable[[Vector], Vector], size: Vector
    ) -> KKTMatrix:
        """`size` is the typical magnitude of each variable."""
        if (pattern := self.pattern) is None:
            return KrylovKKT(jax.tree_util.Partial(hessian), jacobian, size)
        known = isinstance(jacobian, SparseJacobian)
        entries = jacobian.entries if known else pattern.jacobian.entries(jacobian.mv, size)
        return SparseKKT(pattern.hessian.entries(hessian, size), entries, pattern)

    def dense_jacobian(self, x: Vector) -> Float[Array, "m n"]:
        parts, known = [self.matrix.dense(x)], self.constant_jacobian
        if self.num_nonlinear:
            parts.insert(0, self._differentiated(x) if known is None else known)
        if self.bound_rows.size:
            parts.append(jax.nn.one_hot(self.bound_rows, x.size, dtype=x.dtype))
        return jnp.concatenate([part for part in parts if part.size] or parts)

    def hessian(
        self, x: Vector, y: Rows, objective_weight: Scalar, fallback: Vector | None = None
    ) -> Callable[[Vector], Vector]:
        """Products with the Hessian of objective_weight·f + yᵀc.

        Where an entry of a product is not finite, the diagonal `fallback` stands in. Autodiff
        overflows long before the curvature does: for x·log x in float32, below x = 1e-19.
        """

        def lagrangian(x: Vector) -> Scalar:
            value = objective_weight * self.objective(x)
            if not self.curved:
                return value
            return value + jnp.sum(y[: self.num_nonlinear] * self.nonlinear(x))

        product = jax.linearize(jax.grad(lagrangian), x)[1]
        if fallback is None or self.polynomial:
            return product
        return lambda v: jnp.where(jnp.isfinite(image := product(v)), image, fallback * v)


class Point(NamedTuple):
    """A point with its values, first derivatives and local scales.

    `scales.py` defines the unit, size and resolution of an entry.
    """

    x: Vector
    objective: Scalar
    """f + r."""
    gradient: Vector
    constraints: Rows
    jacobian: Jacobian
    fit: Fit | None
    """The state of `Problem.model` at x, if it supplied the gradient."""

    origin: Vector
    """Where the solve began."""
    travel: Vector
    """The farthest that each entry has been from there."""
    size: Vector
    """max(|x|, unit), raised to its maximum among the entries that r couples."""
    resolution: Vector
    """The error that is tolerated in each entry of x."""
    vanished: Bool[Array, " n"]
    """The entries that are zero, or negligible beside the size that they once had."""
    gradient_terms: Vector
    """|∇f| + |∂r|: the size of the objective's terms in each entry of the gradient."""
    curvature: Vector
    """How much each entry of the Lagrangian's gradient changes when x moves by `size`."""
    gradient_error: Vector
    """How much it changes when x moves by `resolution`, and its own rounding error."""

    row_scale: Rows
    """How much each row changes when x moves by `size`."""
    row_curvature: Rows
    """The second-order part of that change."""
    row_terms: Rows
    """|J||x|: the size of the terms in each row."""
    row_error: Rows
    """How much each row changes when x moves by `resolution`, and its own rounding error."""

    unconverged: Bool[Array, " n"]
    """The entries that the next step must improve. They set the two scales below."""
    gradient_scale: Scalar
    """How much f + r changes, to first order, when one of them moves by its `size`."""
    curvature_scale: Scalar
    """The second-order part of that change. It sets the scale where the gradient vanishes."""
    objective_terms: Scalar
    """`gradient_scale` for all entries that are free to move. It sets the rounding error of f."""
    cancellation: Scalar
    """`curvature_scale` for those entries. Near a minimum, terms this large may cancel in f."""

    @property
    def reach(self) -> Vector:
        """A length for each entry that does not depend on the origin."""
        return jnp.maximum(self.travel, 1)

    def extent(self, tol: Scalar | float) -> Vector:
        """A move of `tol` times this is short. Unlike the size, it ignores the origin."""
        return jnp.minimum(self.size, self.travel + roundoff(self.x) / tol * self.size)

    @property
    def negligible_violation(self) -> Rows:
        """A violation that neither the KKT test nor a merit function would notice.

        It is at most a tenth of what the test allows, and at most the rounding error of the row.
        """
        return jnp.minimum(self.row_error / 10, 2 * epsilon(self.x) * self.row_scale)

    @property
    def secant_diagonal(self) -> Vector:
        """An estimate of the sizes on the diagonal of the Lagrangian's Hessian."""
        return self.curvature / self.size
