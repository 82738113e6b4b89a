"""One lasso, with the samples spread over several processes, and then a batch spread over them.

`python -m jaxcprox.examples.many_processes` starts two processes on this computer. On a cluster,
run it on each host with `--coordinator HOST:PORT --processes N --rank K`.
"""

import argparse
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

import jaxcprox as jcp

SAMPLES_EACH, FEATURES, WEIGHT = 600, 20, 0.1


def local_data(rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples that only this process holds."""
    rng = np.random.default_rng(rank)
    A = rng.standard_normal((SAMPLES_EACH, FEATURES), np.float32)
    return A, A[:, 0] - 2 * A[:, 1] + rng.standard_normal(SAMPLES_EACH, np.float32)


@jax.jit
def lasso(A: Float[Array, "m n"], b: Float[Array, " m"]) -> jcp.Solution:
    start = jnp.zeros(FEATURES, A.dtype)
    return jcp.minimize(jcp.LeastSquares(A, b), start, regularizer=jcp.L1(WEIGHT), throw=False)


@jax.jit
def mean_shrunk_size(targets: Float[Array, "batch n"]) -> Float[Array, ""]:
    """A small solve for each row. Each device solves those that it holds."""
    fn = lambda x, target: jnp.sum((x - target) ** 2) / 2
    options = {"regularizer": jcp.L1(WEIGHT), "solver": jcp.TMAP(), "throw": False}
    solve = lambda target: jcp.minimize(fn, jnp.zeros_like(target), target, **options).x
    return jnp.mean(jnp.abs(jax.vmap(solve)(targets)))


def work(coordinator: str, processes: int, rank: int) -> None:
    jax.distributed.initialize(coordinator, processes, rank, coordinator_bind_address=coordinator)
    mesh = jax.make_mesh((jax.device_count(),), ("samples",))
    by_rows = NamedSharding(mesh, PartitionSpec("samples"))
    A, b = (jax.make_array_from_process_local_data(by_rows, v) for v in local_data(rank))
    sol, size = jax.device_get((lasso(A, b), mean_shrunk_size(A)))
    if rank == 0:
        print(f"{jcp.Status(sol.status).name} on {jax.process_count()} processes")
        print("x:", *(f"{entry:.6f}" for entry in sol.x))
        print(f"mean size in the batch: {size:.6f}")
    jax.distributed.shutdown()


def launch(processes: int) -> int:
    """Start the processes here, over the loopback interface, and return the worst exit code."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, __file__, "--coordinator", coordinator, f"--processes={processes}"]
    children = [subprocess.Popen([*command, f"--rank={rank}"]) for rank in range(processes)]
    return max(abs(child.wait()) for child in children)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A lasso over several processes.")
    parser.add_argument("--coordinator", metavar="HOST:PORT", help="the address of rank 0")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--rank", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.coordinator is None:
        sys.exit(launch(arguments.processes))
    work(arguments.coordinator, arguments.processes, arguments.rank)
