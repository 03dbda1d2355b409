"""`jax.jit` for jaxpole's own functions."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from ..linalg.basics import Function, full_precision
from .programs import Program, settings

# The programs in memory hold at most so many traced operations together. That is about
# 12 tuned designs, 1 GB, and 15,000 of the 65,530 memory mappings that Linux allows.
_MAX_OPERATIONS = 80_000
# By their signatures, in the order of their last use.
programs: dict[Hashable, Program] = {}


def _make_room() -> None:
    """Drop the programs that were used longest ago."""
    total = 0
    for signature, program in reversed(list(programs.items())):
        if total > _MAX_OPERATIONS:
            programs.pop(signature, None)
        total += program.size


def compiled(static_argnums: tuple[int, ...] = ()) -> Callable[[Function], Function]:
    """Give a function that runs under `precision_of` a `Program` for each kind of call."""

    def decorate(function: Function) -> Any:
        exact = full_precision(function)
        name = function.__module__, function.__qualname__

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            fixed = tuple((k, arguments[k]) for k in static_argnums)
            free = [x for k, x in enumerate(arguments) if k not in static_argnums]
            leaves, tree = jax.tree.flatten(free)

            def of_leaves(*leaves: Any) -> Any:
                arguments = tree.unflatten(leaves)
                for k, value in fixed:
                    arguments.insert(k, value)
                return exact(*arguments)

            identity, types = (name, fixed, tree), tuple(map(jax.typeof, leaves))
            signature = call, identity, types, *settings().values()
            known = programs.pop(signature, None)
            program = programs[signature] = known or Program(of_leaves, identity, types)
            try:
                return program(leaves)
            finally:
                if known is None:
                    _make_room()

        return call

    return decorate
