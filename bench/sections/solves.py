"""Whole solves, timed to the same accuracy."""

from bench import accuracy, problems, race
from bench.race import enter

JAX_PEERS = ("optimistix-bfgs", "optimistix-lbfgs", "optax-lbfgs")


def batches(settings):
    """Three batches, beside peers under vmap and under lax.map."""
    goal = accuracy.near_minimum(settings.dtype)
    for problem in problems.batches(settings):
        ours = enter("jaxqn-bfgs")
        vmapped = enter(*JAX_PEERS, "jax-scipy-bfgs")
        mapped = enter(*JAX_PEERS, schedule="lax.map")
        defaults = enter("jaxqn-bfgs", defaults=True)
        entries = ours + defaults + mapped + vmapped + enter("scipy-bfgs")
        race.to_goal(entries, problem, goal, settings.dtype)
        ratios = race.ratio(f"{problem.name}, peers under vmap", ours, vmapped, 5)
        ratios += race.ratio(f"{problem.name}, peers under lax.map", ours, mapped, 1.3)
        yield race.goal_table(problem.name, entries, goal, ratios)


def single(settings):
    """One Rosenbrock solve at n = 2, 10 and 100."""
    goal = accuracy.near_minimum(settings.dtype)
    for n in settings.size((2, 10, 100), (2,)):
        problem = problems.rosenbrock(n)
        ours = enter("jaxqn-bfgs", "jaxqn-lbfgs")
        peers = enter(*JAX_PEERS, "jax-scipy-bfgs")
        scipy = enter("scipy-bfgs", "scipy-lbfgsb")
        entries = ours + enter("jaxqn-bfgs", "jaxqn-lbfgs", defaults=True) + peers + scipy
        race.to_goal(entries, problem, goal, settings.dtype)
        ratios = race.ratio(f"{problem.name}, JAX peers", ours, peers, 1.2)
        ratios += race.ratio(f"{problem.name}, SciPy", ours, scipy, 20)
        yield race.goal_table(problem.name, entries, goal, ratios)


def million(settings):
    """A million unknowns, with and without bounds."""
    goal = accuracy.small_gradient(settings.dtype)
    for boxed, names in [(False, ["optax-lbfgs", "jaxopt-lbfgs"]), (True, ["jaxopt-lbfgsb"])]:
        problem = problems.denoising(settings.size(10**6, 1000), bounded=boxed)
        sample = problems.denoising(settings.size(30_000, 500), bounded=boxed)
        ours, peers = enter("jaxqn-lbfgs"), enter(*names, "scipy-lbfgsb")
        entries = ours + enter("jaxqn-lbfgs", defaults=True) + peers
        race.to_goal(entries, problem, goal, settings.dtype, sample)
        yield race.goal_table(problem.name, entries, goal, race.ratio(problem.name, ours, peers))


def bounded(settings):
    """A batch of bounded peak fits, beside jaxopt's L-BFGS-B."""
    goal = accuracy.near_minimum(settings.dtype)
    # The batch is small because jaxopt takes seconds for each hundred fits under vmap.
    problem = problems.peak_fits(settings.size(256, 16), bounded=True)
    ours = enter("jaxqn-bfgs", "jaxqn-lbfgs")
    peers = enter("jaxopt-lbfgsb", schedule="lax.map") + enter("jaxopt-lbfgsb", "scipy-lbfgsb")
    entries = ours + enter("jaxqn-bfgs", defaults=True) + peers
    race.to_goal(entries, problem, goal, settings.dtype)
    yield race.goal_table(problem.name, entries, goal, race.ratio(problem.name, ours, peers))
