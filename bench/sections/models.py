"""Batches of everyday models with default settings, beside each peer on its better schedule."""

import statistics

import jax
import numpy as np

from bench import accuracy, models, race
from bench.race import enter
from bench.report import Ratio, Table, duration
from jaxqn._boundary.batching import with_batching_rule

# For each kind of model: our solver, the peers, the goal, and what one evaluation computes.
KINDS = [
    (models.FITS, "jaxqn-least-squares", ["optimistix-lm"], accuracy.near_minimum),
    (models.MINIMA, "jaxqn-bfgs", ["optimistix-bfgs", "optax-lbfgs"], accuracy.near_minimum),
    (models.ROOTS, "jaxqn-root", ["optimistix-newton"], accuracy.small_residual),
]


def _floor(entry, problem):
    """Return a call that only evaluates the model and its derivative, as often as the solve did."""
    function = entry.solver.function(problem)
    x0, args, _ = problem.arrays()

    def evaluations(x, count, *args):
        def turn(_, carry):
            x = carry[0] + 1e-30 * carry[1].ravel()[0] * carry[2].ravel()[0]
            if jax.eval_shape(function, x, *args).ndim:
                return x, function(x, *args), jax.jacfwd(function)(x, *args).T
            return x, *jax.value_and_grad(function)(x, *args)

        one = jax.numpy.ones(1)
        blank = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(turn, 0, (x, one, one)))
        return jax.lax.fori_loop(0, count, turn, (x, *blank[1:]))[0]

    inputs = jax.device_put((entry.outcome.x, entry.outcome.nfev, *args))
    program = jax.jit(jax.vmap(with_batching_rule(evaluations))).lower(*inputs).compile()
    program(*inputs)
    return lambda: program(*inputs)


def everyday(settings):
    """A dozen small models as users write them: fits, likelihoods and a system of equations."""
    rows, ratios = [], []
    for makers, name, peer_names, goal in KINDS:
        for make in makers:
            problem = make(settings.size(2048, 16))
            (ours,) = enter(name, defaults=True)
            peers = enter(*peer_names, schedule="lax.map") + enter(*peer_names)
            race.to_goal([ours, *peers], problem, goal(settings.dtype), settings.dtype)
            found = race.ratio(problem.name, [ours], peers)
            yield race.goal_table(problem.name, [ours, *peers], goal(settings.dtype), found)
            ratios += found
