"""Every application, by name. Within each subject they fall alternately into the two halves."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

from bench import defaults
from bench.applications import curves, latent, physics, regression, series, survival

HALVES = ("tuning", "held-out")
SUBJECTS = (regression, survival, series, latent, curves, physics)


@dataclasses.dataclass(frozen=True)
class Application:
    """A model, whose data are loaded when it is first used."""

    name: str
    half: str
    _build: Callable = dataclasses.field(repr=False)

    @functools.cached_property
    def model(self):
        """The objective, start, data and bounds."""
        return self._build()

    def run(self, solver, dtype):
        """Return the answer of a solver with its default settings."""
        return defaults.solve(solver, self.model.f, *self.model.arrays(dtype))


# Add new models at the end of a subject, so that none changes its half.
APPLICATIONS = {
    build.__name__: Application(build.__name__, half, build)
    for subject in SUBJECTS
    for build, half in zip(subject.MODELS, itertools.cycle(HALVES))
}


def select(half):
    """Return the applications of "tuning", "held-out" or "all"."""
    if half not in (*HALVES, "all"):
        raise ValueError(f"Unknown half {half!r}. Choose from {', '.join(HALVES)} or all.")
    return [each for each in APPLICATIONS.values() if half in (each.half, "all")]
