"""The one timing loop."""

import math
import statistics
import time

import jax

ROUNDS = 7
# A call leaves the rotation once it has had this long, or slow peers would dominate a run.
ALLOWANCE = 1.0
# Short calls are repeated until one sample takes about this long.
SHORTEST_SAMPLE = 0.02


def timed(call):
    """Return what ``call`` returns, and the seconds until it was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def interleaved(calls, allowance=ALLOWANCE):
    """Return the median seconds of each call, all of which the caller has already warmed up.

    The calls take turns, so that a change in the machine's load falls on all of them.
    """
    samples = [[] for _ in calls]
    spent = [0.0] * len(calls)
    for _ in range(ROUNDS):
        for index, call in enumerate(calls):
            if spent[index] >= allowance:
                continue
            repeats = math.ceil(SHORTEST_SAMPLE / samples[index][-1]) if samples[index] else 1
            seconds = sum(timed(call)[1] for _ in range(repeats))
            samples[index].append(seconds / repeats)
            spent[index] += seconds
    return [statistics.median(sample) for sample in samples]
