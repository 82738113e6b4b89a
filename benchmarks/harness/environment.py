"""The software and hardware behind a run."""

import os
import platform
import subprocess
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

PACKAGES = (
    *("jaxcprox", "jax", "jaxlib", "equinox", "numpy", "scipy", "scikit-learn"),
    *("sif2jax", "ipyopt", "casadi", "alpaqa", "pounce-solver", "pymetis"),
    *("qpax", "cvxpylayers", "cvxpy", "moreau", "daqp", "scs", "clarabel"),
    *("skglm", "celer", "jaxopt", "osqp"),
)


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _cpu_model() -> str:
    info = Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def name_of(device: Any) -> str:
    return _cpu_model() if device.platform == "cpu" else device.device_kind


def _commit() -> str | None:
    command = ["git", "describe", "--always", "--dirty"]
    try:
        done = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
    except FileNotFoundError:
        return None
    return done.stdout.strip() or None


def describe() -> dict[str, Any]:
    installed = {package: version for package in PACKAGES if (version := _version(package))}
    return {
        "commit": _commit(),
        "cpu": _cpu_model(),
        "cores": len(os.sched_getaffinity(0)) if platform.system() == "Linux" else os.cpu_count(),
        "device": jax.devices()[0].device_kind,
        "backend": jax.devices()[0].platform,
        "devices": jax.device_count(),
        "versions": {"python": platform.python_version(), **installed},
    }
