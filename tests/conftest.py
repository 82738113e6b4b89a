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

# The workers share one card, and the problems are too small to repay tuning its kernels.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("XLA_FLAGS", "--xla_gpu_autotune_level=0")

import jax
import numpy as np
import pytest

from jaxcprox.transforms.lowering import lowering_for

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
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


# This selection covers every solver, its derivative, batches and sparse data.
_GPU_FILES = {"test_batches", "test_families", "test_ldl", "test_side_by_side", "test_sparse"}
_GPU_CASES = re.compile(
    r"a_batch_of_polyhedra|second_derivative_through_a_closure|a_batch_of_controllers"
    r"|derivatives_in_the_data|derivative_in_sparse_values|own_status_and_gradient"
    r"|every_kind_of_qp|simplex_projections_agree|random_fits_meet|linear_programme_in_all"
    r"|a_wide_logistic_fit|many_rows_form|test_block_runs\[README"
)


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="run on a GPU; `-m gpu` is a selection")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of the default run")
    config.addinivalue_line("markers", "gpu: the selection for a GPU")
    config.addinivalue_line("markers", "cpu: about what a CPU does, and so skipped on a GPU")
    config.option.gpu |= bool(re.search("cuda|gpu|rocm", os.environ.get("JAX_PLATFORMS", "")))
    if not config.option.gpu:
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_disable_most_optimizations", True)
        return
    try:
        jax.devices("gpu")
    except (RuntimeError, AssertionError) as error:
        raise pytest.UsageError(f"A GPU was asked for, but JAX finds none: {error}") from None


def pytest_report_header():
    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"


def pytest_itemcollected(item):
    if item.path.stem in _SLOW_FILES or _SLOW_CASES.search(item.name):
        item.add_marker(pytest.mark.slow)
    if item.path.stem in _GPU_FILES or _GPU_CASES.search(item.name):
        item.add_marker(pytest.mark.gpu)
    if item.config.option.gpu and item.get_closest_marker("cpu"):
        item.add_marker(pytest.mark.skip(reason="It is about a CPU."))


@pytest.fixture
def as_on_a_gpu():
    """Any device runs the programs that are made for an accelerator."""
    with lowering_for("cuda"):
        yield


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
    whole_programs = re.search("test_kernels|test_accelerators|one_export", request.node.nodeid)
    with jax.check_tracer_leaks(traced and not whole_programs):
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
