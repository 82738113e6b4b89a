"""Large sparse problems, each written once for JAX and for CasADi.

The COPS models and the power grids come from the data folder. The others are our own. A model's
`parts(z, xp)` gives its objective, equalities and inequalities, with the operations in `xp`.
"""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

COPS_SIZES = {
    "rocket": (125, 400, 1200),
    "steering": (100, 400, 1000),
    "chain": (250, 800, 2400),
    "catmix": (170, 800, 1600),
    "camshape": (500, 1600, 5000),
}
"""Numbers of intervals, for about 500 to 5,000 variables."""


class Model(NamedTuple):
    parts: Callable[[Any, Any], tuple[Any, list[Any], list[Any]]]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Instance(NamedTuple):
    """A model as JAX functions. `backends` holds the operations for JAX and for CasADi."""

    model: Model
    backends: ModuleType
    reference: float = np.nan

    def objective(self, z: Any) -> Any:
        return self.model.parts(z, self.backends.JAX)[0]

    def _rows(self, z: Any, kind: int) -> Any:
        return jnp.concatenate(
            [z[:0], *map(jnp.ravel, self.model.parts(z, self.backends.JAX)[kind])]
        )

    def equalities(self, z: Any) -> Any:
        return self._rows(z, 1)

    def inequalities(self, z: Any) -> Any:
        return self._rows(z, 2)


def shared(data: Path, name: str) -> ModuleType:
    """A module of `<data>/problems`. They import each other by their bare names."""
    if (folder := str(data / "problems")) not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(name)


def cops(data: Path, name: str, size: int) -> Model:
    return getattr(shared(data, "control"), name)(size)


def power_flow(data: Path, path: Path) -> Model:
    return shared(data, "power_flow").power_flow(path)


def _model(parts: Any, *variables: tuple[Any, Any, Any]) -> Model:
    """Each kind of variable is given as its start, its lower bound and its upper bound."""
    kinds = [np.broadcast_arrays(*kind) for kind in variables]
    return Model(parts, *(np.concatenate(part).astype(float) for part in zip(*kinds, strict=True)))


def _state(start: np.ndarray, limit: float, ends: dict[int, float]) -> tuple[np.ndarray, ...]:
    """A variable within ±limit, with given values at some times."""
    lower, upper = np.full(start.size, -limit), np.full(start.size, limit)
    for time, value in ends.items():
        lower[time] = upper[time] = value
    return np.clip(start, lower, upper), lower, upper


def car(n: int) -> Model:
    """A car passes three discs with the least effort, and its lateral acceleration is limited."""
    k, step, discs = n + 1, 10 / n, ((3, 0.3, 1.0), (6, -0.6, 1.1), (8.2, 1.4, 0.7))

    def parts(z: Any, xp: Any) -> tuple[Any, list[Any], list[Any]]:
        x, y, heading, speed, turn, push = (z[i * k : (i + 1) * k] for i in range(6))
        rates = (
            (x, speed * xp.cos(heading)),
            (y, speed * xp.sin(heading)),
            (heading, turn),
            (speed, push),
        )
        motion = [v[1:k] - v[0:n] - step / 2 * (rate[1:k] + rate[0:n]) for v, rate in rates]
        clear = [r**2 - (x - a) ** 2 - (y - b) ** 2 for a, b, r in discs]
        return step * xp.sum(turn**2 + push**2), motion, [*clear, (speed * turn) ** 2 - 0.8]

    t, zero = np.linspace(0, 1, k), np.zeros(k)
    return _model(
        parts,
        _state(10 * t, np.inf, {0: 0, n: 10}),
        _state(-np.sin(2 * np.pi * t), np.inf, {0: 0, n: 0}),
        _state(zero, np.inf, {0: 0, n: 0}),
        _state(zero + 1, 1.5, {0: 0, n: 0}),
        (zero, -1, 1),
        (zero, -1, 1),
    )


def runge_kutta(
    rates: Callable[[list[Any]], list[Any]], state: list[Any], step: float
) -> list[Any]:
    """One classical step of order four."""
    ahead = lambda slopes, share: [v + share * step * s for v, s in zip(state, slopes, strict=True)]
    first = rates(state)
    second = rates(ahead(first, 0.5))
    third = rates(ahead(second, 0.5))
    slopes = zip(first, second, third, rates(ahead(third, 1.0)), strict=True)
    return ahead([a + 2 * b + 2 * c + d for a, b, c, d in slopes], 1 / 6)


def crane(n: int) -> Model:
    """A crane moves a swinging load on a short track, by multiple shooting."""
    k, step = n + 1, 6 / n

    def parts(z: Any, xp: Any) -> tuple[Any, list[Any], list[Any]]:
        states, push = [z[i * k : (i + 1) * k] for i in range(4)], z[4 * k : 4 * k + n]
        rates = lambda s: [s[1], push, s[3], -5 * xp.sin(s[2]) - push * xp.cos(s[2]) / 2]
        ends = runge_kutta(rates, [v[0:n] for v in states], step)
        load = states[0] + 2 * xp.sin(states[2])
        cost = step * (xp.sum((load - 4) ** 2) + 0.1 * xp.sum(push**2))
        return cost, [v[1:k] - end for v, end in zip(states, ends, strict=True)], [load - 4.05]

    limits = np.inf, 1.6, 0.25, np.inf
    states = [_state(np.zeros(k), limit, {0: 0}) for limit in limits]
    return _model(parts, *states, (np.zeros(n), -2, 2))


def heating(side: int) -> Model:
    """A semilinear elliptic equation on a square grid, with bounds on its state and its source."""
    n, h, t = side**2, 1 / (side + 1), np.linspace(0, 1, side + 2)[1:-1]
    index = np.pad(np.arange(n).reshape(side, side), 1, constant_values=n)
    neighbours = index[2:, 1:-1], index[:-2, 1:-1], index[1:-1, 2:], index[1:-1, :-2]
    wanted = (3 + 5 * np.outer(t * (t - 1), t * (t - 1))).ravel()

    def parts(z: Any, xp: Any) -> tuple[Any, list[Any], list[Any]]:
        state, source = z[0:n], z[n : 2 * n]
        padded = xp.cat([state, 0 * state[0:1]])
        laplacian = 4 * state - sum(xp.take(padded, side.ravel()) for side in neighbours)
        cost = h**2 / 2 * (xp.sum((state - wanted) ** 2) + 1e-3 * xp.sum(source**2))
        return cost, [laplacian + h**2 * (state**3 - state - 10 * source)], []

    return _model(parts, (np.zeros(n), -np.inf, 2.6), (np.zeros(n), 0, 9))


def windows(n: int, m: int, width: int) -> Model:
    """A smooth signal in a box, with m convex rows that each read `width` neighbouring entries."""
    rng = np.random.default_rng(0)
    target, slopes = rng.normal(size=n), rng.normal(size=(width, m))
    first = np.linspace(0, n - width, m).astype(int)

    def parts(z: Any, xp: Any) -> tuple[Any, list[Any], list[Any]]:
        rows = sum(xp.take(z, first + k) * slopes[k] for k in range(width))
        cost = xp.sum((z - target) ** 2) + xp.sum((z[1:n] - z[0 : n - 1]) ** 4)
        return cost, [], [rows + xp.take(z, first) ** 2 - 0.1]

    return _model(parts, (np.zeros(n), -1, 1))


OWN: dict[Callable[[int], Model], tuple[int, ...]] = {
    car: (100, 300, 800),
    crane: (100, 300, 1000),
    heating: (16, 32, 50),
}
