"""Clear up after a trace of a function that keeps a log of its arguments."""

import collections
import functools
import gc
import inspect
import itertools
import types
from collections.abc import Iterable
from typing import Any

import jax

# A log is close at hand, so the search for it is short.
MOST_OBJECTS = 500


def forget_tracers(*roots: Any) -> bool:
    """Drop the tracers from the end of each list that these functions and arguments refer to.

    Outside a trace a tracer is of no use, and it would break the code that reads the list.
    Returns whether there were any.
    """
    queue, seen, found = collections.deque(roots), dict[int, Any](), False
    while queue and len(seen) < MOST_OBJECTS:
        item = queue.popleft()
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if type(item) in (list, collections.deque):
            while item and _is_traced_record(item[-1]):
                item.pop()
                found = True
        else:
            queue.extend(itertools.islice(_referents(item), MOST_OBJECTS))
    return found


def _is_traced_record(entry: Any) -> bool:
    parts = entry.values() if type(entry) is dict else entry if type(entry) in (tuple, list) else ()
    return any(isinstance(part, jax.core.Tracer) for part in itertools.chain([entry], parts))


def _referents(item: Any) -> Iterable[Any]:
    if inspect.isfunction(item):
        named = [item.__globals__.get(name) for name in item.__code__.co_names]
        return [*(item.__closure__ or ()), *named, item.__defaults__, vars(item)]
    if inspect.ismethod(item):
        return item.__self__, item.__func__
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if isinstance(item, dict | tuple):
        return dict.values(item) if isinstance(item, dict) else item
    if isinstance(item, types.CellType):
        return gc.get_referents(item)
    if inspect.ismodule(item) or inspect.isclass(item):
        return ()
    return [getattr(item, "__dict__", None)]
