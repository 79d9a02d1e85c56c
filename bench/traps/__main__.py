"""Score jaxqn, with default settings, on the problems that trap a stopping rule."""

import argparse
import functools

import jax
import numpy as np

from bench import defaults, problems
from bench.report import Table
from bench.traps import bump, pendulum, saddles, valleys
from jaxqn import Status


def _row(name, success, wrong, nfev):
    success, wrong, nfev = map(np.asarray, (success, wrong, nfev))
    counts = {"solves": success.size, "success": success.sum(), "false": (success & wrong).sum()}
    return {"problem": name, **counts, "mean nfev": f"{nfev.mean():.0f}", "most": nfev.max()}


def _batch(name, solver, dtype, f, cases, is_wrong, bounds=None):
    def cast(array):
        return array.astype(dtype) if array.dtype.kind == "f" else array

    cases, bounds = jax.tree.map(cast, (cases, bounds))
    answers = defaults.solve_each(solver, f, cases, bounds)
    wrong = [is_wrong(i, answer.x) for i, answer in enumerate(answers)]
    return _row(name, [a.success for a in answers], wrong, [a.nfev for a in answers])


def _value(f, case, x):
    with jax.enable_x64(True):
        return float(f(x.astype(float), *case[1]))


def rows(solver, dtype):
    """Yield a row for each kind of trap."""
    batch, rng = functools.partial(_batch, solver=solver, dtype=dtype), np.random.default_rng(0)
    alike = saddles.build(dtype, 40)
    yield batch(
        "symmetric starts",
        f=saddles.objective,
        cases=alike,
        is_wrong=lambda i, x: saddles.is_saddle(x, alike[i][1]),
    )

    with jax.enable_x64(dtype == "float64"):
        control = jax.jit(functools.partial(pendulum.control, solver.removeprefix("jaxqn-")))
        states, status, nfev = zip(*map(control, pendulum.STARTS.astype(dtype)), strict=True)
    fell = [np.full(pendulum.STEPS, not pendulum.is_upright(state)) for state in states]
    yield _row("the pendulum", np.array(status) <= Status.PRECISION_LIMIT, fell, nfev)

    yield batch(
        "a peak in a box",
        f=bump.objective,
        cases=[(bump.START, (bump.simulate(rng),)) for _ in range(100)],
        is_wrong=lambda _, x: not bump.is_found(x),
        bounds=bump.BOUNDS,
    )
    powell = problems.powell_starts(3000 if solver == "jaxqn-bfgs" else 100)
    cases = [(x0, ()) for x0 in powell.x0]
    yield batch("Powell's", f=powell.f, cases=cases, is_wrong=lambda _, x: abs(x).max() > 0.01)

    for name, make in valleys.VALLEYS.items():
        f, cases, minima = make(rng, 50)

        def is_wrong(i, x, f=f, cases=cases, minima=minima):
            return not valleys.is_reached(_value(f, cases[i], x), minima[i])

        yield batch(name, f=f, cases=cases, is_wrong=is_wrong)


def main():
    """Print a table for each solver and dtype."""
    parser = argparse.ArgumentParser(prog="python -m bench.traps", description=__doc__)
    defaults.add_arguments(parser)
    parser.set_defaults(solvers=["jaxqn-bfgs", "jaxqn-lbfgs"])
    arguments = parser.parse_args()
    if not all(solver.startswith("jaxqn-") for solver in arguments.solvers):
        parser.error("only jaxqn's solvers run in a scan")
    for dtype in arguments.dtype:
        for solver in arguments.solvers:
            caption = "false: a success at a saddle, or away from the minimum."
            print(Table(f"{solver}, {dtype}", caption, list(rows(solver, dtype))).markdown())


if __name__ == "__main__":
    main()
