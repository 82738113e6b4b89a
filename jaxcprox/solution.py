"""What a solve returns."""

import dataclasses
import enum
import textwrap
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .migration import upgraded
from .transforms.trees import concrete


class _Code(enum.IntEnum):
    @classmethod
    def _missing_(cls, value: Any) -> Any:
        """From Python 3.13, `Status(sol.status)` finds no member for an array by itself."""
        return cls(value.item()) if getattr(value, "shape", None) == () else None


class Status(_Code):
    """How a solve ended. `sol.status` is an integer array: compare it with these."""

    CONVERGED = 0
    """The KKT test holds at `sol.x`."""
    MAX_STEPS = 1
    """The steps ran out."""
    STALLED = 2
    """The solver can make no more progress, and the KKT test fails."""
    INFEASIBLE = 3
    """The constraints are violated at `sol.x`, and no small move reduces the violation."""
    UNBOUNDED = 4
    """The objective kept falling along feasible points that diverge, or classes are separable."""
    NONFINITE = 5
    """The input, or a function or derivative that no shorter step avoids, is NaN or infinite."""


class NonFinite(_Code):
    """What was not finite, in `sol.nonfinite`. Of several, it names the last in this list."""

    NOTHING = 0
    """The status is not NONFINITE."""
    INEQUALITY_JACOBIAN = 1
    EQUALITY_JACOBIAN = 2
    GRADIENT = 3
    """That of `fn`."""
    LINEAR = 4
    INEQUALITY = 5
    EQUALITY = 6
    OBJECTIVE = 7
    """The value of `fn` or of the regularizer."""
    X = 8
    INPUT = 9
    """A traced bound, limit, weight or tolerance is NaN or out of its range."""


class Multipliers(NamedTuple):
    """y with 0 ∈ ∇f + ∂r + J_eqᵀ·equality + J_ineqᵀ·inequality + Aᵀ·linear + bounds.

    Each is shaped like what it belongs to. `inequality` is at least 0. `linear` and `bounds` are
    positive at an upper limit and negative at a lower one. A kind of row that the problem lacks
    has None; without bounds, `bounds` is zero.
    """

    equality: PyTree[Array]
    inequality: PyTree[Array]
    linear: Float[Array, " rows"] | None
    bounds: PyTree[Array]


class KKT(NamedTuple):
    """The worst residuals, each relative to its own terms. CONVERGED means all are within `tol`."""

    stationarity: Float[Array, ""]
    feasibility: Float[Array, ""]
    complementarity: Float[Array, ""]


class Stats(NamedTuple):
    """The method's work. That of the KKT test is in `Solution.certificate_stats`.

    The evaluations count runs of your functions. Autodiff runs a function to differentiate it, so
    a gradient is also a function evaluation, and a Jacobian also a constraint evaluation. The
    rows of `linear` are not functions, and are not counted.
    """

    steps: Int[Array, ""]
    function_evaluations: Int[Array, ""]
    gradient_evaluations: Int[Array, ""]
    constraint_evaluations: Int[Array, ""]
    jacobian_evaluations: Int[Array, ""]
    hessian_products: Int[Array, ""]
    """With the Hessian of the Lagrangian. To form that matrix takes one for each variable."""
    subproblem_iterations: Int[Array, ""]
    """Of the method's inner solver, as its page defines them."""
    cg_iterations: Int[Array, ""]
    """Of CG or MINRES, on the systems for the method's steps."""


class Evaluations(NamedTuple):
    """Runs of your functions, counted as in `Stats`."""

    function_evaluations: Int[Array, ""]
    gradient_evaluations: Int[Array, ""]
    constraint_evaluations: Int[Array, ""]
    jacobian_evaluations: Int[Array, ""]


class History(NamedTuple):
    """Entry k belongs to the point after k steps. Entries beyond `stats.steps` are NaN."""

    objective: Float[Array, " max_steps+1"]
    stationarity: Float[Array, " max_steps+1"]
    feasibility: Float[Array, " max_steps+1"]
    complementarity: Float[Array, " max_steps+1"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of `minimize`. It is a pytree, so it passes through `jit` and `vmap`.

    After a failure, `x` is the best finite point seen: the feasible one of lowest objective, or
    else the least infeasible. INFEASIBLE and UNBOUNDED return the point that shows the verdict.
    """

    x: PyTree[Array]
    objective: Float[Array, ""]
    """f + r at x."""
    status: Int[Array, ""]
    multipliers: Multipliers
    kkt: KKT
    stats: Stats
    history: History | None
    memory: Any
    """Step sizes and scales for a warm start. Its contents are not part of the interface."""
    aux: Any = None
    """With `has_aux=True`, the second result of `fn` at x."""
    certificate_stats: Evaluations | None = None
    """What the KKT test evaluated, beyond `stats`."""
    trace: dict[str, Any] | None = None
    """With `trace=True`, the iterates and the method's own quantities, by name. As in `History`,
    entry k of each belongs to the point after k steps, or to the step that leaves it."""
    nonfinite: Int[Array, ""] | None = None
    """A `NonFinite`, which says what made the status NONFINITE."""

    def __setstate__(self, stored: dict[str, Any]) -> None:
        fields = dataclasses.fields(self)
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        # A Solution that was stored without these fields must have the structure of a new one.
        if "nonfinite" not in stored:
            zero = 0 * stored["stats"].steps
            defaults |= {"certificate_stats": Evaluations(*[zero] * 4), "nonfinite": zero}
        vars(self).update(defaults | upgraded(stored))

    @property
    def success(self) -> Bool[Array, ""]:
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        facts = self.status, self.objective, self.kkt, self.stats
        if _readable(facts):
            return _summary(self.x, *jax.device_get(facts))
        return f"Solution(x={_short(self.x)}, status={_short(self.status)}, ...)"


def _register_for_export() -> None:
    """Let `jax.export` serialise a function that takes or returns these. The names are stored."""
    for kind in (Multipliers, KKT, Stats, Evaluations, History):
        name = f"jaxcprox.{kind.__name__}"
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    jax.export.register_pytree_node_serialization(
        Solution,
        serialized_name="jaxcprox.Solution",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )


_register_for_export()


def _readable(tree: PyTree) -> bool:
    """Whether the leaves are arrays whose values are at hand. A pytree may hold anything."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda v: v is None)
    return bool(leaves) and all(
        eqx.is_array(v) and v.size and concrete(v) is not None for v in leaves
    )


def _short(tree: PyTree) -> str:
    """Shapes and dtypes, in one line."""
    return textwrap.shorten(eqx.tree_pformat(tree), 80, placeholder=" ...")


def _span(values: np.ndarray | Array, form: str) -> str:
    low, high = (format(v, form) for v in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def _summary(x: PyTree, status: np.ndarray, objective: np.ndarray, kkt: KKT, stats: Stats) -> str:
    counts = {s.name: count for s in Status if (count := np.sum(status == s))}
    verdict = ", ".join(f"{n} {name}" if status.ndim else name for name, n in counts.items())
    rows = {
        "objective": _span(objective, ".8g"),
        "residuals": ", ".join(f"{name} {v.max():.0e}" for name, v in kkt._asdict().items()),
        "x": _short(x),
    }
    leaves = jax.tree.leaves(eqx.filter(x, eqx.is_inexact_array))
    if _readable(leaves):
        entries = np.concatenate([np.ravel(leaf) for leaf in leaves])
        if eqx.is_array(x) and x.ndim <= 1 and entries.size <= 6:
            rows["x"] = ", ".join(f"{v:.6g}" for v in entries)
        rows["nonzeros"] = f"{np.count_nonzero(entries):,} of {entries.size:,}"
    head = f"Solution: {verdict} after {_span(stats.steps, '.0f')} steps"
    return "\n".join([head, *(f"  {name:<10} {text}" for name, text in rows.items())])
