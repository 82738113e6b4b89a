import os
from importlib import metadata

# The problems are tiny, so the suite's time is compile time, and each worker has about one core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if metadata.version("jaxlib").startswith("0.10."):  # An XLA that lacks a flag aborts.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_check_tracer_leaks", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of live kernels would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
