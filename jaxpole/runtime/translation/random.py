"""Rules for JAX's default random numbers. A key is held as one 64-bit integer.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), on each
entry's flat place as the counter.
"""

import math
from typing import Any

import jax
import numpy as np

from .entrywise import converted
from .layouts import Shape
from .rules import Type, rule
from .writer import Value, Writer

KEY = np.dtype(np.uint64)
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def is_default_key(dtype: Any) -> bool:
    return str(dtype) == "key<fry>"


def packed(words: Any) -> Any:
    """Keys, from their two words along the last axis."""
    words = np.asarray(words, KEY)
    return (words[..., 0] << 32 | words[..., 1])[()]


def unpacked(keys: Any) -> np.ndarray:
    return np.stack([keys >> 32, keys], axis=-1).astype(np.uint32)


def _threefry(keys: Any, shape: Shape) -> np.ndarray:
    """64 random bits for each key and each place in a shape."""
    first, second = np.moveaxis(unpacked(keys[..., None]), -1, 0)
    schedule = first, second, first ^ second ^ _PARITY
    x, y = unpacked(np.arange(math.prod(shape), dtype=KEY)).T
    x, y = x + first, y + second
    for k in range(1, 6):
        for turn in _ROTATIONS[(k - 1) % 2]:
            x = x + y
            y = x ^ (y << turn | y >> 32 - turn)
        x, y = x + schedule[k % 3], y + schedule[(k + 1) % 3] + k
    return (x.astype(KEY) << 32 | y).reshape(keys.shape + shape)[()]


def _folded_bits(keys: Any, shape: Shape) -> np.ndarray:
    bits = _threefry(keys, shape)
    return (bits >> 32 ^ bits).astype(np.uint32)


def _counts_by_place() -> bool:
    """JAX's older way of counting is left to XLA."""
    return jax.config.jax_threefry_partitionable  # pyright: ignore


@rule("random_seed")
def _seed(w: Writer, type: Type, seeds: Value, *, impl: Any) -> Value | None:
    """The key has the bits of its seed."""
    if seeds.dtype.itemsize < 4:
        return None
    return converted(w, converted(w, seeds, np.dtype(f"u{seeds.dtype.itemsize}")), KEY)


@rule("random_wrap")
def _wrap(w: Writer, type: Type, words: Value, *, impl: Any) -> Value:
    return w.call("{0}({1})", [packed, words], *type)


@rule("random_unwrap")
def _unwrap(w: Writer, type: Type, keys: Value) -> Value:
    return w.call("{0}({1})", [unpacked, keys], *type)


@rule("random_split")
def _split(w: Writer, type: Type, keys: Value, *, shape: Shape) -> Value | None:
    if not _counts_by_place():
        return None
    own = type.shape[len(keys.shape) :]
    return w.call(f"{{0}}({{1}}, {own})", [_threefry, keys], *type)


@rule("random_bits")
def _bits(
    w: Writer,
    type: Type,
    keys: Value,
    *,
    bit_width: int,
    shape: Shape,
    num_streams: int = 1,
) -> Value | None:
    if not _counts_by_place() or bit_width < 32 or num_streams != 1:
        return None
    draw = _threefry if bit_width == 64 else _folded_bits
    own = type.shape[len(keys.shape) :]
    return w.call(f"{{0}}({{1}}, {own})", [draw, keys], *type)
