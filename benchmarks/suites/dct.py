"""Wu and Xie's reconstruction problem, ½‖Ax − b‖² + γ‖x‖₁, with A some rows of a DCT."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import linear_call
from scipy import fft

import jaxcprox as jcp
from benchmarks import tables
from benchmarks.options import Options
from benchmarks.records import Outcome, Record, Verdict
from benchmarks.solvers import OURS
from benchmarks.suites import Case, Trial
from benchmarks.timing import first_call_cost, timed

METHODS = {OURS: None, "paper": jcp.TMAP.paper()}
SOLVERS = tuple(METHODS)
NOISE = 0.1
GAMMA = 0.1
RESIDUAL = 1e-6
PAPER_PRODUCTS = {20: 301, 40: 409, 60: 625, 80: 792}


class Cosines:
    """The operator, by SciPy's transform behind a callback that counts every product."""

    def __init__(self, rows: np.ndarray, n: int):
        self.rows, self.n, self.calls = rows, n, Counter()

    def forward(self, x: np.ndarray) -> np.ndarray:
        self.calls["forward"] += 1
        return fft.dct(np.asarray(x), norm="ortho")[self.rows]

    def backward(self, u: np.ndarray) -> np.ndarray:
        self.calls["backward"] += 1
        spectrum = np.zeros(self.n)
        spectrum[self.rows] = u
        return fft.idct(spectrum, norm="ortho")

    def __call__(self, x: jax.Array) -> jax.Array:
        def traced(product: Callable[[np.ndarray], np.ndarray], size: int) -> Callable:
            return lambda _, v: jax.pure_callback(product, jax.ShapeDtypeStruct((size,), float), v)

        return linear_call(
            traced(self.forward, self.rows.size), traced(self.backward, self.n), (), x
        )


def build(n: int, decibels: int) -> Trial:
    rng, m, k = np.random.default_rng(decibels), n // 8, n // 40
    A, signal = Cosines(rng.choice(n, m, replace=False), n), np.zeros(n)
    sizes = 10 ** (decibels * rng.uniform(size=k) / 20)
    signal[rng.choice(n, k, replace=False)] = rng.choice([-1, 1], k) * sizes
    b = A.forward(signal) + NOISE * rng.standard_normal(m)

    def check(x: np.ndarray) -> Verdict:
        gradient = A.backward(A.forward(x) - b)
        residual = float(np.linalg.norm(np.clip(x, gradient - GAMMA, gradient + GAMMA)))
        return Verdict(
            accepted=residual <= RESIDUAL, residual=residual, nonzeros=int(np.count_nonzero(x))
        )

    def trial(solver: str) -> Iterator[tuple[Outcome, Verdict]]:
        # The paper's constants presume a sum of squares, which is m times the loss.
        scale = 1.0 if solver == OURS else m**0.5
        loss = jcp.LeastSquares(lambda x: scale * A(x), scale * b)
        statement = {"regularizer": jcp.L1(GAMMA * scale**2 / m), "solver": METHODS[solver]}

        def solve(tol: float, max_steps: int = 300) -> jcp.Solution:
            A.calls.clear()
            sol = jcp.minimize(
                loss, jnp.zeros(n), **statement, tol=tol, max_steps=max_steps, throw=False
            )
            return jax.block_until_ready(sol)

        compile_time = first_call_cost(partial(solve, 0.1, 0))
        for tol in (1e-8, 1e-9, 1e-10, 1e-11, 1e-12):
            sol, seconds = timed(partial(solve, tol))
            products, verdict = A.calls.total(), check(np.asarray(sol.x))
            if verdict.accepted or not sol.success:
                break
        outcome = Outcome(
            status=f"{jcp.Status(int(sol.status)).name}, tol {tol:g}",
            claimed=bool(sol.success),
            steps=int(sol.stats.steps),
            products=products,
            solve_time=seconds,
            compile_time=compile_time,
        )
        yield outcome, verdict

    return trial


def cases(options: Options) -> dict[str, Case]:
    n = 2**12 if options.quick else 2**18
    return {
        f"{decibels} dB (paper: {count} products)": Case("dct", partial(build, n, decibels))
        for decibels, count in PAPER_PRODUCTS.items()
    }


def sections(records: list[Record]) -> dict[str, list[tables.Row]]:
    return {f"γ = {GAMMA}, to a residual of {RESIDUAL}": tables.fits(records)}
