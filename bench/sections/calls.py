"""What a call costs beyond the solve: the first compilation, and calls outside ``jit``."""

import dataclasses
from functools import partial

import jax

from bench import accuracy, models, problems, programs, race, timing
from bench.race import enter
from bench.report import Table, duration

# Seconds of compilation that each solver gets for its samples.
COMPILE_ALLOWANCE = 2.0


def _compile_afresh(solver, problem, defaults=False):
    jax.clear_caches()
    programs.build(solver, problem, "jit", defaults=defaults)


def kernels(settings):
    """How many kernels XLA compiles for Rosenbrock. The first call takes time in proportion."""
    rows = []
    for entry in enter("jaxqn-bfgs", "jaxqn-lbfgs", "optax-lbfgs"):
        program = programs.build(
            entry.solver, problems.rosenbrock(10), "jit", defaults=entry.solver.ours
        )
        rows.append(
            {"solver": entry.label, "kernels": program.executable.as_text().count(" fusion(")}
        )
    yield Table("Kernels", "The target for bfgs is at most 160.", rows)


def first_call(settings):
    """Tracing and compiling, for Rosenbrock and the physics-informed network."""
    for problem, target in [(problems.rosenbrock(10), 0.5), (problems.poisson_network(2000), 0.9)]:
        ours, peers = enter("jaxqn-lbfgs", "jaxqn-bfgs"), enter("optax-lbfgs")
        entries = ours + peers
        for entry in entries:
            with entry.surviving():
                entry.call = partial(_compile_afresh, entry.solver, problem)
                entry.call()
        race.time_entries(entries, settings.size(COMPILE_ALLOWANCE, timing.SHORTEST_SAMPLE))
        title = f"First call, {problem.name}"
        caption = "JAX's caches are cleared before each sample. The ratio is that of our slower."
        rows = race.rows(entries, lambda entry: {"trace and compile": duration(entry.seconds)})
        slower = max(ours, key=lambda entry: entry.seconds or 0)
        yield Table(title, caption, rows, race.ratio(title, [slower], peers, target))


def first_fit(settings):
    """The first call of least_squares and of root, beside that of bfgs on their sums of squares."""
    for name, make in [("jaxqn-least-squares", models.decay), ("jaxqn-root", models.reactors)]:
        batch = make(16)
        one = dataclasses.replace(batch, x0=batch.x0[0], args=tuple(arg[0] for arg in batch.args))
        ours, bfgs = entries = enter(name, "jaxqn-bfgs")
        for entry, problem in [(ours, one), (bfgs, one if one.residual else one.summed())]:
            entry.call = partial(_compile_afresh, entry.solver, problem, defaults=True)
            entry.call()
        race.time_entries(entries, settings.size(5 * COMPILE_ALLOWANCE, timing.SHORTEST_SAMPLE))
        title = f"First call, {one.name}"
        rows = race.rows(entries, lambda entry: {"trace and compile": duration(entry.seconds)})
        caption = f"bfgs takes {bfgs.seconds / ours.seconds:.2f} times as long. The target is 1."
        yield Table(title, caption, rows)


def eager(settings):
    """Repeated calls outside jit at n = 2, with new data each time."""
    goal = accuracy.near_minimum(settings.dtype)
    problem = problems.logistic_fits(2, n=2)
    ours, peers = enter("jaxqn-bfgs", schedule="Python"), enter("jax-scipy-bfgs", schedule="Python")
    entries = ours + enter("jaxqn-bfgs", schedule="Python", defaults=True) + peers
    race.to_goal(entries, problem, goal, settings.dtype)
    title = f"{problem.count} calls outside jit, each a new logistic fit with n = 2"
    ratios = race.ratio("Repeated call outside jit, n = 2", ours, peers, 30)
    yield race.goal_table(title, entries, goal, ratios)
