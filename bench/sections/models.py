"""Batches of everyday models with default settings, beside each peer on its better schedule."""

import statistics
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from bench import accuracy, models, race, timing
from bench.race import enter
from bench.report import Ratio, Table, duration
from bench.sections.solves import JAX_PEERS
from jaxqn._boundary.batching import with_batching_rule

# The models of each kind, our solver, its peers, and the goal.
KINDS = [
    (models.FITS, "jaxqn-least-squares", ("optimistix-lm", "optimistix-gn"), accuracy.near_minimum),
    (models.MINIMA, "jaxqn-bfgs", JAX_PEERS, accuracy.near_minimum),
    (models.ROOTS, "jaxqn-root", ("optimistix-newton",), accuracy.small_residual),
]


def _evaluations(function, x, count, *args):
    """Evaluate the model and its derivative `count` times, and do nothing else."""

    def evaluate(x):
        if jax.eval_shape(function, x, *args).ndim:
            return function(x, *args), jax.jacfwd(function)(x, *args).T
        return jax.value_and_grad(function)(x, *args)

    def turn(_, last):
        # Each depends on the one before, or the compiler would keep only one.
        return evaluate(x + 1e-30 * last[1].ravel()[0])

    return jax.lax.fori_loop(0, count, turn, jax.tree.map(jnp.zeros_like, evaluate(x)))


def _share_in_the_model(entry, problem):
    """The time of the solves' evaluations alone, also as one kernel, over that of the solves."""
    solve = with_batching_rule(partial(_evaluations, entry.solver.function(problem)))
    # A root's last four evaluations have no Jacobian, and are left out.
    count = entry.outcome.nit + 1 if entry.solver.name == "jaxqn-root" else entry.outcome.nfev
    inputs = jax.device_put((entry.outcome.x, count, *problem.arrays()[1]))
    floor = partial(jax.jit(lambda *inputs: jax.vmap(solve)(*inputs)[0]), *inputs)
    floor()
    alone, whole = timing.interleaved([floor, entry.call])
    return alone / whole


def everyday(settings):
    """A dozen small models as users write them: fits, likelihoods and a system of equations."""
    rows, ratios = [], []
    for makers, name, peer_names, goal in KINDS:
        for make in makers:
            problem, (ours,) = make(settings.size(2048, 16)), enter(name, defaults=True)
            peers = enter(*peer_names, schedule="lax.map") + enter(*peer_names)
            race.to_goal([ours, *peers], problem, goal(settings.dtype), settings.dtype)
            yield race.goal_table(problem.name, [ours, *peers], goal(settings.dtype), [])
            for ratio in race.ratio(problem.name, [ours], peers):
                ratios.append(ratio)
                rows.append(
                    {
                        "model": problem.name,
                        "one solve": duration(ours.seconds / problem.count),
                        "in the model": f"{_share_in_the_model(ours, problem):.0%}",
                        "said success": f"{np.mean(ours.outcome.success):.1%}",
                        "fastest peer": ratio.against,
                        "ratio": f"{ratio.value:.2f}",
                        "note": ratio.caveat,
                    }
                )
    if len(ratios) < sum(len(makers) for makers, *_ in KINDS):
        raise RuntimeError("A model has no ratio, so the mean would be that of the others.")
    mean = statistics.geometric_mean(ratio.value for ratio in ratios)
    ratios.insert(0, Ratio("Twelve everyday models, geometric mean", "each fastest", mean, 2.2))
    yield Table("Everyday models", "A ratio is the fastest peer's time over ours.", rows, ratios)
