"""A batch on two CPU devices, in a process of its own: the device count is fixed at start-up."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import jax

from bench import accuracy, problems, race
from bench.race import enter

DEVICES = 2


def _measure(settings):
    settings.apply()
    goal = accuracy.near_minimum(settings.dtype)
    tables = []
    for problem in problems.batches(settings):
        entries = enter("jaxqn-bfgs", schedule="1 core") + enter("jaxqn-bfgs", schedule="sharded")
        race.to_goal(entries, problem, goal, settings.dtype)
        title = f"{problem.name}, on one device and on {jax.device_count()}"
        tables.append(race.goal_table(title, entries, goal, []))
    return tables


def sharded(settings):
    """The three batches, sharded over two CPU devices."""
    with (
        mock.patch.dict(os.environ, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES=str(DEVICES)),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child,
    ):
        tables = child.submit(_measure, settings).result()
    yield from tables
