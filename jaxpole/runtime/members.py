"""A call that stays whole under `vmap`, so that each device runs a batch its own way."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from ..linalg.basics import own_settings
from ..linalg.jaxprs import shapes_of
from . import devices, meshes
from .devices import Schedule

# Its operands all start with the axes of the batch, each of full length or of length 1.
_call = Primitive("each_member")
_call.multiple_results = True
# From JAX 0.12 some operations are expanded before lowering. This one expands its own.
_call.is_high = lambda *_, **__: False  # pyright: ignore
# For the code of a member, that of its derivatives.
_DERIVED: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = (
    weakref.WeakKeyDictionary()
)


def each_member(
    function: Callable[..., Any],
    *arguments: Any,
    schedule: Schedule = Schedule(),  # noqa: B008
    depth: int = 0,
    traces: dict[Hashable, Any] | None = None,
) -> Any:
    """`function(*arguments)`, for arguments with `depth` axes of a batch in front.

    The function is traced for one member, and sees nothing of batches or meshes. If it
    reads nothing but its arguments, `traces` may keep its code for the next call. One that
    has effects is called as it stands.
    """
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple(
        x.update(shape=x.shape[depth:]) for x in shapes_of(map(jax.typeof, leaves))
    )
    x64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8
    traces = {} if traces is None else traces
    if (key := (tree, shapes, x64)) not in traces:
        traces[key] = _traced(lambda *x: function(*tree.unflatten(x)), shapes)
    code, tracers, result = traces[key]
    leaves += [jnp.expand_dims(x, range(depth)) for x in tracers]
    if leaves and not code.effects:
        leaves = meshes.alike(leaves, depth)
        results = _call.bind(*leaves, code=code, schedule=schedule, x64=x64)
    else:
        results = devices.mapped(jaxpr_as_fun(code), depth)(*leaves)
    return result.unflatten(results)


def _traced(function: Callable[..., Any], shapes: Any) -> tuple[Any, list[Any], Any]:
    """Code whose last arguments are the tracers that it closed over, those, and a tree."""
    with meshes.no_mesh():
        closed, result = jax.make_jaxpr(function, return_shape=True)(*shapes)
        tracers = [x for x in closed.consts if isinstance(x, jax.core.Tracer)]
        if not tracers or closed.effects:
            return closed, [], jax.tree.structure(result)

        def opened(leaves: Any, tracers: Any) -> Any:
            given = iter(tracers)
            consts = [
                next(given) if isinstance(x, jax.core.Tracer) else x
                for x in closed.consts
            ]
            return jax.core.eval_jaxpr(closed.jaxpr, consts, *leaves)

        code = jax.make_jaxpr(opened)(shapes, shapes_of(map(jax.typeof, tracers)))
    return code, tracers, jax.tree.structure(result)


def _traces_of(code: Any, *purpose: Hashable) -> dict[Hashable, Any]:
    return _DERIVED.setdefault(code, {}).setdefault(purpose, {})


@_call.def_abstract_eval
def _result_types(*types: Any, code: Any, **_: Any) -> list[Any]:
    batch = devices.batch_shape(code, types)
    return [meshes.result_type(types, batch, x) for x in code.out_avals]


def run_with(run: Callable[..., Any]) -> None:
    """Have `run(function, identity, arrays)` serve `vmap` and `grad` outside a `jit`."""

    @_call.def_impl
    def _(*arrays: Any, **params: Any) -> list[Any]:
        if jax.config.jax_disable_jit:  # pyright: ignore
            return devices.over_batch(params["code"])(*arrays)
        with jax.core.eval_context(), jax.enable_x64(params["x64"]), own_settings():
            whole = functools.partial(_call.bind, **params)
            return run(whole, tuple(params.items()), arrays)


def _batched(arrays: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
    arrays = [
        jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays, axes, strict=True)
    ]
    results = _call.bind(*arrays, **params)
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, code: Any, **_: Any) -> tuple[Any, Any]:
    """Two calls: the results with what their derivative needs, and that derivative."""
    depth = len(devices.batch_shape(code, primals))
    moving = [k for k, x in enumerate(tangents) if not isinstance(x, ad.Zero)]

    def linearise(*primals: Any) -> Any:
        def of_moving(*values: Any) -> Any:
            given = dict(zip(moving, values, strict=True))
            return jaxpr_as_fun(code)(*(given.get(k, x) for k, x in enumerate(primals)))

        return jax.linearize(of_moving, *(primals[k] for k in moving))

    def apply(linear: Any, tangents: Any) -> Any:
        return [x for x in linear(*tangents) if x.dtype != jax.dtypes.float0]

    traces = _traces_of(code, "linearised", *moving)
    results, linear = each_member(linearise, *primals, depth=depth, traces=traces)
    traces, changes = _traces_of(code, "applied"), [tangents[k] for k in moving]
    slopes = iter(each_member(apply, linear, changes, depth=depth, traces=traces))
    return results, [
        next(slopes)
        if jnp.issubdtype(x.dtype, jnp.inexact)
        else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x in results
    ]


def _transpose(cotangents: Any, *operands: Any, code: Any, **_: Any) -> list[Any]:
    linear = [k for k, x in enumerate(operands) if ad.is_undefined_primal(x)]
    known = {k: x for k, x in enumerate(operands) if k not in linear}
    used = {k: x for k, x in enumerate(cotangents) if not isinstance(x, ad.Zero)}
    depth = operands[linear[0]].aval.ndim - code.in_avals[linear[0]].ndim

    def pull_back(known: Any, used: Any) -> Any:
        def of_linear(*values: Any) -> Any:
            given = known | dict(zip(linear, values, strict=True))
            results = jaxpr_as_fun(code)(*(given[k] for k in range(len(operands))))
            return {k: results[k] for k in used}

        shapes = shapes_of(code.in_avals[k] for k in linear)
        return jax.linear_transpose(of_linear, *shapes)(used)

    def summed(x: Any, shape: tuple[int, ...]) -> Any:
        shared = [k for k in range(depth) if shape[k] != x.shape[k]]
        return jnp.sum(x, shared, keepdims=True) if shared else x

    if not used:
        return [None] * len(operands)
    traces = _traces_of(code, "transposed")
    pulled = each_member(pull_back, known, used, depth=depth, traces=traces)
    found = dict(zip(linear, pulled, strict=True))
    return [
        summed(found[k], x.aval.shape) if k in found else None
        for k, x in enumerate(operands)
    ]


def lower_with(form: Callable[..., Any], platform: str | None = None) -> None:
    """Have a platform, or all others, run batches by this form of `devices`."""

    def lower(context: Any, *values: Any, **params: Any) -> Any:
        code, types = params["code"], context.avals_in
        depth = len(devices.batch_shape(code, types))
        with jax.enable_x64(params["x64"]), own_settings():
            again = functools.partial(_call.bind, **params)
            if (shared := meshes.shared_out(again, types, depth)) is not None:
                return mlir.lower_fun(shared)(context, *values)
            context = context.replace(avals_in=list(map(meshes.local, types)))
            run = functools.partial(form, code, params["schedule"])
            with meshes.no_mesh():
                return mlir.lower_fun(run)(context, *values)

    mlir.register_lowering(_call, lower, platform)


batching.primitive_batchers[_call] = _batched
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
lower_with(devices.on_accelerator)
lower_with(devices.on_cpu, "cpu")
