"""BLAS on one thread, while small matrices are worked on.

NumPy and SciPy each bring a BLAS whose threads spin while they wait. In turn with one
another, or beside the compiler, they make a search up to five times slower.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_LOCK = threading.Lock()
# The limit belongs to the process, so the last of the runs that share it lifts it.
_LIMITS: list[Any] = []


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _LOCK:
        _LIMITS.append(_LIMITS[0] if _LIMITS else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            limit = _LIMITS.pop()
            if not _LIMITS:
                limit.restore_original_limits()
