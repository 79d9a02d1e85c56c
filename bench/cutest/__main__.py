"""Score jaxqn and its peers on the CUTEst problems."""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed

import jax

from bench.cutest import problems, scoring, worker
from bench.cutest.cache import Cache
from bench.cutest.problems import Run

# Evaluations are counted against the first of each, which therefore always runs.
DEFAULT_SOLVERS = {
    "unconstrained": [
        "scipy-bfgs",
        "scipy-lbfgsb",
        "optax-lbfgs",
        "optimistix-bfgs",
        "jax-scipy-bfgs",
        "jaxqn-bfgs",
        "jaxqn-lbfgs",
    ],
    "bounded": ["scipy-lbfgsb", "jaxqn-bfgs", "jaxqn-lbfgs"],
    # scipy-broyden1 runs only when named: using up its budget takes minutes.
    "equations": ["scipy-hybr", "jaxqn-root", "jaxqn-broyden", "jaxqn-newton"],
    "fits": ["scipy-least-squares", "jaxqn-least-squares"],
}


def peer_tolerance(kind, solver, dtype):
    """Return 1e-5, or less in float64 for the solvers that do not test a gradient."""
    tests_gradient = kind not in ("equations", "fits") and solver.package != "optimistix"
    return 1e-5 if tests_gradient or dtype == "float32" else 1e-8


def tolerance(text):
    """Read a value of ``--gtol``."""
    return None if text == "default" else float(text)


def seed(text):
    """Read a value of ``--perturb``."""
    if text != "none" and int(text) < 0:
        raise ValueError(text)
    return None if text == "none" else int(text)


def parse_arguments():
    """Read the command line."""
    parser = argparse.ArgumentParser(prog="python -m bench.cutest", description=__doc__)
    add = parser.add_argument
    add("kind", choices=list(problems.FAMILIES))
    add("--solvers", nargs="+", help="such as jaxqn-bfgs scipy-bfgs; or 'all'")
    add("--dtype", choices=["float64", "float32"], default="float64")
    add("--gtol", nargs="+", type=tolerance, default=[None], help="for jaxqn: values or 'default'")
    add("--perturb", nargs="+", type=seed, default=[None], help="seeds of moved starts, or 'none'")
    add("--problems", nargs="+", type=str.upper, help="default: all of the kind")
    add("--jobs", type=int, default=2, help="worker processes")
    add("--verbose", action="store_true", help="list every problem, not only jaxqn's misses")
    arguments = parser.parse_args()
    solvers, names = worker.SOLVERS[arguments.kind], problems.best_values(arguments.kind)
    if arguments.solvers == ["all"]:
        arguments.solvers = list(solvers)
    for chosen, known in [(arguments.solvers, solvers), (arguments.problems, names)]:
        if unknown := [name for name in chosen or [] if name not in known]:
            parser.error(f"unknown: {', '.join(unknown)}; choose from {', '.join(known)}")
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    return arguments


def plan(arguments):
    """Return the runs, in the order of the table."""
    kind, defaults = arguments.kind, DEFAULT_SOLVERS[arguments.kind]
    runs = []
    for name in [defaults[0], *(arguments.solvers or defaults)]:
        solver = worker.SOLVERS[kind][name]
        tols = arguments.gtol if solver.ours else [peer_tolerance(kind, solver, arguments.dtype)]
        runs += [Run(name, tol, seed) for tol in tols for seed in arguments.perturb]
    return list(dict.fromkeys(runs))


def collect(kind, dtype, runs, names, jobs):
    """Return ``records[run][problem]``, solving in worker processes what the cache lacks."""
    caches = {run.solver: Cache(kind, dtype, worker.SOLVERS[kind][run.solver]) for run in runs}
    records = {run: {name: caches[run.solver].get(run, name) for name in names} for run in runs}
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        pending = {}
        for name in names:
            if missing := [run for run in runs if records[run][name] is None]:
                problem = problems.load(kind, name)
                starts = {run: problems.start(problem, run.seed) for run in missing}
                pending[pool.submit(worker.solve, kind, name, dtype, starts)] = problem
        for done, future in enumerate(as_completed(pending), 1):
            problem = pending[future]
            for run, outcome in future.result().items():
                record = records[run][problem.name] = scoring.record(kind, problem, outcome)
                caches[run.solver].put(run, problem.name, record)
            if sys.stderr.isatty():
                print(f"{done}/{len(pending)} {problem.name:<12}", end="\r", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)
    return records


def main():
    """Print the misses, then the scores."""
    arguments = parse_arguments()
    kind, dtype, verbose = arguments.kind, arguments.dtype, arguments.verbose
    jax.config.update("jax_enable_x64", True)
    best = problems.best_values(kind)
    best = {name: best[name] for name in arguments.problems or best}
    records = collect(kind, dtype, plan(arguments), list(best), arguments.jobs)
    for run, by_problem in records.items():
        table = scoring.details(run, by_problem, best, dtype, everything=verbose)
        if table.rows and (verbose or worker.SOLVERS[kind][run.solver].ours):
            print(table.markdown())
    title = f"{len(best)} {kind}, {dtype}, jax {jax.__version__}"
    print(scoring.scores(title, records, best, dtype).markdown())


if __name__ == "__main__":
    main()
