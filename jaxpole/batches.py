"""Batches too large for one `vmap`."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Generator, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .model.arrays import as_count
from .model.precision import precision_of
from .model.status import Status
from .results.design import deferring_errors
from .runtime.compiling import each_chunk
from .runtime.progress import bar, is_watched
from .runtime.snapshots import Snapshot, snapshot
from .runtime.translation.arrays import Untranslatable
from .runtime.translation.running import Translation

_CHUNK_ENTRIES = 2**18
# On a CPU a chunk's size does not depend on the count, so that all counts share their code.
# A small chunk wastes little on its filling, and shares the work evenly among the cores.
_SMALL_CHUNK, _LARGE_CHUNK = 32, 4096
# Up to so many members, small chunks serve however little work a member is.
_FEW = 256
_BRIEF: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


class SweepInterrupted(KeyboardInterrupt):
    """`results` holds the first `done` members; it is None if no chunk had finished."""

    def __init__(self, results: Any, done: int):
        super().__init__(f"the first {done} results are in this exception's .results")
        self.results, self.done = results, done


def sweep(
    fn: Callable[..., Any],
    *stacked: Any,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Any:
    """`vmap(fn)(*stacked)`, a chunk at a time, on every core; the results are NumPy.

    The arguments are arrays, lists or pytrees of arrays that share their first axis.
    NumPy input is computed in float64, and JAX input in its own precision. The results
    come in input order. Functions that compute the same share their code. Return only what
    you need: it all stays in memory. A failed design raises a `RuntimeError`, unless its
    verb has `throw=False`.

    After `jax.distributed.initialize`, every process makes the same call with the
    same arguments, does its share, and gets all the results.

    `progress` shows a bar; by default on a terminal or in a notebook. An interrupt
    raises `SweepInterrupted`, which keeps the finished chunks, and which stays
    reachable in an interactive session as `sys.last_value`.
    """
    arguments = tuple(np.asarray(x) if _is_table(x) else x for x in stacked)
    count = _count(arguments)
    with precision_of(arguments) as precision:
        if precision.traced:
            raise TypeError("sweep needs concrete input; under jit, use jax.vmap")
        arguments = jax.tree.map(np.asarray, arguments)

        def rows(chosen: Any) -> Any:
            return precision.cast(jax.tree.map(lambda x: x[chosen], arguments))

        messages: list[dict[Status, str]] = []

        def with_statuses(_: None, x: Any) -> Any:
            with deferring_errors() as deferred:
                result = fn(*x)
            messages[:] = deferred.messages
            return result, deferred.statuses

        member = snapshot(with_statuses, None, rows(0), with_rules=False)
        if chunk_size is None:
            chunk_size = _usual_size(member, rows(0), count)
        else:
            chunk_size = _shared_evenly(min(as_count("chunk_size", chunk_size), count))
        firsts = range(0, count, chunk_size)
        # The last chunk is filled with copies of its last member.
        places = (np.arange(k, k + chunk_size).clip(max=count - 1) for k in firsts)
        run = each_chunk if _on_one_cpu() else _on_all_devices
        with contextlib.closing(run(member, map(rows, places), len(firsts))) as parts:
            shown = is_watched() if progress is None else progress
            return _collected(_unless_failed(firsts, parts, messages), count, shown)


def _unless_failed(
    firsts: range, parts: Iterator[Any], messages: list[dict[Status, str]]
) -> Iterator[Any]:
    """Each chunk's results, without the statuses of the designs that must not fail."""
    for first, (results, statuses) in zip(firsts, parts, strict=True):
        for codes, reasons in zip(map(np.asarray, statuses), messages, strict=True):
            if failed := np.flatnonzero(codes > Status.APPROXIMATE).tolist():
                reason = reasons[Status(codes[failed[0]])]
                raise RuntimeError(f"member {first + failed[0]} failed: {reason}")
        yield results


def _on_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def _shared_evenly(size: int) -> int:
    return -(-size // jax.device_count()) * jax.device_count()


def _usual_size(member: Snapshot, first: Any, count: int) -> int:
    entries = sum(x.size for x in jax.tree.leaves(first))
    most = min(max(_CHUNK_ENTRIES // max(entries, 1), 1), _LARGE_CHUNK)
    if not _on_one_cpu():
        return _shared_evenly(min(most * jax.device_count(), count))
    return (
        most if count > _FEW and _is_brief(member, first) else min(most, _SMALL_CHUNK)
    )


def _is_brief(member: Snapshot, first: Any) -> bool:
    """Whether a member is so little work that a small chunk would be mostly overhead."""
    if member.code not in _BRIEF:
        try:
            translation = Translation(jax.make_jaxpr(member)(first))
            _BRIEF[member.code] = translation.is_brief(jax.tree.leaves(first))
        except Untranslatable:
            _BRIEF[member.code] = False
    return _BRIEF[member.code]


def _on_all_devices(
    member: Snapshot, chunks: Iterator[Any], _: int
) -> Generator[Any, None, None]:
    run, sharding = _sharded(member.code)

    def spread(x: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(x.shape, sharding, x.__getitem__)

    for chunk in chunks:
        yield run(jax.tree.map(spread, chunk))


@functools.lru_cache(maxsize=4)
def _sharded(code: Any) -> tuple[Callable[[Any], Any], NamedSharding]:
    mesh, spec = Mesh(np.array(jax.devices()), ("members",)), PartitionSpec("members")
    batch = jax.vmap(Snapshot([], [], code))
    # Each device loops on its own share, and none waits for another until the end.
    shared = jax.shard_map(
        batch, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
    )
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.jit(shared, out_shardings=everywhere), NamedSharding(mesh, spec)


def _collected(parts: Iterator[Any], count: int, shown: bool) -> Any:
    results, done, line = None, 0, bar(total=count, disable=not shown)
    try:
        for part in parts:
            if results is None:
                results = jax.tree.map(
                    lambda x: np.empty((count, *x.shape[1:]), x.dtype), part
                )
            size = 0
            for whole, rows in zip(*map(jax.tree.leaves, (results, part)), strict=True):
                size = min(len(rows), count - done)
                whole[done : done + size] = np.asarray(rows)[:size]
            done += size
            line.update(size)
    except KeyboardInterrupt:
        finished = jax.tree.map(lambda x: x[:done], results) if done else None
        raise SweepInterrupted(finished, done) from None
    finally:
        line.close()
    return results


def _is_table(x: Any) -> bool:
    return isinstance(x, list | range)


def _count(arguments: tuple[Any, ...]) -> int:
    lengths = set()
    for k, argument in enumerate(arguments):
        for x in jax.tree.leaves(argument):
            if np.ndim(x) == 0 or x.dtype == object:
                raise ValueError(
                    f"stacked[{k}] must be arrays with a first axis to map over; "
                    "let fn close over what all members share"
                )
            lengths.add(len(x))
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"stacked must have one length, of at least 1, but has {sorted(lengths)}"
        )
    return lengths.pop()
