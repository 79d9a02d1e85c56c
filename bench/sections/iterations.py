"""The cost of one iteration at large n."""

import numpy as np

from bench import floors, problems, race
from bench.race import Entry, enter
from bench.report import Table, duration
from bench.solvers import MINIMISERS


def _cells(entry):
    return {
        "per iteration": duration(entry.seconds),
        "iterations": int(entry.outcome.nit),
        "evaluations": int(entry.outcome.nfev),
        "compile": duration(entry.program.compile_seconds),
    }


def _beside_floor(title, caption, problem, ours, peers, floor, target):
    title = f"{title}, {problem.name}"
    entries = [*ours, *peers, floor]
    race.per_iteration(entries, [problem] * len(entries))

    def cells(entry):
        return _cells(entry) | {"over the floor": f"{entry.seconds / floor.seconds:.2f}"}

    return Table(title, caption, race.rows(entries, cells), race.ratio(title, ours, peers, target))


def dense(settings):
    """One dense BFGS iteration at n = 500 and 2000, beside its floor."""
    caption = "The floor is one gradient, one product with the matrix, and one update in place."
    for n, iterations, target in settings.size([(500, 200, 2.5), (2000, 80, 1.7)], [(50, 20, 1)]):
        problem = problems.slow_quadratic(n, iterations)
        ours, peers, floor = enter("jaxqn-bfgs"), enter("optimistix-bfgs"), Entry(floors.DENSE)
        yield _beside_floor("Dense iteration", caption, problem, ours, peers, floor, target)


def lbfgs(settings):
    """One L-BFGS iteration at n = 10,000 and 1,000,000, beside its floor."""
    caption = "m = 10. The floor is one gradient, one pair stored, and two passes over the history."
    sizes = settings.size([(10**4, 200, 1.6), (10**6, 40, 1.3)], [(500, 20, 1)])
    for n, iterations, target in sizes:
        problem = problems.slow_quadratic(n, iterations)
        ours, floor = enter("jaxqn-lbfgs"), Entry(floors.LIMITED_MEMORY)
        peers = enter("optax-lbfgs", "optimistix-lbfgs", "jaxopt-lbfgs")
        yield _beside_floor("L-BFGS iteration", caption, problem, ours, peers, floor, target)


def growth_with_n(solver, sizes, iterations):
    """Return the table of one solver's time per iteration at each size."""
    entries = [Entry(solver) for _ in sizes]
    race.per_iteration(entries, [problems.slow_quadratic(n, iterations) for n in sizes])
    rows = [{"n": f"{n:,}"} | row for n, row in zip(sizes, race.rows(entries, _cells), strict=True)]
    caption = "No growth is fitted, since a solve raised."
    if not any(entry.failure for entry in entries):
        seconds = [entry.seconds for entry in entries]
        power = np.polyfit(np.log(sizes), np.log(seconds), 1)[0]
        caption = (
            f"{sizes[-1] / sizes[0]:g} times n costs {seconds[-1] / seconds[0]:.1f} times as much; "
            f"the fitted growth is n^{power:.2f}."
        )
    return Table(f"Growth with n: {solver.name}", caption, rows)


def cholesky(settings):
    """The n^2 growth of a cholesky_bfgs iteration from n = 200 to 2000."""
    sizes = settings.size((200, 632, 2000), (20, 40))
    yield growth_with_n(MINIMISERS["jaxqn-cholesky_bfgs"], sizes, 40)
