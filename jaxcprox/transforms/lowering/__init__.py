"""Code that is traced only when it is lowered, when its platform and its whole batch are known."""

from .batch import Axis, Batch
from .primitive import compile_when_eager, lowered_call, precise_call
from .target import by_platform, lowering_for, on_cpu

__all__ = [
    "Axis",
    "Batch",
    "by_platform",
    "compile_when_eager",
    "lowered_call",
    "lowering_for",
    "on_cpu",
    "precise_call",
]
