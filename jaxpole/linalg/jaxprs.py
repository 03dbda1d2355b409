"""The one way to walk traced code, for whatever runs it on other values than JAX's."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal  # pyright: ignore

from .basics import full_precision

Value = TypeVar("Value")
Code = Jaxpr | ClosedJaxpr

# Operations that only call some code: the parameter that holds it, and their others,
# which matter to a compiler or a derivative but not to the result.
_CALLS = {
    name: (held, {held, *others.split()})
    for name, held, others in (
        (
            "jit",
            "jaxpr",
            "name inline keep_unused donated_invars ctx_mesh compiler_options_kvs "
            "in_shardings out_shardings in_layouts out_layouts",
        ),
        ("closed_call", "call_jaxpr", ""),
        ("eval_jaxpr", "call_jaxpr", ""),
        ("custom_jvp_call", "call_jaxpr", "jvp_jaxpr_fun num_consts symbolic_zeros"),
        (
            "custom_vjp_call",
            "call_jaxpr",
            "fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros",
        ),
        ("custom_vmap_call", "call", "rule in_tree out_tree"),
        ("remat2", "jaxpr", "prevent_cse differentiated policy"),
        ("each_member", "code", "schedule x64"),
    )
}
# These hold their rules for transformations as functions, which each trace makes anew.
WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
# Parameters that say where an array lies, or that promise something to a compiler.
_HINTS = {
    "sharding",
    "out_sharding",
    "weak_type",
    "unique_indices",
    "indices_are_sorted",
}
# Parameters that change nothing while they are None.
_OPTIONS = {"accuracy", "out_dtype", "implementation", "algorithm", "use_magma"}
# Operations of equinox and lineax that are written in JAX's own.
_COMPOSITE = ("maybe_set", "linear_solve", "vprim")


def evaluate(
    code: Any,
    arguments: Sequence[Value],
    apply: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
    constant: Callable[[Any, Any], Value] = lambda value, _: value,
) -> list[Value]:
    """The code's results, with `apply(operation, operands)` for each of its operations.

    `constant(value, type)` makes an operand of each number that the code holds.
    """
    inner = getattr(code, "jaxpr", code)
    held = zip(inner.constvars, getattr(code, "consts", ()), strict=True)
    known = {variable: constant(x, variable.aval) for variable, x in held}
    known.update(zip(inner.invars, arguments, strict=True))

    def read(variables: Iterable[Any]) -> list[Value]:
        return [
            constant(x.val, x.aval) if type(x) is Literal else known[x]
            for x in variables
        ]

    for operation in inner.eqns:
        results = apply(operation, read(operation.invars))
        known.update(zip(operation.outvars, results, strict=True))
    return read(inner.outvars)


def called(operation: JaxprEqn) -> Code | None:
    """The code that gives the operation's results from its operands, if it has such.

    It is None for a call with a parameter that is not known here.
    """
    name, given = operation.primitive.name, operation.params
    if name not in _CALLS:
        form = composite_form(operation)
        return form and traced_like(form, operation)
    held, known = _CALLS[name]
    if not known.issuperset(given):
        return None
    code = given[held]
    # Under `vmap`, `each_member` keeps the code of one member.
    if name == "each_member" and shapes(code.jaxpr.invars) != shapes(operation.invars):
        return None
    return code


def composite_form(operation: JaxprEqn) -> Callable[..., Any] | None:
    """For an operation that stands for several plainer ones, a function of those."""
    primitive: Any = operation.primitive
    if primitive.name in _COMPOSITE:
        return partial(primitive.impl, **operation.params)
    if primitive.name == "call_hi_primitive":
        return partial(primitive.to_lojax, **operation.params)
    return None


def traced_like(function: Callable[..., Any], operation: JaxprEqn) -> Any:
    """The code of a function that takes the operation's operands."""
    types = shapes_of(x.aval for x in operation.invars)
    return jax.make_jaxpr(full_precision(function))(*types)


def parameters(operation: JaxprEqn) -> dict[str, Any]:
    """The parameters that may bear on the result. A rule must know every one of them."""
    return {
        name: x
        for name, x in operation.params.items()
        if name not in _HINTS and not (x is None and name in _OPTIONS)
    }


def bound(operation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The operation's results, as JAX itself gives them."""
    primitive = operation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(operation.params))
    return results if primitive.multiple_results else [results]


def operations(code: Any, into_members: bool = True) -> Iterator[JaxprEqn]:
    """The operations of traced code, at any depth, or all outside `each_member`."""
    seen, waiting = set(), [code]
    while waiting:
        if isinstance(code := waiting.pop(), tuple):
            waiting += code
        elif isinstance(code, Code) and code not in seen:
            seen.add(code)
            for operation in code.eqns:
                yield operation
                if into_members or operation.primitive.name != "each_member":
                    waiting += operation.params.values()


def size_of(code: Any) -> int:
    """A measure of the time and the memory that it takes to compile traced code."""
    return sum(1 for _ in operations(code))


def shapes(variables: Iterable[Any]) -> list[tuple[int, ...]]:
    return [x.aval.shape for x in variables]


def shapes_of(values: Iterable[Any]) -> list[jax.ShapeDtypeStruct]:
    """Types with nothing of where their arrays lie."""
    return [
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in values
    ]
