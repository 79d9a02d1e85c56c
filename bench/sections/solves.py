"""Whole solves, timed to the same accuracy."""

import itertools

import jax

from bench import accuracy, problems, race
from bench.race import enter

JAX_PEERS = ("optimistix-bfgs", "optimistix-lbfgs", "optax-lbfgs")


def batches(settings):
    """Three batches, on our schedule and in lockstep, beside peers under vmap and lax.map."""
    goal = accuracy.near_minimum(settings.dtype)
    for problem in problems.batches(settings):
        ours, defaults = enter("jaxqn-bfgs"), enter("jaxqn-bfgs", defaults=True)
        lockstep = enter("jaxqn-bfgs", schedule="lockstep")
        vmapped = enter(*JAX_PEERS, "jax-scipy-bfgs")
        mapped = enter(*JAX_PEERS, schedule="lax.map")
        entries = ours + defaults + lockstep + mapped + vmapped + enter("scipy-bfgs")
        race.to_goal(entries, problem, goal, settings.dtype)
        name, target = problem.name, 5
        ratios = race.ratio(f"{name}, defaults, peers under vmap", defaults, vmapped, target)
        ratios += race.ratio(f"{name}, peers under lax.map", ours, mapped, 1.2)
        ratios += race.ratio(f"{name}, all in lockstep", lockstep, vmapped, 1)
        yield race.goal_table(name, entries, goal, ratios)


def huge_batches(settings):
    """100,000 and a million problems, which suit a GPU; there also as one CUDA graph."""
    goal = accuracy.near_minimum(settings.dtype)
    schedules = ["vmap", "one graph"] if jax.default_backend() == "gpu" else ["vmap"]
    kinds = [
        (problems.rosenbrock_starts, "jaxqn-bfgs", ("optimistix-bfgs", "optax-lbfgs")),
        (problems.peak_fits, "jaxqn-least-squares", ("optimistix-lm",)),
    ]
    for count, (make, name, others) in itertools.product(
        settings.size((10**5, 10**6), (32,)), kinds
    ):
        problem, sample = make(count), make(settings.size(4096, 16))
        ours = [enter(name, schedule=schedule, defaults=True) for schedule in schedules]
        peers = [peer for schedule in schedules for peer in enter(*others, schedule=schedule)]
        entries = [*itertools.chain(*ours), *peers]
        race.to_goal(entries, problem, goal, settings.dtype, sample)
        titles = (f"{problem.name}, defaults, {schedule}" for schedule in schedules)
        ratios = [r for pair in zip(titles, ours, strict=True) for r in race.ratio(*pair, peers)]
        yield race.goal_table(problem.name, entries, goal, ratios)


def lockstep(settings):
    """Powell's singular function in lockstep, where every probe and straggler holds up the rest."""
    goal = accuracy.near_zero(settings.dtype)
    problem = problems.powell_starts(settings.size(128, 8))
    ours, peers = enter("jaxqn-bfgs", schedule="lockstep"), enter(*JAX_PEERS, "jax-scipy-bfgs")
    defaults = enter("jaxqn-bfgs", schedule="lockstep", defaults=True)
    entries = ours + defaults + peers
    race.to_goal(entries, problem, goal, settings.dtype)
    ratios = race.ratio(f"{problem.name}, all in lockstep", ours, peers, 1)
    ratios += race.ratio(f"{problem.name}, in lockstep, defaults", defaults, peers, 0.3)
    yield race.goal_table(problem.name, entries, goal, ratios)


def fits(settings):
    """The peak fits by least squares, beside optimistix's Levenberg-Marquardt and our bfgs."""
    goal = accuracy.near_minimum(settings.dtype)
    problem = problems.peak_fits(settings.size(10_000, 16))
    ours, bfgs = enter("jaxqn-least-squares", defaults=True), enter("jaxqn-bfgs", defaults=True)
    peers = enter("optimistix-lm", schedule="lax.map") + enter("optimistix-lm")
    entries = ours + enter("jaxqn-least-squares") + bfgs + peers
    race.to_goal(entries, problem, goal, settings.dtype)
    name = f"{problem.name}, least squares"
    ratios = race.ratio(f"{name}, optimistix", ours, peers, 4)
    ratios += race.ratio(f"{name}, our bfgs", ours, bfgs, 1.3)
    yield race.goal_table(name, entries, goal, ratios)


def library(settings):
    """Two batches whose f calls a library: a factorisation, and a product of matrices."""
    goal = accuracy.near_minimum(settings.dtype)
    for problem in problems.library_batches(settings):
        ours, vmapped = enter("jaxqn-bfgs"), enter(*JAX_PEERS)
        if jax.__version_info__ < (0, 12) and "Gaussian" in problem.name:
            # There optax deadlocks in jaxlib's threaded triangular solve.
            vmapped = [entry for entry in vmapped if entry.solver.name != "optax-lbfgs"]
        mapped = enter(*JAX_PEERS, schedule="lax.map")
        entries = ours + enter("jaxqn-bfgs", defaults=True) + mapped + vmapped
        race.to_goal(entries, problem, goal, settings.dtype)
        ratios = race.ratio(f"{problem.name}, peers under vmap", ours, vmapped, 2)
        ratios += race.ratio(f"{problem.name}, peers under lax.map", ours, mapped)
        yield race.goal_table(problem.name, entries, goal, ratios)


def single(settings):
    """One Rosenbrock solve at n = 2, 10 and 100."""
    goal = accuracy.near_minimum(settings.dtype)
    for n, target in settings.size([(2, 1), (10, 1), (100, 1.2)], [(2, 1)]):
        problem = problems.rosenbrock(n)
        ours = enter("jaxqn-bfgs", "jaxqn-lbfgs")
        peers = enter(*JAX_PEERS, "jax-scipy-bfgs")
        scipy = enter("scipy-bfgs", "scipy-lbfgsb")
        entries = ours + enter("jaxqn-bfgs", "jaxqn-lbfgs", defaults=True) + peers + scipy
        race.to_goal(entries, problem, goal, settings.dtype)
        ratios = race.ratio(f"{problem.name}, JAX peers", ours, peers, target)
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
