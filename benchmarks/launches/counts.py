"""Compile for a described H100, and weigh each kernel by how often it would run.

A *launch* is a kernel or a library call. A *wait* is a predicate of a loop or a branch, which the
host must fetch. Neither is a time, since they leave out the work inside a kernel.
"""

import re
import sys
import time
from collections import Counter
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import xla_bridge

import jaxcprox as jcp
from benchmarks.harness import Options, tables
from benchmarks.launches.passes import PLACES, Numbered
from benchmarks.launches.programs import PROGRAMS

_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
}
"""The fields of XLA's `GpuDeviceInfoProto`, for the SXM card with 80 GB."""
_INSTRUCTION = re.compile(r" = .*?[\])}] ([a-z-]+)\(")


def compiled_for_h100(fn: Callable[..., Any], *args: Any) -> Any:
    """It can be read, but not run. JAX's public way to describe a device needs a real one."""
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = (
        f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }} '
        'device_description_str: "NVIDIA H100 80GB HBM3"'
    )
    xla_bridge._discover_and_register_pjrt_plugins()
    topology = xla_bridge._topology_factories["cuda"]("", target_config=target, topology="1x1x1")
    card = jax.sharding.SingleDeviceSharding(topology._make_compile_only_devices()[0])
    shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=card), args)
    return jax.jit(fn).lower(*shapes).compile()


def tally(text: str, visits: list[int]) -> Counter[str]:
    """The launches and waits of a compiled program, given the `visits` to each numbered place."""
    parts = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    lines = {name: body.splitlines() for _, name, body in parts}
    pending, found = [(name, 1) for entry, name, _ in parts if entry], Counter[str]()
    while pending:
        name, runs = pending.pop()
        for line in lines[name]:
            kind = _INSTRUCTION.search(line)[1]
            callee = dict(re.findall(r"(body|condition|to_apply)=%([\w.-]+)", line))
            place = re.search(r'place(\d+)/(?:while|cond)"', line)
            if kind in ("fusion", "custom-call", "copy", "sort"):
                found["launches"] += runs
            elif kind == "call":
                pending.append((callee["to_apply"], runs))
            elif kind == "conditional":
                found["waits"] += runs
                arms = re.search(r"branch_computations=\{%(.*?)\}", line)[1].split(", %")
                pending += zip(arms, visits[int(place[1]) :], strict=False)
            elif kind == "while" and (trips := re.search(r'trip_count":\{"n":"(\d+)', line)):
                pending.append((callee["body"], runs * int(trips[1])))
            elif kind == "while":
                passes = visits[int(place[1])]
                found["waits"] += passes + runs
                pending += [(callee["body"], passes), (callee["condition"], passes + runs)]
    return found


def counted(fn: Callable[..., Any], args: tuple[Any, ...]) -> tables.Row:
    traced, leaves = jax.make_jaxpr(fn)(*args), jax.tree.leaves(args)
    run = lambda leaves, counts: Numbered()(traced, leaves, counts)
    (*_, statuses), visits = jax.jit(run)(leaves, jnp.zeros(PLACES, int))
    begin = time.process_time()
    program = compiled_for_h100(lambda leaves: run(leaves, None), leaves)
    seconds, found = time.process_time() - begin, tally(program.as_text(), visits.tolist())
    return {
        "Converged": f"{np.sum(statuses == jcp.Status.CONVERGED)}/{statuses.size}",
        "Launches": f"{found['launches']:,}",
        "Waits": f"{found['waits']:,}",
        "Temporary, MB": f"{program.memory_analysis().temp_size_in_bytes / 1e6:,.1f}",
        "Compile, s": f"{seconds:.0f}",
    }


def write_counts(options: Options) -> None:
    if not find_spec("jax_cuda13_plugin") or jax.__version_info__ < (0, 11):
        raise SystemExit("`launches` needs `jax[cuda13]>=0.11`, and so Python 3.12, but no GPU.")
    jax.config.update("jax_platforms", "cpu")
    rows = []
    for name in options.few(name for name in PROGRAMS if re.search(options.only, name)):
        with jax.enable_x64(False):
            rows.append({"Program": name} | counted(*PROGRAMS[name]()))
        print(f"launches: {name}", file=sys.stderr)
    print(tables.markdown(rows) if rows else f"Nothing selected from: {'; '.join(PROGRAMS)}.")
