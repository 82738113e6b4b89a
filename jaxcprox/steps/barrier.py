"""The rules that the interior-point methods share, for distances d > 0 and their multipliers z."""

import jax.numpy as jnp
from jaxtyping import Array

from ..linalg.vectors import Scalar, largest, ratio


def longest_step(
    values: Array, changes: Array, fraction: Scalar | float, limit: float = 1.0
) -> Scalar:
    """The longest step up to `limit` that takes at most this fraction off any positive value."""
    return fraction / jnp.maximum(largest(jnp.maximum(-changes / values, 0)), fraction / limit)


def centring_target(mean: Scalar, predicted_mean: Scalar) -> Scalar:
    """Mehrotra's barrier parameter, from the mean of d·z before and after the predictor's step."""
    return mean * ratio(predicted_mean, mean) ** 3
