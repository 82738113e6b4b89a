import gc
import os
import re
from importlib import metadata

# The problems are tiny, so the suite's time is compile time, and each worker has about one core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if metadata.version("jaxlib").startswith("0.10."):  # An XLA that lacks a flag aborts.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
gc.set_threshold(100_000, 20, 100)  # Tracing makes many objects and few cycles.


# The default run is a sample of each layer that takes under ten minutes. These tests are the rest.
_SLOW_FILES = {
    "test_accelerators",
    "test_all_constraints",
    "test_convex_problems",
    "test_first_order_methods",
    "test_function_units",
    "test_hard_cases",
    "test_interior_point",
    "test_kernels",
    "test_matrix_free",
    "test_nonconvex",
    "test_properties",
    "test_quadratic",
    "test_reverse_only",
    "test_sharding",
    "test_smoothing",
    "test_uneven_scales",
}
_SLOW_CASES = re.compile(
    r"\[.*(InteriorPoint|PASA|DecompositionPG|SQPPG|ExactPenalty|float64)"
    r"|test_block_runs\[(?!README)"
    r"|reverse_mode_and_second_order|derivatives_in_the_data|loss_falls|tuned_weights"
    r"|a_second_process|counts_are_those|counts_with_newton|logistic_path_with_groups"
    r"|each_published_method|a_custom_rule_is_part|forms_of_(starts|data)"
)


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of the default run")


def pytest_itemcollected(item):
    if item.path.stem in _SLOW_FILES or _SLOW_CASES.search(item.name):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """float32 runs with JAX's default settings."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def inside_a_solve():
    """For a test that calls a part of a solver, which `minimize` traces with broadcasting on."""
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(autouse=True)
def _check_leaks(request):
    """The check slows tracing severalfold, so it runs only where tracing is under test."""
    traced = request.path.parent.name in ("interface", "transforms", "problem")
    with jax.check_tracer_leaks(traced and request.path.stem != "test_kernels"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of live kernels would exhaust the process's memory maps.

    What is alive before a module is frozen, so that the leak check's collections skip it.
    """
    gc.collect()
    gc.freeze()
    yield
    jax.clear_caches()
