"""Count false successes on random families, with default settings. float64 is the judge."""

import argparse

import numpy as np

from bench.faults import constraints, equations, family, levels, precision, rounding
from bench.report import Table

MODULES = (levels, precision, rounding, constraints, equations)
FAMILIES = {make.__name__: make for module in MODULES for make in module.FAMILIES}


def rows(name, count, seed, solvers):
    """Yield a row for each solver and precision that suit this family."""
    problems = FAMILIES[name](np.random.default_rng(seed), count)
    for solver in (solver for solver in problems.solvers if solver in solvers):
        for dtype in problems.dtypes:
            found = family.solve(problems, solver, dtype)
            yield {
                "family": name,
                "solver": solver,
                "dtype": dtype,
                "problems": len(found.x),
                "right successes": int(np.sum(found.success & found.right)),
                "false ones": int(found.false.sum()),
                "median evaluations": int(np.median(found.nfev)),
            }


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.faults", description=__doc__)
    add = parser.add_argument
    add("--families", nargs="+", choices=FAMILIES, default=FAMILIES, metavar="NAME")
    add("--solvers", nargs="+", choices=family.SOLVERS, default=family.SOLVERS)
    add("--count", type=int, default=300, help="of problems in each family")
    add("--seed", type=int, default=1)
    chosen = parser.parse_args()
    for name in chosen.families:
        found = list(rows(name, chosen.count, chosen.seed, chosen.solvers))
        if found:
            print(Table(name, FAMILIES[name].__doc__, found).markdown(), flush=True)


if __name__ == "__main__":
    main()
