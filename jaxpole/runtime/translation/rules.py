"""The table of rules, each of which writes one of JAX's operations in NumPy."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .layouts import Shape

Function = TypeVar("Function", bound=Callable[..., Any])


class Type(NamedTuple):
    shape: Shape
    dtype: np.dtype


class Rule(NamedTuple):
    """`write(writer, type, *operands, **parameters)`, which gives None to decline."""

    write: Callable[..., Any]
    parameters: frozenset[str]
    """Those that it knows. An operation with any other goes to XLA."""
    several: bool
    """Whether it takes a list of its results' types, and gives a list of them."""


RULES: dict[str, Rule] = {}


def rule(*names: str, several: bool = False) -> Callable[[Function], Function]:
    def register(write: Function) -> Function:
        arguments = inspect.signature(write).parameters.values()
        known = frozenset(x.name for x in arguments if x.kind == x.KEYWORD_ONLY)
        RULES.update(dict.fromkeys(names, Rule(write, known, several)))
        return write

    return register
