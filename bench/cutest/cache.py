"""Saved records, one file for each solver, so that peers need not be run again."""

import importlib.metadata

import jax

from bench import report


class Cache:
    """The records of one solver on one kind of problem, in one precision."""

    def __init__(self, kind, dtype, solver):
        self._ours = solver.ours
        version = "" if solver.ours else f"-{importlib.metadata.version(solver.package)}"
        name = f"{kind}-{dtype}-{solver.name}{version}.json"
        self._path = report.RESULTS / f"cutest-jax{jax.__version__}" / name
        self._records = report.read_json(self._path)

    @staticmethod
    def _key(run, problem):
        return f"{problem} tol={run.tol} seed={run.seed}"

    def get(self, run, problem):
        """Return a peer's record, or ``None``. jaxqn, and a solve that raised, always run again."""
        record = self._records.get(self._key(run, problem))
        return None if self._ours or record is None or "failure" in record else record

    def put(self, run, problem, record):
        """Save a record at once, so that an interrupted run loses nothing."""
        self._records[self._key(run, problem)] = record
        report.write_json(self._path, self._records)
