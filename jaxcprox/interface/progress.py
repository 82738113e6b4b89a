"""The live line that `progress=True` shows."""

import sys

import jax
import numpy as np

from ..linalg.vectors import Count, Flag, Scalar
from ..solution import KKT


def _show(steps: np.ndarray, objective: np.ndarray, kkt: KKT, last: np.ndarray) -> None:
    print(
        f"\rstep {int(steps):4d}  objective {float(objective): .8e}  "
        + "  ".join(f"{name} {float(value):.1e}" for name, value in kkt._asdict().items()),
        end="\n" if last else "",
        file=sys.stderr,
        flush=True,
    )


def report(steps: Count, objective: Scalar, kkt: KKT, last: Flag) -> None:
    jax.debug.callback(_show, steps, objective, kkt, last)
