import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
# The problems are tiny, so the suite's time is compile time.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of live kernels would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
