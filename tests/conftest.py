import jax

jax.config.update("jax_enable_x64", True)
# The tests spend nearly all their time compiling, and this saves a third of it.
jax.config.update("jax_disable_most_optimizations", True)
