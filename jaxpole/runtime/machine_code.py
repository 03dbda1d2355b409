"""Traced code as XLA compiles it for a CPU, and as bytes for the disk or a pipe."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from ..linalg.jaxprs import operations, shapes_of
from .chunks import in_chunks
from .rewriting import rewritten
from .speedups import drop, dropped, offered

# From flat arrays to a list of them.
MachineCode = Callable[..., Sequence[jax.Array]]

# Arrays of up to so many entries are small.
_SMALL = 1024
_KEEPING, _TUNING = "keeping compiled code", "its options for the compiler"


def _options(largest: int) -> dict[str, Any]:
    """XLA's options for graphs of many kernels, on arrays of up to this size."""
    options: dict[str, Any] = {}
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


def lower(code: Any) -> Any:
    shapes = shapes_of(code.in_avals)
    if any(map(in_chunks, operations(code))):
        code = rewritten(jaxpr_as_fun(code), in_chunks, shapes)
    # Stored code takes its arguments by position, so none may be pruned.
    return jax.jit(jaxpr_as_fun(code), keep_unused=True).lower(*shapes)


def compile_code(code: Any) -> MachineCode:
    lowered, largest = lower(code), max((x.size for x in code.in_avals), default=0)
    if _TUNING in dropped:
        return lowered.compile({})
    try:
        return lowered.compile(_options(largest))
    except Exception as error:
        # If the options were not at fault, this raises again.
        compiled = lowered.compile({})
        drop(_TUNING, error)
        return compiled


def serializer() -> Any:
    names = "serialize", "deserialize_and_load"
    return offered(_KEEPING, "jax.experimental.serialize_executable", *names)


def packed(compiled: Any) -> tuple[bytes, int, int] | None:
    """The code, and how many arguments and results it has; None if it cannot be stored."""
    # Code that JAX took from its own cache would be written without its kernels.
    if jax.config.jax_compilation_cache_dir or not serializer():  # pyright: ignore
        return None
    with contextlib.suppress(Exception):
        binary, arguments, results = serializer().serialize(compiled)
        return binary, arguments.num_leaves, results.num_leaves


def unpacked(binary: bytes, arguments: int, results: int) -> MachineCode:
    _load_lapack()
    return serializer().deserialize_and_load(
        binary,
        jax.tree.structure(((0,) * arguments, {})),
        jax.tree.structure([0] * results),
        execution_devices=jax.local_devices()[:1],
    )


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, which stored code skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
