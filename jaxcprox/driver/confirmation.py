"""The Newton step that confirms a point which passes the certificate only by its error.

The certificate allows each residual the change that an error in x's last digits causes. In a narrow
valley the steep sides make that larger than the slope along the floor, so far points pass. A Newton
step follows the floor. The check of curvature, which comes after it, is the solver's own step too.
"""

import jax.numpy as jnp

from ..linalg.vectors import Flag, Scalar, dot, largest
from ..solvers.base import NEWTON_RATE, Proposal
from .measurement import Measurement


def is_due(here: Measurement, last: Proposal, tol: Scalar) -> Flag:
    """It is not if the point passes by its terms alone, or the `last` step was such a one."""
    doubtful = (here.test.plain_error > tol) | here.test.unmet
    return (doubtful & ~jnp.asarray(last.refined)) | here.test.drowned


def resumes(here: Measurement, step: Proposal, tol: Scalar, exact: Flag, stalled: Flag) -> Flag:
    """Whether the Newton `step`, if `exact`, or else the check of curvature, has gained.

    Where f is too large to show a gain, a Newton step that is shorter than the one before shows it.
    """
    problem, point, move = here.problem, here.point, step.x - here.point.x
    length = largest(move / point.extent(tol))
    contracts = ((here.steps == 0) | (length < NEWTON_RATE * here.length)) & ~stalled
    matters = (length > tol) | (here.test.unmet & (length > 0))
    gains = jnp.where(exact, matters & (step.progressed | contracts), step.progressed)
    if not problem.hessian_epsilon:
        return gains
    # Along a direction whose curvature is the rounding error of P, the slope is too.
    curvature = dot(move, problem.hessian(point.x, here.test.y, jnp.ones_like(tol))(move))
    flat = jnp.abs(curvature) < 2 * problem.hessian_epsilon * dot(
        move, point.secant_diagonal * move
    )
    return gains & ~(flat & ~here.test.drowned)
