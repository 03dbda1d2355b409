"""`jax.jit` for jaxpole's own functions."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.core

from ..linalg.basics import Function, full_precision
from ..linalg.jaxprs import size_of
from .members import each_member
from .programs import Program
from .progress import Work, current_work

# The programs in memory hold at most so many traced operations together. That is about
# 12 tuned designs, 1 GB, and 15,000 of the 65,530 memory mappings that Linux allows.
_MAX_OPERATIONS = 80_000
# By their signatures, in the order of their last use.
programs: dict[Hashable, "Program | _Staged"] = {}
_CONFIG: Any = jax.config


def _on_first_cpu(leaves: list[Any]) -> bool:
    if jax.default_backend() != "cpu" or _CONFIG.jax_disable_jit:
        return False
    if any(isinstance(x, jax.core.Tracer) for x in leaves):
        return False
    if jax.device_count() == 1:
        return True
    home = {jax.devices()[0]}
    placed = all(x.devices() == home for x in leaves if isinstance(x, jax.Array))
    return placed and jax.process_count() == 1 and not _CONFIG.jax_default_device


class _Staged:
    """`function(*leaves)` under JAX's transformations, or on another device.

    JAX keeps what it compiles for a function for as long as that function lives.
    """

    def __init__(self, function: Callable[..., Any], leaves: list[Any]):
        self.function = jax.jit(lambda *leaves: each_member(function, *leaves))
        self.size = size_of(self.function.trace(*leaves).jaxpr)

    def __call__(self, _: Work | None, leaves: list[Any]) -> Any:
        return self.function(*leaves)


def _make_room() -> None:
    """Drop the programs that were used longest ago."""
    total = 0
    for signature, program in reversed(list(programs.items())):
        if total > _MAX_OPERATIONS:
            programs.pop(signature, None)
        total += program.size


def compiled(static_argnums: tuple[int, ...] = ()) -> Callable[[Function], Function]:
    """Compile a function that runs under `precision_of`.

    Concrete calls on a CPU get a `Program`, and all others go through `each_member`.
    """

    def decorate(function: Function) -> Any:
        exact, name = (
            full_precision(function),
            (function.__module__, function.__qualname__),
        )

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            fixed = tuple((k, arguments[k]) for k in static_argnums)
            free = [x for k, x in enumerate(arguments) if k not in static_argnums]
            leaves, tree = jax.tree.flatten(free)
            work = current_work() if _on_first_cpu(leaves) else None

            def of_leaves(*leaves: Any) -> Any:
                arguments = tree.unflatten(leaves)
                for k, value in fixed:
                    arguments.insert(k, value)
                return exact(*arguments)

            # These settings change what a trace gives.
            settings = (
                str(jax.dtypes.canonicalize_dtype(float)),
                _CONFIG.jax_threefry_partitionable,
            )
            identity = name, fixed, tree, settings
            signature = call, work is None, identity, tuple(map(jax.typeof, leaves))
            known = programs.pop(signature, None)
            program = known or (
                Program(of_leaves, identity, leaves)
                if work
                else _Staged(of_leaves, leaves)
            )
            programs[signature] = program
            try:
                return program(work, leaves)  # pyright: ignore
            finally:
                if known is None:
                    _make_room()

        return call

    return decorate
