"""Time several solvers on one problem: to the same accuracy, or for the same budget."""

import contextlib
import dataclasses
import traceback
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bench import programs, timing
from bench.accuracy import REQUIRED_SHARE
from bench.report import Ratio, Table, describe, duration
from bench.solvers import FITTERS, MINIMISERS, ROOT_FINDERS, Outcome, Solver

# Rung k of the ladder is a tolerance of 10^-k. The search starts where most solvers end.
LOOSEST, TIGHTEST = 1, {"float64": 10, "float32": 6}
FIRST_RUNG = {"float64": 5, "float32": 3}
# A Python loop over a batch is timed on this many problems, and its time is scaled up.
LOOPED_PROBLEMS = 32


@dataclasses.dataclass
class Entry:
    """One solver in a race, and what was measured."""

    solver: Solver
    schedule: str | None = None
    defaults: bool = False
    tol: float | None = None
    call: Callable | None = None
    program: programs.Compiled | programs.Plain | None = None
    outcome: Outcome | None = None
    share: float = 1.0
    error: float | None = None
    seconds: float | None = None
    scale: float = 1.0
    failure: str = ""

    @property
    def met_goal(self):
        """Whether enough of the problems met the goal."""
        return self.share >= REQUIRED_SHARE

    @property
    def label(self):
        """The solver's name, with what sets this entry apart."""
        schedule = [] if self.schedule in ("jit", None) else [self.schedule]
        return ", ".join([self.solver.name, *schedule, *["defaults"] * self.defaults])

    @contextlib.contextmanager
    def surviving(self):
        """Record an exception, so that it costs one row and not the run."""
        try:
            yield
        except Exception as error:
            self.failure = describe(error)
            if self.solver.ours:
                traceback.print_exc(limit=-3)


def enter(*names, schedule=None, defaults=False):
    """Return an entry for each named solver."""
    return [
        Entry((MINIMISERS | FITTERS | ROOT_FINDERS)[name], schedule, defaults) for name in names
    ]


class _Attempt(NamedTuple):
    rung: int | None
    tol: float | None
    outcome: Outcome
    share: float
    error: float


def _attempt(program, problem, goal, rung):
    tol = None if rung is None else 10.0**-rung
    outcome = program.run(tol)
    return _Attempt(rung, tol, outcome, *goal.judge(problem, outcome.x))


def _calibrate(attempt, rung, loosest, tightest):
    """Walk the ladder to the loosest rung that meets the goal, or to where tightening is no use."""
    best = attempt(rung)
    while best.share >= REQUIRED_SHARE and best.rung > loosest:
        looser = attempt(best.rung - 1)
        if looser.share < REQUIRED_SHARE:
            break
        best = looser
    while best.share < REQUIRED_SHARE and rung < tightest:
        rung += 1
        tighter = attempt(rung)
        if tighter.share > best.share or (tighter.share == 0 and tighter.error < best.error):
            best = tighter
        elif rung > best.rung + 1:  # One fruitless rung may be chance; two are not.
            break
    return best


def time_entries(entries, allowance=timing.ALLOWANCE):
    """Time the warmed-up call of each entry that has not failed."""
    running = [entry for entry in entries if not entry.failure]
    times = timing.interleaved([entry.call for entry in running], allowance)
    for entry, seconds in zip(running, times, strict=True):
        entry.seconds = seconds * entry.scale


def to_goal(entries, problem, goal, dtype, sample=None):
    """Time each entry at the loosest tolerance that meets ``goal``.

    A solver's tolerance is searched for once: on ``sample``, a smaller problem of the same kind,
    if there is one, and otherwise by its first entry, so list its quickest schedule first. Later
    entries tighten it if they must. What is reported is always judged on what was timed.
    """
    rungs = {}

    def settle(entry, problem):
        program = programs.build(entry.solver, problem, entry.schedule, defaults=entry.defaults)
        attempt = partial(_attempt, program, problem, goal)
        if entry.defaults:
            return program, attempt(None)
        known = rungs.get(entry.solver.name)
        best = _calibrate(attempt, known or FIRST_RUNG[dtype], known or LOOSEST, TIGHTEST[dtype])
        rungs[entry.solver.name] = best.rung
        return program, best

    for entry in entries:
        part = problem
        entry.schedule = entry.schedule or programs.usual_schedule(entry.solver, problem)
        # On a GPU, lax.map also takes one problem at a time, and waits for the host at each turn.
        slow = entry.schedule == "lax.map" and jax.default_backend() != "cpu"
        if problem.batched and (entry.schedule == "Python" or slow):
            part = problem.head(LOOPED_PROBLEMS)
            entry.scale = problem.count / part.count
        with entry.surviving():
            if sample and not entry.defaults:
                settle(entry, sample)
            entry.program, best = settle(entry, part)
            _, entry.tol, entry.outcome, entry.share, entry.error = best
            entry.call = entry.program.bind(entry.tol)
    time_entries(entries)


def per_iteration(entries, problems):
    """Run each entry on its problem until the budget ends, and divide by the iterations run."""
    for entry, problem in zip(entries, problems, strict=True):
        with entry.surviving():
            entry.program = programs.build(entry.solver, problem, "jit")
            entry.outcome = entry.program.run(0.0)
            entry.call = entry.program.bind(0.0)
            entry.scale = 1 / int(entry.outcome.nit)
    time_entries(entries)


def fastest(entries):
    """Return the fastest entry that met the goal, or else the fastest that ran, or ``None``."""
    ran = [entry for entry in entries if not entry.failure]
    return min(ran, key=lambda entry: (not entry.met_goal, entry.seconds), default=None)


def ratio(workload, ours, peers, target=None):
    """Return the fastest peer's time over ours, as a list that is empty if a side did not run."""
    us, peer = fastest(ours), fastest(peers)
    if us is None or peer is None:
        return []
    missed = [f"{entry.solver.name} missed the goal" for entry in (us, peer) if not entry.met_goal]
    return [Ratio(workload, peer.label, peer.seconds / us.seconds, target, "; ".join(missed))]


def rows(entries, cells):
    """Return a row for each entry: its label, then ``cells(entry)`` or what it raised."""
    return [
        {"solver": entry.label} | ({"note": entry.failure} if entry.failure else cells(entry))
        for entry in entries
    ]


def goal_table(title, entries, goal, ratios):
    """Return the table of a race to a goal."""
    us = fastest([entry for entry in entries if entry.solver.ours and not entry.defaults])

    def cells(entry):
        notes = ["MISSED THE GOAL"] * (not entry.met_goal)
        notes += [f"scaled up from {LOOPED_PROBLEMS} problems"] * (entry.scale > 1)
        return {
            "time": duration(entry.seconds),
            "over ours": f"{entry.seconds / us.seconds:.2f}" if us else "",
            "compile": duration(entry.program.compile_seconds),
            "tolerance": "default" if entry.tol is None else f"{entry.tol:.0e}",
            "median error": f"{entry.error:.1e}",
            "met goal": f"{entry.share:.2%}",
            "said success": f"{np.mean(entry.outcome.success):.2%}",
            "mean evaluations": f"{np.mean(entry.outcome.nfev):.1f}",
            "note": "; ".join(notes),
        }

    caption = f"Goal, judged in float64: {goal}, for {REQUIRED_SHARE:.1%} of the problems."
    return Table(title, caption, rows(entries, cells), ratios)
