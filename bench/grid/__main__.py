"""Score jaxqn and SciPy, with default settings, on the grid of convex regressions."""

import argparse

import jax

from bench import defaults, grid
from bench.grid import scoring
from bench.report import Table


def seed(text):
    """Read a value of ``--seeds``."""
    if int(text) < 0:
        raise ValueError(text)
    return int(text)


def command_line():
    """Return the parser."""
    parser = argparse.ArgumentParser(prog="python -m bench.grid", description=__doc__)
    defaults.add_arguments(parser)
    add = parser.add_argument
    add("--seeds", nargs="+", type=seed, default=[0, 1, 2])
    add("--losses", nargs="+", choices=list(grid.LOSSES), default=grid.LOSSES)
    add("--sizes", nargs="+", type=int, choices=grid.SIZES, default=grid.SIZES)
    add("--starts", nargs="+", choices=list(grid.STARTS), default=grid.STARTS)
    add("--units", nargs="+", choices=list(grid.UNITS), default=grid.UNITS)
    add("--verbose", action="store_true", help="list each false or missed case")
    return parser


def main():
    """Print the scores, after the cases that went wrong if they are asked for."""
    parser = command_line()
    arguments = parser.parse_args()
    selection = {key: getattr(arguments, key) for key in ("losses", "sizes", "starts", "units")}
    rows = []
    for dtype in arguments.dtype:
        cases = grid.build(dtype, arguments.seeds, **selection)
        if not cases:
            parser.error(f"none of these cases is fair in {dtype}")
        for solver in arguments.solvers:
            scores = grid.judge(cases, grid.run(solver, cases))
            rows.append({"solver": solver, "dtype": dtype} | scoring.totals(scores))
            table = scoring.details(f"{solver}, {dtype}", scores)
            if arguments.verbose and table.rows:
                print(table.markdown(), flush=True)
    caption = "nfev is the geometric mean of the evaluations, over all cases."
    print(Table(f"Convex regressions, jax {jax.__version__}", caption, rows).markdown())


if __name__ == "__main__":
    main()
