import os

import jax
import pytest

# Each worker would otherwise claim most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_enable_x64", True)
# The tests spend nearly all their time compiling, and this saves a third of it.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__[:2] == (0, 10):
    # This saves two thirds of the rest. Later versions do not have the flag.
    os.environ["XLA_FLAGS"] = os.getenv("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"


def pytest_report_header():
    return f"jax {jax.__version__} on {jax.devices()[0].device_kind}"


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("This holds only on a CPU.")


def pytest_configure(config):
    """Workers and later runs share compiled programs. `pytest --cache-clear` forgets them."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("xla")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
