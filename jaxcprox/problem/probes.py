"""Finite differences of the gradient, which give each entry's curvature and rounding error.

One loop takes all the samples, so the user's functions are compiled once, and only their first
derivatives are needed. The samples lie on lines through x, of three kinds:

- Two secants at the scale of x's size give the curvature.
- Two secants at the scale of x's resolution give the change that this much error in x causes.
  There are three such lines.
- Four samples at the scale of the last step show rounding error in the functions themselves, as
  their fourth difference. Moré and Wild (2011) estimate computational noise in this way.

Of two secants, the smaller counts. The long one stays finite at a kink or a singularity, and the
short one stays local where a function grows fast. The lengths and margins are empirical choices.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..linalg import tolerances
from ..linalg.tolerances import epsilon
from ..linalg.vectors import Count, Flag, Vector, finite, random_direction, some
from ..transforms.batching import batch_max
from ..transforms.trees import zeros_for
from .scales import Scales
from .standard_form import Problem

T = TypeVar("T")

_SIZE, _RESOLUTION, _NOISE, _ZEROED = 0, 1, 2, 3
"""The kinds of line."""
_LONG_SECANT = 1e-2
"""The longer secant for the curvature, relative to the size."""
_RESOLUTION_SECANTS = (16, 16e3)
"""The lengths of a pair of secants, in multiples of the resolution."""
_RESOLUTION_LINES = 3
_FAR_SAMPLES, _NEAR_SAMPLES = 3, 5
"""How many samples are taken far from the answer (x and one line), and near it (one more line).
Leaving the others out only makes the KKT test stricter, so they wait until rounding error may be
all that is left."""
SIZE_SEED = 1
"""The lines are numbered from 1, and each number seeds a `random_direction`. This is the first."""
_OUTWARD_SEED = 3
"""This line follows the signs of x instead, so that terms which add up in the gradient also add up
in its change."""
_NOISE_POINTS = (0.236, 0.447, 0.732, 1.0)
"""Positions on the noise line. They are unevenly spaced, so that their rounding errors differ."""
_NOISE_MARGIN = 8.0
"""The rounding error that is allowed, as a multiple of the one that a sample shows."""
_TESTED_WITHIN = 0.02
"""An entry this near to a singular bound, relative to its unit, is tried on that bound again."""

SampleTable = Float[Array, "samples outputs"]


class Changes(NamedTuple):
    """What the samples show about each output of the sampled function."""

    over_size: Array
    """Its change when x moves by its size."""
    over_resolution: Array
    """Its change when x moves by its resolution."""
    noise: Array
    """Its own rounding error, where that could be seen."""
    zeroed: Array
    """Its value where the entries of x that have vanished are zero, or NaN."""


def _table(like: Array) -> np.ndarray:
    """A row for each sample: its line's kind and seed, its length, and the line's full length."""
    # At this length, `changes` can see noise of up to 4 times the change over one step.
    reach = 4 / tolerances.significant(like)
    lines: list[tuple[int, tuple[float, ...]]] = [
        (_SIZE, (tolerances.half_digits(like), _LONG_SECANT)),
        *[(_RESOLUTION, _RESOLUTION_SECANTS)] * _RESOLUTION_LINES,
    ]
    lines.append((_NOISE, tuple(reach * point for point in _NOISE_POINTS)))
    rows = [
        (kind, seed, length, lengths[-1])
        for seed, (kind, lengths) in enumerate(lines, SIZE_SEED)
        for length in lengths
    ]
    return np.array([(0, 0, 0, 0), *rows, (_ZEROED, 0, 1, 1)])


class Probes(NamedTuple):
    """Where to sample. The order is x, the lines, and x with entries put on each bound.

    The three flags are those of `evaluate.Effort`.
    """

    problem: Problem
    scales: Scales
    x: Vector
    size: Vector
    resolution: Vector
    near: Flag
    thorough: Flag
    first: Flag

    @property
    def tested(self) -> Bool[Array, "2 n"]:
        """The bounds at which to test whether the gradient is infinite.

        All are tested at once at first, so one singular bound can make others look singular. Such
        a bound is tested again when x comes near it.
        """
        limits = self.problem.limits
        near = jnp.abs(self.x - limits) <= _TESTED_WITHIN * self.scales.unit
        return jnp.isfinite(limits) & (self.first | (self.scales.singular & near))

    @property
    def local_size(self) -> Vector:
        """The size, but no more than the distance to a singular bound."""
        return jnp.minimum(self.size, self.scales.clearance(self.problem, self.x))

    def _point(self, k: Count) -> Vector:
        """The k-th point. A line that would leave the bounds is turned inwards."""
        problem, scales, x, eps = self.problem, self.scales, self.x, epsilon(self.x)
        table = np.pad(_table(x), ((0, 2), (0, 0)))
        kind, seed, length, longest = jnp.asarray(table, x.dtype)[k]
        # Ten times the last move, capped to stay local, and at least the spacing of floats at x.
        step = jnp.minimum(10 * scales.move, tolerances.inner(x) * scales.start_size)
        step += eps * jnp.abs(x)
        scale = jnp.where(kind == _RESOLUTION, self.resolution, step)
        direction = jnp.where(kind == _SIZE, self.local_size, scale)
        direction *= jnp.where(
            seed == _OUTWARD_SEED, jnp.sign(x), random_direction(x, seed.astype(jnp.uint32))
        )
        direction = jnp.where(kind == _ZEROED, jnp.where(scales.vanished(x), -x, 0), direction)
        if not problem.bounded:
            return jnp.where(k == 0, x, x + length * direction)
        far = x + longest * direction
        upward = problem.upper - x > x - problem.lower
        inward = jnp.where(upward, jnp.abs(direction), -jnp.abs(direction))
        inside = ((problem.lower < far) & (far < problem.upper)) | (kind == _ZEROED)
        at = problem.clip_to_bounds(x + length * jnp.where(inside, direction, inward))
        if not problem.may_be_singular:
            return jnp.where(k == 0, x, at)
        at = jnp.where((k == len(table) - 2) & self.tested[0], problem.lower, at)
        return jnp.where(
            k == 0, x, jnp.where((k == len(table) - 1) & self.tested[1], problem.upper, at)
        )

    def sample(self, fn: Callable[[Vector], tuple[Array, T]]) -> tuple[SampleTable, T, Count]:
        """The first result of `fn` at the points that are due, and NaN at the others.

        Also its second result at x, and the number of points.
        """
        lines_end = len(_table(self.x))
        due = jnp.where(self.near, _NEAR_SAMPLES, _FAR_SAMPLES)
        due = due if self.problem.constant_hessian is None else 1
        count = due = jnp.where(self.thorough, lines_end, due).astype(int)
        if self.problem.may_be_singular:
            count += 2 * some(self.tested.ravel()).astype(int)

        def take(state: tuple[Count, SampleTable, T]) -> tuple[Count, SampleTable, T]:
            j = state[0] - 1
            k = jnp.where(j < due, j, j - due + lines_end) if self.problem.may_be_singular else j
            value, aux = fn(self._point(k))
            return j, state[1].at[k].set(jnp.where(j < count, value, jnp.nan), mode="drop"), aux

        # The samples are taken backwards, so that x comes last.
        value, aux = zeros_for(lambda: fn(self.x))
        blank = jnp.full(
            (lines_end + 2 * self.problem.may_be_singular, value.size), jnp.nan, value.dtype
        )
        end = jax.lax.while_loop(lambda state: state[0] > 0, take, (batch_max(count), blank, aux))
        return end[1], end[2], count

    def singular(self, gradients: SampleTable) -> Bool[Array, "2 n"]:
        """`Scales.singular`, updated by the samples on the bounds."""
        if not self.problem.may_be_singular:
            return self.scales.singular
        return jnp.where(self.tested, ~jnp.isfinite(gradients[-2:]), self.scales.singular)


def changes(samples: SampleTable) -> Changes:
    """Reduce the samples to `Changes`. A sample that is not finite is ignored."""
    eps = epsilon(samples)
    table = _table(samples)
    rises = [samples[k] - samples[0] for k in range(len(table))]

    def of(kind: int) -> list[int]:
        return [k for k in range(1, len(table)) if table[k, 0] == kind]

    def steepest(kind: int) -> Array:
        secants = [jnp.abs(rises[k]) / float(table[k, 2]) for k in of(kind)]
        smaller = [
            finite(jnp.fmin(*pair)) for pair in zip(secants[::2], secants[1::2], strict=True)
        ]
        return functools.reduce(jnp.maximum, smaller)

    # The weights of the fourth divided difference, scaled to keep the size of independent noise.
    nodes = np.array([0, *_NOISE_POINTS])
    weights = 1 / np.prod(nodes[:, None] - nodes + np.eye(nodes.size), axis=1)
    weights = (weights / np.linalg.norm(weights))[1:].tolist()
    line = [rises[k] for k in of(_NOISE)]
    noise = jnp.abs(sum(weight * rise for weight, rise in zip(weights, line, strict=True)))
    nonlinearity = jnp.abs(line[1] - _NOISE_POINTS[1] * line[-1])
    rise = jnp.abs(line[-1])
    # If a smooth function is this close to linear, its true fourth difference is below rounding.
    straight = jnp.maximum(nonlinearity, noise) <= tolerances.significant(samples) * rise
    # Noise under a few ε of the rise is the rounding error of the samples, and not that at x.
    seen = (4 * eps * rise < noise) & straight
    noise = jnp.where(seen, _NOISE_MARGIN * noise, 0)
    return Changes(steepest(_SIZE), steepest(_RESOLUTION), noise, samples[of(_ZEROED)[0]])
