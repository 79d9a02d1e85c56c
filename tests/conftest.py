import os

import jax

jax.config.update("jax_enable_x64", True)
# The tests spend nearly all their time compiling, and this saves a third of it.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__[:2] == (0, 10):
    # This saves two thirds of the rest. Later versions do not have the flag.
    os.environ["XLA_FLAGS"] = os.getenv("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"


def pytest_configure(config):
    """Workers and later runs share compiled programs. `pytest --cache-clear` forgets them."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("xla")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
