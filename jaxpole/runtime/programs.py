"""A function's code for one shape: compiled cheaply first, and well if much used."""

import contextlib
import functools
import os
import pickle
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from ..linalg.jaxprs import operations, size_of
from . import cache
from .chunks import in_chunks
from .progress import Work
from .rewriting import rewritten
from .speedups import drop, dropped, offered

# Arrays of up to so many entries are tiny, small or middling.
_TINY, _SMALL, _MIDDLING = 16, 1024, 4096
# Cheap code compiles three times faster, and runs up to ten times slower. It is
# replaced after so many calls, or once it has run for so many seconds and for as long as
# the better code would take to compile.
_CHEAP_CALLS, _CHEAP_SECONDS = 3, 3.0
# Code that last ran for longer than this is waited for on another thread.
_BRIEF = 0.02
_CHEAP = "xla_backend_optimization_level"
_KEEPING, _TUNING = "keeping compiled code on disk", "its options for the compiler"


def _options(largest: int, cheap: bool) -> dict[str, Any]:
    """XLA's options for graphs of many kernels, on arrays of up to this size."""
    options: dict[str, Any] = {_CHEAP: 0} if cheap else {}
    if jax.__version_info__ < (0, 11):
        # The older emitters compile in half the time, and run as fast.
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_cpu_enable_concurrency_optimized_scheduler"] = False
    if largest <= _SMALL:
        # Waking a second thread takes longer than any of these kernels.
        options["xla_cpu_multi_thread_eigen"] = False
        if (0, 10) <= jax.__version_info__ < (0, 11):
            options["xla_cpu_experimental_ynn_fusion_type"] = ""
            # Each copy that this spares in a loop is a kernel.
            options["xla_cpu_copy_insertion_use_region_analysis"] = True
    return options


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, which stored code skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


class Program:
    """`function(*leaves)` on the CPU. `identity` must settle what tracing it gives."""

    def __init__(self, function: Callable[..., Any], identity: Any, leaves: list[Any]):
        # Stored code takes its arguments by position, so none may be pruned.
        self.function = jax.jit(function, keep_unused=True)
        self.x64 = jnp.result_type(float) == np.float64
        shapes = [(x.shape, str(x.dtype), x.weak_type) for x in map(jax.typeof, leaves)]
        self.identity = identity, shapes
        self.largest = max((np.size(x) for x in leaves), default=0)
        self.code, self.cheap, self.size = None, False, 0
        self.work, self.calls, self.seconds, self.last = None, 0, 0.0, np.inf
        self.compiling = 0.0

    def __call__(self, work: Work, leaves: list[Any]) -> Any:
        self.calls += work.began != self.work
        self.work = work.began
        worthwhile = self.seconds > max(_CHEAP_SECONDS, 2 * self.compiling)
        in_use = self.calls > _CHEAP_CALLS or worthwhile
        # Optimised code would save tiny arrays a millisecond at most.
        if self.code is None or (self.cheap and in_use and self.largest > _TINY):
            cheap = self.code is None and self.largest <= _MIDDLING
            with work.noting_interrupts():
                self._prepare(work, leaves, cheap)
        code: Any = self.code

        def run() -> Any:
            return jax.block_until_ready(code(*leaves))

        def run_elsewhere() -> Any:
            # These settings belong to a thread.
            with jax.enable_x64(self.x64), jax.debug_nans(False):
                return run()

        began = time.perf_counter()
        result = run() if self.last < _BRIEF else work.wait_for(run_elsewhere)
        self.last = time.perf_counter() - began
        self.seconds += self.last
        return result

    def _prepare(self, work: Work, leaves: list[Any], cheap: bool) -> None:
        # A level that the caller has set for XLA holds.
        cheap &= _CHEAP not in os.environ.get("XLA_FLAGS", "")
        folder = cache.folder()
        folder = folder if folder and _serializer() else None
        key = cache.key_of(self.identity) if folder else None
        lowered = None if key else self._lowered(leaves)
        # Only its trace shows what a class or a function of the user's does.
        if folder and lowered and "callback" not in (text := lowered.as_text()):
            key = cache.key_of(text)

        def path(cheap: bool) -> Path | None:
            if folder is None or key is None:
                return None
            return folder / f"{key}-{'cheap' if cheap else 'fast'}"

        for grade in sorted({False, cheap}):
            if found := _loaded(path(grade), leaves, lowered):
                (self.code, self.size), self.cheap = found, grade
                return
        ready = lowered or self._lowered(leaves)

        def build() -> Any:
            code = _compiled(ready, _options(self.largest, cheap))
            _store(path(cheap), code, self.size, with_result=lowered is None)
            return code

        began = time.perf_counter()
        self.code, self.cheap = work.wait_for(build, "compiling"), cheap
        self.compiling = time.perf_counter() - began

    def _lowered(self, leaves: list[Any]) -> Any:
        traced = self.function.trace(*leaves)
        self.size = size_of(traced.jaxpr)
        if any(map(in_chunks, operations(traced.jaxpr))):
            run = jaxpr_as_fun(rewritten(self.function, in_chunks, leaves))
            tree = jax.tree.structure(traced.out_info)
            safe = jax.jit(lambda *x: tree.unflatten(run(*x)), keep_unused=True)
            traced = safe.trace(*leaves)
        return traced.lower()


def _compiled(lowered: Any, options: dict[str, Any]) -> Any:
    if _TUNING in dropped:
        return lowered.compile({})
    try:
        return lowered.compile(options)
    except Exception as error:
        # If the options were not at fault, this raises again.
        code = lowered.compile({})
        drop(_TUNING, error)
        return code


def _serializer() -> Any:
    names = "serialize", "deserialize_and_load"
    return offered(_KEEPING, "jax.experimental.serialize_executable", *names)


def _store(path: Path | None, code: Any, size: int, with_result: bool) -> None:
    # Code that JAX took from its own cache would be written without its kernels.
    if path is None or jax.config.jax_compilation_cache_dir:  # pyright: ignore
        return
    # Whatever cannot be stored is compiled again.
    with contextlib.suppress(Exception):
        binary, _, tree = _serializer().serialize(code)
        # A sample of the result: a pickled tree would copy equinox's sentinels.
        sample = tree.unflatten([0] * tree.num_leaves) if with_result else None
        cache.write(path, zlib.compress(pickle.dumps((binary, sample, size)), 1))


def _loaded(
    path: Path | None, leaves: list[Any], lowered: Any
) -> tuple[Any, int] | None:
    if path is None or (content := cache.read(path)) is None:
        return None
    with contextlib.suppress(Exception):
        binary, sample, size = pickle.loads(zlib.decompress(content))
        _load_lapack()
        code = _serializer().deserialize_and_load(
            binary,
            jax.tree.structure((tuple(leaves), {})),
            jax.tree.structure(sample) if lowered is None else lowered.out_tree,
            execution_devices=jax.local_devices()[:1],
        )
        return code, size
