"""The tests spend nearly all their time compiling, so these settings are all about that."""

import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# This saves a third of the time.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__[:2] == (0, 10):
    # The first saves two thirds of the rest, and the second a third of what is left.
    # Later versions do not have the first, and spend little in those passes.
    os.environ["XLA_FLAGS"] = os.getenv("XLA_FLAGS", "") + (
        " --xla_cpu_use_fusion_emitters=false"
        " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
    )


def pytest_configure(config):
    """Workers and later runs share compiled programs. `pytest --cache-clear` forgets them."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("xla")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture
def optimised():
    """Compile as a user does, for a test that spends more time running than compiling."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
