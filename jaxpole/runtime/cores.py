"""Calls of machine code on every core. It frees Python's lock, so threads will do."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Given = TypeVar("Given")
Result = TypeVar("Result")

# So many calls a core are handed out ahead, so that a slow one keeps no core waiting.
_AHEAD = 8


def core_count() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def on_every_core(
    function: Callable[[Given], Result], arguments: Iterable[Given]
) -> Iterator[Result]:
    """As `map`. Unlike an executor's own, it holds only a few arguments at a time."""
    cores = core_count()
    pool = ThreadPoolExecutor(cores, "jaxpole")
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for x in arguments:
            pending.append(pool.submit(function, x))
            if len(pending) >= _AHEAD * cores:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
