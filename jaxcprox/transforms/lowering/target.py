"""The platform that the code being traced is meant for."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

lowering_for = jax.make_user_context(default_value=None)
"""A context that names the platform. It is part of the key of JAX's caches. Around a whole call, it
makes any device run that platform's form."""


def on_cpu() -> bool:
    """Whether to trace the form that suits a CPU. Either form is right on every platform.

    Only a `lowered_call` knows its platform. Elsewhere this is False.
    """
    return lowering_for.value == "cpu"


def by_platform(cpu: Callable[..., T], other: Callable[..., T], *args: Any) -> T:
    """`cpu(*args)` or `other(*args)`, for small pieces that also run outside a `lowered_call`."""
    if lowering_for.value is None:
        # JAX would hash a bound method, and with it the arrays of its object.
        return jax.lax.platform_dependent(cpu=lambda: cpu(*args), default=lambda: other(*args))
    return cpu(*args) if on_cpu() else other(*args)
