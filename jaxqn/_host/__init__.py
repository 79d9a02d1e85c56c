"""Solves of functions that JAX does not trace: Python turns the same loops, in float64."""
