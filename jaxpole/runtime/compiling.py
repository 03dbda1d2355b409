"""`jax.jit` for jaxpole's own functions, and the table of their programs."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from typing import Any

import jax

from ..linalg.basics import Function, full_precision
from .forms import settings
from .members import run_with
from .programs import Program
from .progress import working
from .snapshots import Snapshot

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


@contextlib.contextmanager
def _program(
    owner: Any, function: Callable[..., Any], identity: Hashable, leaves: Sequence[Any]
) -> Iterator[Program]:
    types = tuple(map(jax.typeof, leaves))
    signature = owner, identity, types, *settings().values()
    known = programs.pop(signature, None)
    program = programs[signature] = known or Program(function, identity, types)
    try:
        yield program
    finally:
        if known is None:
            _make_room()


def _run_whole(function: Callable[..., Any], identity: Hashable, arrays: Any) -> Any:
    with working(concrete=True), _program(None, function, identity, arrays) as program:
        return program(arrays)


run_with(_run_whole)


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

            with _program(call, of_leaves, (name, fixed, tree), leaves) as program:
                return program(leaves)

        return call

    return decorate


def each_chunk(
    function: Snapshot, chunks: Iterator[Any], count: int
) -> Generator[Any, None, None]:
    """`jax.vmap(function)` of so many pytrees of one type, in order."""
    first = next(chunks)
    leaves, tree = jax.tree.flatten(first)

    @full_precision
    def of_leaves(*leaves: Any) -> Any:
        return jax.vmap(function)(tree.unflatten(leaves))

    with _program(each_chunk, of_leaves, (function.code, tree), leaves) as program:
        every = itertools.chain([leaves], map(jax.tree.leaves, chunks))
        yield from program.each(every, count)
