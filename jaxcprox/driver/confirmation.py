"""The Newton step that confirms a point which passes the certificate only by its error.

The certificate allows each residual the change that an error in x's last digits causes. In a narrow
valley the steep sides make that larger than the slope along the floor, so far points pass. A Newton
step follows the floor. The check of curvature, which comes after it, is the solver's own step too.
"""

import jax.numpy as jnp

from ..linalg.vectors import Flag, Scalar, largest
from ..solvers.base import NEWTON_RATE, Proposal
from .measurement import Measurement


def is_due(here: Measurement, last: Proposal, tol: Scalar) -> Flag:
    """It is not if the point passes by its terms alone, or the `last` step was such a one."""
    return (here.test.plain_error > tol) & ~jnp.asarray(last.refined)


def resumes(here: Measurement, step: Proposal, tol: Scalar, stalled: Flag) -> Flag:
    """Whether the Newton `step` moves x by more than `tol`, and gains.

    Where f is too large to show a gain, a step that is shorter than the one before shows it.
    """
    length = largest((step.x - here.point.x) / here.point.extent(tol))
    contracts = ((here.steps == 0) | (length < NEWTON_RATE * here.length)) & ~stalled
    return (length > tol) & (step.progressed | contracts)
