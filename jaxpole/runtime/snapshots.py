"""A caller's function as the code that it runs now, so that programs go by that code.

JAX knows a function by its identity. In a notebook that fails both ways: one function
reads a global that has changed, and a cell that is run again makes an equal new one.
"""

import contextlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

from ..linalg.basics import full_precision
from ..linalg.jaxprs import WITH_RULES, Code, operations

_KEYS: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def is_own(code: Any) -> bool:
    """Whether a function or a class is jaxpole's, which reads nothing but its arguments."""
    # A decorator copies `__module__` from the function that it wraps.
    home = getattr(code, "__globals__", {}).get("__name__", "")
    return (code.__module__ if isinstance(code, type) else home).startswith("jaxpole.")


def _key(x: Any) -> Hashable:
    """Equal for code, and for parts of it, that compute alike."""
    if isinstance(x, Code) and not isinstance(x, Jaxpr):
        return _key(x.jaxpr), _key(x.consts)
    if isinstance(x, Jaxpr):
        if x not in _KEYS:
            _KEYS[x] = _operations_key(x)
        return _KEYS[x]
    if isinstance(x, tuple | list):
        return tuple(map(_key, x))
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        return str(x.dtype), _key(jax.random.key_data(x))
    if (hasattr(x, "__array__") and not isinstance(x, type)) or isinstance(
        x, float | complex
    ):
        array = np.asarray(x)
        return array.dtype, array.shape, array.tobytes()
    return cast(Hashable, x)


def _operations_key(code: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> Hashable:
        return tuple(
            (
                x.aval,
                _key(x.val)
                if isinstance(x, Literal)
                else numbers.setdefault(x, len(numbers)),
            )
            for x in variables
        )

    steps = [
        named(code.constvars),
        named(code.invars),
        _key(getattr(code, "consts", ())),
    ]
    for operation in code.eqns:
        ruled = operation.primitive.name in WITH_RULES
        params = {
            k: x
            for k, x in operation.params.items()
            if not ruled or isinstance(x, Code | int)
        }
        steps += [
            operation.primitive,
            _key(sorted(params.items())),
            named(operation.invars),
            named(operation.outvars),
        ]
    return *steps, named(code.outvars)


class _Code:
    """Traced code with its constants, but for the tracers among them, which are None."""

    def __init__(self, traced: Any, result: Any, derivative: Any):
        (self.jaxpr, self.consts), self.result = _taken_apart(traced), result
        rules = derivative and _taken_apart(derivative)
        self.key = _key((self.jaxpr, self.consts, rules)), result
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.key == other.key


def _taken_apart(traced: Any) -> tuple[Any, list[Any]]:
    """Code that takes its constants as its first arguments, and copies of those.

    A caller may change an array in place, and JAX would not look at it again for as long
    as any code held it.
    """

    def copied(x: Any) -> Any:
        if isinstance(x, jax.core.Tracer):
            return None
        return x if isinstance(x, jax.Array) else np.array(x)

    code = traced.jaxpr
    code = code.replace(constvars=[], invars=[*code.constvars, *code.invars])
    return code, list(map(copied, traced.consts))


class Snapshot(eqx.Module):
    """A function of one argument, for the shapes that it was traced with."""

    numbers: list[Any]
    """The leaves of the object that owns the function."""
    tracers: list[Any]
    """Those that the function closed over."""
    code: _Code = eqx.field(static=True)

    def __call__(self, argument: Any) -> Any:
        jaxpr, tracers = self.code.jaxpr, iter(self.tracers)
        consts = [next(tracers) if x is None else x for x in self.code.consts]
        given = zip(
            [*consts, *self.numbers, *jax.tree.leaves(argument)],
            jaxpr.invars,
            strict=True,
        )
        values = [jnp.asarray(x, variable.aval.dtype) for x, variable in given]
        results = jax.core.eval_jaxpr(jaxpr, [], *values)
        return self.code.result.unflatten(results)


def snapshot(
    method: Callable[[Any, Any], Any],
    owner: Any,
    argument: Any,
    with_rules: bool = True,
) -> Snapshot:
    """`method(owner, argument)`, of which the owner's leaves stay free to change.

    Only `with_rules` are two functions told apart that differ in their derivatives alone.
    """
    numbers = jax.tree.leaves(owner)
    leaves, tree = jax.tree.flatten((owner, argument))
    shapes = [jax.ShapeDtypeStruct(np.shape(x), x.dtype) for x in leaves]

    # A new function each time, or JAX would remember an old trace.
    @full_precision
    def of_leaves(*leaves: Any) -> Any:
        return method(*tree.unflatten(leaves))

    try:
        traced, result = jax.make_jaxpr(of_leaves, return_shape=True)(*shapes)
    except jax.errors.JAXTypeError as error:
        error.add_note(
            "jaxpole traces your function, so write it with jax.numpy in place of numpy "
            "or math, and with jnp.where in place of an `if` on its arguments."
        )
        raise
    derivative = None
    if with_rules and any(
        x.primitive.name in WITH_RULES for x in operations(traced, into_members=False)
    ):
        # Only a derivative shows what a rule does. Where there is none, no rule matters.
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            derivative = jax.make_jaxpr(lambda *x: _pulled_back(of_leaves, x))(*shapes)
    tracers = [x for x in traced.consts if isinstance(x, jax.core.Tracer)]
    return Snapshot(
        numbers, tracers, _Code(traced, jax.tree.structure(result), derivative)
    )


def _pulled_back(function: Callable[..., Any], arguments: Any) -> Any:
    results, pull_back = jax.vjp(function, *arguments)
    return [x for x in pull_back(results) if x.dtype != jax.dtypes.float0]
