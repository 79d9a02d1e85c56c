"""How time and memory follow the size of the work."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from bench import problems, programs, race, timing
from bench.floors import LIMITED_MEMORY, MEMORY
from bench.report import Table, duration
from bench.sections.iterations import growth_with_n
from bench.solvers import FITTERS, MINIMISERS

# Iterations of an ordinary problem, and of a straggler.
SHORT, LONG = 5, 250


def _bytes(executable):
    """Return the bytes of inputs and results, and the bytes of working memory."""
    memory = executable.memory_analysis()
    boundary = memory.argument_size_in_bytes + memory.output_size_in_bytes
    return boundary - memory.alias_size_in_bytes, memory.temp_size_in_bytes


def growth(settings):
    """Ten times the batch, for bfgs and least squares, and ten times n for lbfgs."""
    small = (16, 160)
    yield _growth_with_batch(MINIMISERS["jaxqn-bfgs"], settings.size((5000, 50_000), small))
    yield _growth_with_batch(FITTERS["jaxqn-least-squares"], settings.size((10**5, 10**6), small))
    # The smaller history may fit in a cache, so the floor and a peer show what that alone does.
    for solver in (MINIMISERS["jaxqn-lbfgs"], LIMITED_MEMORY, MINIMISERS["optax-lbfgs"]):
        yield growth_with_n(solver, settings.size((10**5, 10**6), (100, 1000)), 40)


def _growth_with_batch(solver, counts):
    batches = map(problems.peak_fits, counts)
    built = [programs.build(solver, batch, "vmap", defaults=True) for batch in batches]
    for program in built:
        program.run(None)
    seconds = timing.interleaved([program.bind(None) for program in built], allowance=10)
    rows = []
    for count, program, elapsed in zip(counts, built, seconds, strict=True):
        boundary, working = _bytes(program.executable)
        rows.append(
            {
                "peak fits": f"{count:,}",
                "time": duration(elapsed),
                "inputs and results": f"{boundary / 1e6:.3f} MB",
                "working memory": f"{working / 1e6:.3f} MB",
            }
        )
    caption = f"10 times the batch costs {seconds[1] / seconds[0]:.1f} times as much."
    return Table(f"Growth with the batch: {solver.name}", caption, rows)


def memory(settings):
    """Peak memory of a dense solve and of lbfgs."""
    import jaxqn

    def peak(solve, problem):
        x0, args, _ = problem.arrays()
        held = sum(_bytes(jax.jit(solve).lower(x0, args).compile()))
        return (held - sum(a.nbytes for a in (x0, *args))) / x0.dtype.itemsize

    rows = []
    for method, n, power, target in [
        ("bfgs", settings.size(2000, 100), 2, 1.5),
        ("lbfgs", settings.size(10**6, 1000), 1, 2 * MEMORY + 16),
    ]:
        problem = problems.slow_quadratic(n, 100)
        solve = partial(jaxqn.minimize, problem.f, method=method)
        only_x = peak(lambda *inputs, solve=solve: solve(*inputs).x, problem)
        unit = "n²" if power == 2 else "n"
        rows.append(
            {
                "method": method,
                "n": f"{n:,}",
                "returning x": f"{only_x / n**power:.2f} {unit}",
                "returning the Result": f"{peak(solve, problem) / n**power:.2f} {unit}",
                "target": f"{target} {unit}",
            }
        )
    caption = "Numbers held by the compiled solve: results and working memory, beside inputs."
    yield Table("Peak memory", caption, rows)


def _solve_within(solve, f, x0, budget):
    return solve(f, x0, (), 0.0, budget)


def stragglers(settings):
    """A batch in which 1% of the problems take 50 times the iterations."""
    # Budgets set the lengths exactly: Rosenbrock at this size outlasts the longer one.
    problem, count = problems.rosenbrock(64), settings.size(1000, 100)
    rng = np.random.default_rng(0)
    starts = jnp.asarray(problem.x0 + rng.uniform(-0.1, 0.1, (count, problem.x0.size)))
    even = jnp.full(count, SHORT)
    uneven = even.at[rng.choice(count, count // 100, replace=False)].set(LONG)
    rows = []
    for entry in race.enter("jaxqn-bfgs", "jaxqn-lbfgs", "optax-lbfgs", schedule="vmap"):
        row = {"solver": entry.label}
        with entry.surviving():
            solve = jax.jit(jax.vmap(partial(_solve_within, entry.solver.at_best(), problem.f)))
            calls = [partial(solve, starts, budgets) for budgets in (even, uneven)]
            before, after = (call() for call in calls)
            seconds = timing.interleaved(calls)
            row |= {
                "without": duration(seconds[0]),
                "with": duration(seconds[1]),
                "longest solve": f"{after.nit.max()} iterations",
                "growth in iterations": f"{after.nit.sum() / before.nit.sum():.2f}",
                "growth in time": f"{seconds[1] / seconds[0]:.2f}",
            }
        rows.append(row | {"note": entry.failure})
    caption = f"{count:,} solves ({problem.name}) of {SHORT} iterations; stragglers take {LONG}."
    yield Table("Stragglers", caption, rows)
