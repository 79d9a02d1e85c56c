"""Loops that do only the work that no iteration can avoid. They solve nothing."""

import jax
import jax.numpy as jnp

from bench.solvers import Outcome, Solver

MEMORY = 10
# Keeps each turn dependent on the last, so that the compiler drops nothing, with no overflow.
NUDGE = 1e-9


def _dense(f, x0, args, tol, maxiter, bounds=None):
    def turn(_, carry):
        x, H, d = carry
        H = H + NUDGE * jnp.outer(d, d)
        d = H @ jax.grad(f)(x, *args)
        return x - NUDGE * d, H, d

    x, _, _ = jax.lax.fori_loop(0, maxiter, turn, (x0, jnp.eye(x0.size, dtype=x0.dtype), x0))
    return Outcome(x, False, maxiter, maxiter)


def _limited_memory(f, x0, args, tol, maxiter, bounds=None):
    def turn(k, carry):
        x, history = carry
        grad = jax.grad(f)(x, *args)
        pair = jnp.stack([x, grad])
        history = jax.lax.dynamic_update_slice_in_dim(history, pair, 2 * (k % MEMORY), axis=0)
        return x - (NUDGE / x.size * (history @ grad)) @ history, history

    history = jnp.zeros((2 * MEMORY, x0.size), x0.dtype)
    x, _ = jax.lax.fori_loop(0, maxiter, turn, (x0, history))
    return Outcome(x, False, maxiter, maxiter)


DENSE = Solver("bench-floor", _dense)
LIMITED_MEMORY = Solver("bench-floor", _limited_memory)
