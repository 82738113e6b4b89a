"""Whether a point that passes the certificate still needs a Newton step.

The certificate allows each residual the change that an error in x's last digits causes. In a narrow
valley the steep sides make that larger than the slope along the floor, so far points pass. A Newton
step follows the floor. The check of curvature, which comes after it, is the solver's own step too.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg.vectors import Flag, Scalar
from ..solvers.base import NEWTON_RATE, Proposal
from .measurement import Measurement


class Confirmation(NamedTuple):
    """What is known of the step that leads to the next point."""

    exact: Flag
    """Whether it is the accurate Newton step from a point that passed."""
    length_before: Scalar
    """That of the step before it."""

    @classmethod
    def before(cls, like: Scalar) -> "Confirmation":
        return cls(jnp.array(False), jnp.full_like(like, jnp.inf))

    def holds(self, here: Measurement, step: Proposal, tol: Scalar, stalled: Flag) -> Flag:
        """Whether the point passes by its terms alone, or another Newton step would gain nothing.

        Where f cannot show a gain, steps that keep getting shorter do.
        """
        contracts = (here.length < NEWTON_RATE * self.length_before) & ~stalled
        idle = self.exact & ((here.length <= tol) | ~(step.progressed | contracts))
        return (here.test.plain_error <= tol) | step.refined | idle

    def after(self, here: Measurement, exact: Flag) -> "Confirmation":
        return Confirmation(exact, jnp.where(here.steps > 0, here.length, jnp.inf))
