"""How a function runs for one kind of call: at once in NumPy, compiled, or transformed."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ..linalg.basics import is_traced
from ..linalg.jaxprs import size_of
from . import background
from .cores import on_every_core
from .forms import Forms, without_collecting
from .members import each_member
from .progress import Work, current_work

# Compiling begins once NumPy has run for about a fifth of the time that it will take: so
# many seconds, and so many more for each operation.
_PATIENCE, _PATIENCE_AN_OPERATION = 0.5, 1.5e-4
# It also begins in the third call of a kind, unless a run is too short to gain by it.
_CALLS, _TOO_SHORT = 3, 3e-4
# Machine code that last ran for longer than this is waited for on another thread.
_BRIEF = 0.02
_CONFIG: Any = jax.config


class _Overtaken(Exception):
    """The machine code is ready, and will be done sooner than a run in NumPy."""


def _route() -> str:
    route = os.environ.get("JAXPOLE_ROUTE", "").strip().lower()
    if route not in ("", "numpy", "compiled"):
        raise ValueError(f"JAXPOLE_ROUTE must be numpy or compiled, not {route!r}")
    return route


def _on_first_cpu(leaves: Sequence[Any]) -> bool:
    if jax.default_backend() != "cpu" or _CONFIG.jax_disable_jit:
        return False
    if is_traced(leaves):
        return False
    if jax.device_count() == 1:
        return True
    home = {jax.devices()[0]}
    placed = all(x.devices() == home for x in leaves if isinstance(x, jax.Array))
    return placed and jax.process_count() == 1 and not _CONFIG.jax_default_device


class Program:
    """`function(*leaves)`, for leaves of these types. `identity` is as for `Forms`.

    A concrete call on a CPU takes machine code if there is any, in memory or on disk.
    Otherwise it starts at once in NumPy, and machine code is made in the background when
    that will pay. A traced call goes through `each_member`, as does one on another device.
    """

    def __init__(
        self, function: Callable[..., Any], identity: Any, types: Sequence[Any]
    ):
        self._forms = Forms(function, identity, types)
        self._traces: dict[Hashable, Any] = {}
        self._whole = functools.partial(each_member, function, traces=self._traces)
        # JAX keeps what it compiles for a function for as long as that function lives.
        self._staged, self._staged_size = jax.jit(self._whole), 0
        self._is_ordered = False
        self._work, self._calls = None, 0
        self._seconds_in_numpy, self._last_seconds = 0.0, float("inf")

    @property
    def size(self) -> int:
        """The number of traced operations that it holds."""
        return self._forms.size + self._staged_size

    def __call__(self, leaves: Sequence[Any]) -> Any:
        work = current_work() if _on_first_cpu(leaves) else None
        if work is None:
            return self._transformed(leaves)
        route, forms = _route(), self._forms
        if not self._takes_machine_code(route) and self._prepare_for_numpy(work, route):
            with contextlib.suppress(_Overtaken):
                return forms.tree.unflatten(self._in_numpy(work, leaves, not route))
        return forms.tree.unflatten(self._in_machine_code(work, leaves))

    def each(self, chunks: Iterator[Sequence[Any]], count: int) -> Iterator[Any]:
        """The results of so many calls, in order. Machine code runs on every core."""
        for done, leaves in enumerate(chunks, 1):
            yield self(leaves)
            if self._takes_machine_code(_route()):
                break
            if done == 1:
                # What the others will take counts towards compiling now.
                self._seconds_in_numpy *= count

        def run(leaves: Sequence[Any]) -> Any:
            code: Any = self._forms.machine_code
            return self._forms.tree.unflatten(map(np.asarray, code(*leaves)))

        yield from on_every_core(self._forms.for_a_thread(run), chunks)

    def _takes_machine_code(self, route: str) -> bool:
        return self._forms.machine_code is not None and route != "numpy"

    def _prepare_for_numpy(self, work: Work, route: str) -> bool:
        """Whether the call is to run in NumPy. If not, there is machine code after this."""
        forms = self._forms
        if forms.translation and route != "compiled":
            return True
        with work.noting_interrupts():
            if route != "numpy" and forms.find_machine_code():
                return False
            if route != "compiled" and forms.translate():
                return True
            if forms.machine_code is None:
                forms.trace()
                work.wait_for(forms.for_a_thread(forms.compile_here), "compiling")
        return False

    def _transformed(self, leaves: Sequence[Any]) -> Any:
        # Without a `jit`, a batch or a derivative comes back here with concrete arrays.
        run = self._whole if is_traced(leaves) else self._staged
        if self._traces:
            return run(*leaves)
        with without_collecting():
            results = run(*leaves)
        self._staged_size = size_of(tuple(code for code, *_ in self._traces.values()))
        return results

    def _in_numpy(self, work: Work, leaves: Sequence[Any], may_compile: bool) -> Any:
        forms, began = self._forms, time.perf_counter()
        self._calls += work.began != self._work
        self._work = work.began

        def consider_compiling() -> None:
            seconds = self._seconds_in_numpy + time.perf_counter() - began
            is_long = seconds > _PATIENCE + _PATIENCE_AN_OPERATION * forms.size
            is_frequent = self._calls >= _CALLS and seconds > _TOO_SHORT * self._calls
            if may_compile and (is_long or is_frequent) and not self._is_ordered:
                self._is_ordered = True
                background.later(forms.for_a_thread(forms.compile_elsewhere))

        def watch() -> None:
            if may_compile and forms.machine_code:
                raise _Overtaken
            consider_compiling()
            work.show()

        assert forms.translation is not None
        results = forms.translation(leaves, watch)
        consider_compiling()
        self._seconds_in_numpy += time.perf_counter() - began
        return forms.as_jax(results)

    def _in_machine_code(self, work: Work, leaves: Sequence[Any]) -> Any:
        code: Any = self._forms.machine_code

        def run() -> Any:
            return jax.block_until_ready(code(*leaves))

        began, is_brief = time.perf_counter(), self._last_seconds < _BRIEF
        results = run() if is_brief else work.wait_for(self._forms.for_a_thread(run))
        self._last_seconds = time.perf_counter() - began
        return results
