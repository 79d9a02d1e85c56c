"""Robustness on the CUTEst problems (Gould, Orban and Toint), as ported to JAX by sif2jax."""
