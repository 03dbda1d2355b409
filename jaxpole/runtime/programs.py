"""How a function runs for one kind of call: at once in NumPy, compiled, or transformed."""

import contextlib
import functools
import gc
import os
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.core
import numpy as np

from ..linalg.jaxprs import shapes_of, size_of
from . import background, cache, machine_code
from .cores import on_every_core
from .machine_code import MachineCode
from .members import each_member
from .progress import Work, current_work
from .translation.arrays import Untranslatable, is_default_key, to_jax
from .translation.running import Translation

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


def settings() -> dict[str, bool]:
    """Those of JAX's that change what a trace gives, or how it is compiled."""
    return {
        "jax_enable_x64": _CONFIG.jax_enable_x64,
        "jax_threefry_partitionable": _CONFIG.jax_threefry_partitionable,
    }


def _route() -> str:
    route = os.environ.get("JAXPOLE_ROUTE", "").strip().lower()
    if route not in ("", "numpy", "compiled"):
        raise ValueError(f"JAXPOLE_ROUTE must be numpy or compiled, not {route!r}")
    return route


def _is_traced(leaves: Sequence[Any]) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in leaves)


def _on_first_cpu(leaves: Sequence[Any]) -> bool:
    if jax.default_backend() != "cpu" or _CONFIG.jax_disable_jit:
        return False
    if _is_traced(leaves):
        return False
    if jax.device_count() == 1:
        return True
    home = {jax.devices()[0]}
    placed = all(x.devices() == home for x in leaves if isinstance(x, jax.Array))
    return placed and jax.process_count() == 1 and not _CONFIG.jax_default_device


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Scanning the objects that tracing makes, which all stay, is a fifth of its time."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


class Program:
    """`function(*leaves)`, for leaves of these types. `identity` settles what it traces to.

    A concrete call on a CPU takes machine code if there is any, in memory or on disk.
    Otherwise it starts at once in NumPy, and machine code is made in the background when
    that will pay. A traced call goes through `each_member`, as does one on another device.
    """

    def __init__(
        self, function: Callable[..., Any], identity: Any, types: Sequence[Any]
    ):
        self.size = 0
        """The number of its traced operations."""
        self._function, self._shapes = function, shapes_of(types)
        self._settings = settings()
        self._facts = (
            [(x.shape, str(x.dtype), x.weak_type) for x in types],
            self._settings,
        )
        self._identity = identity
        self._key: str | None = None
        self._is_named = False
        self._code: Any = None
        self._tree: Any = None
        self._keys: list[bool] = []
        self._traces: dict[Hashable, Any] = {}
        self._staged: tuple[Callable[..., Any], ...] | None = None
        self._translation: Translation | None = None
        self._machine_code: MachineCode | None = None
        self._is_ordered = False
        self._work, self._calls, self._seconds, self._last = None, 0, 0.0, float("inf")

    def __call__(self, leaves: Sequence[Any]) -> Any:
        work = current_work() if _on_first_cpu(leaves) else None
        if work is None:
            return self._transformed(leaves)
        route = _route()
        ready = {"numpy": self._translation, "compiled": self._machine_code}
        if not ready.get(route, self._machine_code or self._translation):
            with work.noting_interrupts():
                self._prepare(work, route)
        results = None
        if self._translation and (route == "numpy" or not self._machine_code):
            with contextlib.suppress(_Overtaken):
                results = self._in_numpy(work, leaves, may_compile=not route)
        if results is None:
            results = self._in_machine_code(work, leaves)
        return self._tree.unflatten(results)

    def each(self, chunks: Iterator[Sequence[Any]], count: int) -> Iterator[Any]:
        """The results of so many calls, in order. Machine code runs on every core."""
        for done, leaves in enumerate(chunks, 1):
            yield self(leaves)
            if self._machine_code and _route() != "numpy":
                break
            if done == 1:
                # What the others will take counts towards compiling now.
                self._seconds *= count

        def run(leaves: Sequence[Any]) -> Any:
            code: Any = self._machine_code
            return self._tree.unflatten(map(np.asarray, code(*leaves)))

        yield from on_every_core(self._as_set(run), chunks)

    def _transformed(self, leaves: Sequence[Any]) -> Any:
        # JAX keeps what it compiles for a function for as long as that function lives.
        if self._staged is None:
            whole = functools.partial(each_member, self._function, traces=self._traces)
            self._staged = whole, jax.jit(whole)
        # Without a `jit`, a batch or a derivative comes back here with concrete arrays.
        run = self._staged[0 if _is_traced(leaves) else 1]
        if self._traces:
            return run(*leaves)
        with _without_collecting():
            results = run(*leaves)
        self.size = size_of(tuple(code for code, *_ in self._traces.values()))
        return results

    def _in_numpy(self, work: Work, leaves: Sequence[Any], may_compile: bool) -> Any:
        assert self._translation is not None
        self._calls += work.began != self._work
        self._work, began = work.began, time.perf_counter()

        def consider_compiling() -> None:
            seconds = self._seconds + time.perf_counter() - began
            is_long = seconds > _PATIENCE + _PATIENCE_AN_OPERATION * self.size
            is_frequent = self._calls >= _CALLS and seconds > _TOO_SHORT * self._calls
            if may_compile and (is_long or is_frequent) and not self._is_ordered:
                self._is_ordered = True
                background.later(self._compile_in_background)

        def watch() -> None:
            if may_compile and self._machine_code:
                raise _Overtaken
            consider_compiling()
            work.show()

        results = self._translation(leaves, watch)
        consider_compiling()
        self._seconds += time.perf_counter() - began
        # JAX may go on to use an array's own memory, and a result may be an argument.
        pairs = zip(map(np.array, results), self._keys, strict=True)
        return jax.device_put([to_jax(*x) for x in pairs])

    def _in_machine_code(self, work: Work, leaves: Sequence[Any]) -> Any:
        code: Any = self._machine_code

        def run() -> Any:
            return jax.block_until_ready(code(*leaves))

        began = time.perf_counter()
        results = run() if self._last < _BRIEF else work.wait_for(self._as_set(run))
        self._last = time.perf_counter() - began
        return results

    def _as_set(self, job: Callable[..., Any]) -> Callable[..., Any]:
        """For another thread, since JAX's settings belong to one."""

        def run(*arguments: Any) -> Any:
            x64, partitionable = self._settings.values()
            with (
                jax.enable_x64(x64),
                jax.threefry_partitionable(partitionable),
                jax.debug_nans(False),
            ):
                return job(*arguments)

        return run

    def _prepare(self, work: Work, route: str) -> None:
        """Get what the route needs, by the least work."""
        if cache.folder() and self._key is None:
            self._key = cache.key_of(self._identity, self._facts)
            self._is_named = self._key is not None
        if route != "numpy" and self._load_machine_code():
            return
        if route != "compiled" and (found := self._kept("numpy")):
            self._translation = found
            return
        if route != "compiled" or (cache.folder() and not self._is_named):
            with contextlib.suppress(Untranslatable):
                self._translate()
        if route != "numpy" and not self._is_named and self._load_machine_code():
            return
        if self._machine_code is None and (
            route == "compiled" or not self._translation
        ):
            self._trace()
            work.wait_for(self._as_set(self._compile_here), "compiling")

    def _trace(self) -> None:
        def strongly_typed(*leaves: Any) -> Any:
            """NumPy has no weak types, and both routes must give the same."""
            return jax.tree.map(_without_weak_type, self._function(*leaves))

        if self._code is None:
            with _without_collecting():
                trace = jax.make_jaxpr(strongly_typed, return_shape=True)
                code, result = trace(*self._shapes)
            self._tree, self.size = jax.tree.structure(result), size_of(code)
            self._keys = [is_default_key(x.dtype) for x in jax.tree.leaves(result)]
            self._code = code

    def _translate(self) -> None:
        with _without_collecting():
            self._trace()
            self._translation = translation = Translation(self._code)
        if not translation.is_all_numpy:
            return
        if self._is_named:
            self._keep("numpy", translation)
        elif cache.folder():
            # Only its trace shows what a class or a function of the caller's does. The
            # translation holds all of that, with every constant.
            told = translation.source, translation.constants
            self._key = cache.key_of(told, self._facts)

    def _compile_here(self) -> None:
        self._machine_code = compiled = machine_code.compile_code(self._code)
        if self._key and (packed := machine_code.packed(compiled)):
            self._keep("xla", packed)

    def _compile_in_background(self) -> None:
        def compile() -> None:
            self._trace()
            if packed := background.compile_elsewhere(self._code, self._settings):
                self._machine_code = machine_code.unpacked(*packed)
                self._keep("xla", packed)
            elif not background.is_closing():
                self._compile_here()

        self._as_set(compile)()

    def _load_machine_code(self) -> bool:
        if packed := self._kept("xla"):
            # Whatever cannot be loaded is made again.
            with contextlib.suppress(Exception):
                self._machine_code = machine_code.unpacked(*packed)
        return self._machine_code is not None

    def _keep(self, form: str, code: Any) -> None:
        if self._key is None:
            return
        # A sample of the result: a pickled tree would copy equinox's sentinels.
        sample = self._tree.unflatten([0] * len(self._keys)) if self._is_named else None
        cache.store(f"{self._key}-{form}", (code, sample, self._keys, self.size))

    def _kept(self, form: str) -> Any:
        if self._key is None or not (entry := cache.load(f"{self._key}-{form}")):
            return None
        code, sample, self._keys, self.size = entry
        if self._is_named:
            self._tree = jax.tree.structure(sample)
        return code


def _without_weak_type(x: Any) -> Any:
    type = jax.typeof(x)
    return jax.lax.convert_element_type(x, type.dtype) if type.weak_type else x
