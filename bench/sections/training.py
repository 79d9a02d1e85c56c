"""Training: the loss after a fixed budget, and the evaluations needed for a given loss."""

import importlib
from functools import partial

import jax
import numpy as np

from bench import accuracy, problems, race
from bench.race import Entry, enter
from bench.report import Table, duration
from bench.solvers import MINIMISERS, Solver, optax_step

# Shares of the possible fall in the loss that may remain.
GAPS = (1e-2, 1e-3, 1e-5)


def _loss(problem, x):
    return accuracy.in_float64(accuracy.value, problem, x).item()


def pinn(settings):
    """The loss of a physics-informed network after 2000 iterations."""
    problem = problems.poisson_network(settings.size(2000, 10))
    # Without its stop on a stall, optax gets the whole budget.
    peer = Entry(Solver("optax-lbfgs", MINIMISERS["optax-lbfgs"].solve))
    entries = [*enter("jaxqn-ssbroyden", "jaxqn-ssbfgs", "jaxqn-bfgs"), peer]
    race.per_iteration(entries, [problem] * len(entries))

    def cells(entry):
        loss = _loss(problem, entry.outcome.x)
        gain = "" if peer.failure else f"{_loss(problem, peer.outcome.x) / loss:.1e}"
        return {
            "loss": f"{loss:.1e}",
            "optax's loss over this": gain,
            "iterations": int(entry.outcome.nit),
            "evaluations": int(entry.outcome.nfev),
            "time": duration(entry.seconds * int(entry.outcome.nit)),
        }

    caption = f"1-D Poisson, tanh 1-20-20-1, {problem.maxiter} iterations; the loss is in float64."
    yield Table("Physics-informed network", caption, race.rows(entries, cells))


def _train(optimizer, problem, steps):
    """Return the loss after each step, and how many times it had really been evaluated by then."""
    params, args, _ = problem.arrays()
    evaluations = []

    def counted_loss(x):
        jax.debug.callback(lambda: evaluations.append(None))
        return problem.f(x, *args)

    step = jax.jit(partial(optax_step, optimizer, counted_loss))
    state = optimizer.init(params)
    losses, counts = [], []
    for _ in range(steps):
        params, state = step(params, state)
        losses.append(_loss(problem, params))
        jax.effects_barrier()
        counts.append(len(evaluations))
    return np.array(losses), np.array(counts)


def optax_evaluations(settings):
    """Evaluations that jaxqn.optax.lbfgs and optax.lbfgs need to reach the same loss."""
    import optax

    ours = importlib.import_module("jaxqn.optax")

    optimizers = {"jaxqn.optax.lbfgs": ours.lbfgs(), "optax.lbfgs": optax.lbfgs()}
    workloads = [(problems.breast_cancer(), 50)]
    workloads += [(problems.digits_network(seed), 150) for seed in range(settings.size(3, 1))]
    rows = []
    for problem, steps in workloads:
        steps = settings.size(steps, 10)
        runs = {name: _train(optimizer, problem, steps) for name, optimizer in optimizers.items()}
        reached_by_both = max(losses.min() for losses, _ in runs.values())
        for gap in GAPS:
            target = reached_by_both + gap * (_loss(problem, problem.x0) - reached_by_both)
            needed = {
                name: int(counts[np.argmax(losses <= target)])
                for name, (losses, counts) in runs.items()
            }
            rows.append({"problem": problem.name, "gap": gap, "loss": f"{target:.6g}"} | needed)
    caption = (
        "Evaluations are counted inside the loss. The gap is the share that remains of the fall "
        "from the first loss to the lowest that both reach."
    )
    yield Table("Evaluations in an optax loop", caption, rows)
