"""Traced code with JAX's library calls replaced by the array code of `linalg.plain`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.extend.core.primitives import closed_call_p

from ..linalg.jaxprs import Code, composite_form, shapes_of, traced_like
from ..linalg.plain import eigenvalues, factors, indexing, singular

# From an operation to array code that does the same, or None if it is to stay.
Rule = Callable[[JaxprEqn], Callable[..., Any] | None]

_SCATTERS = {
    "scatter": lambda _, new: new,
    "scatter-add": jnp.add,
    "scatter-mul": jnp.multiply,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}


def matrix_form(operation: JaxprEqn) -> Callable[..., Any] | None:
    """For a factorisation, its plain form on one matrix."""
    given, partial = operation.params, functools.partial
    if not all(getattr(x.aval, "size", 0) for x in operation.invars):
        return None
    match operation.primitive.name:
        case "eig" if not given["compute_left_eigenvectors"]:
            vectors = given["compute_right_eigenvectors"]
            return partial(eigenvalues.by_qr, vectors=vectors)
        case "eigh" if given["sort_eigenvalues"] and not given["subset_by_index"]:
            return partial(singular.eigh, lower=given["lower"])
        case "svd" if not given["subset_by_index"]:
            names = "full_matrices", "compute_uv"
            return partial(singular.svd, **{x: given[x] for x in names})
        case "qr" if not given["pivoting"]:
            return partial(factors.qr, full_matrices=given["full_matrices"])
        case "triangular_solve":
            return partial(factors.triangular_solve, **given)
        case "geqrf":
            return factors.packed_qr
        case "ormqr":
            return partial(factors.times_packed, **given)
        case "lu":
            return factors.lu
        case "cholesky":
            return factors.cholesky
    return None


def flow_form(operation: JaxprEqn) -> Callable[..., Any] | None:
    """For a product, a sort, a scatter or a branch, its plain form."""
    given, name = operation.params, operation.primitive.name
    if name == "dot_general":
        dtype = operation.outvars[0].aval.dtype  # pyright: ignore
        return lambda x, y: indexing.dot(x, y, given["dimension_numbers"], dtype)
    if name == "sort":
        return functools.partial(indexing.sort, **given)
    if name == "cond" and given.get("branches_platforms", [()])[-1] is None:
        # What is meant for a CPU counts on LAPACK, and the plain forms take its place.
        return lambda _, *operands: jaxpr_as_fun(given["branches"][-1])(*operands)
    if name == "cond":
        return functools.partial(_every_branch, given["branches"])
    if name in _SCATTERS and (name != "scatter" or given["update_jaxpr"] is None):
        clip = given["mode"] == jax.lax.GatherScatterMode.CLIP
        numbers = given["dimension_numbers"]
        return functools.partial(
            indexing.scatter, _SCATTERS[name], numbers=numbers, clip=clip
        )
    return None


def _every_branch(branches: Any, index: Any, *operands: Any) -> list[Any]:
    """What `vmap` makes of a branch."""
    results = zip(*(jaxpr_as_fun(x)(*operands) for x in branches), strict=True)
    return [jax.lax.select_n(index, *cases) for cases in results]


def rewritten(function: Callable[..., Any], rule: Rule, arrays: Any) -> Any:
    """The code of one call, with each operation replaced as the rule says."""
    done: dict[Any, Any] = {}

    def visit(x: Any) -> Any:
        if isinstance(x, tuple) and any(isinstance(y, Code) for y in x):
            return getattr(x, "_make", tuple)(map(visit, x))
        if not isinstance(x, Code):
            return x
        if x not in done:
            if isinstance(x, Jaxpr):
                done[x] = x.replace(eqns=list(map(replaced, x.eqns)))
            else:
                done[x] = x.replace(jaxpr=visit(x.jaxpr))
        return done[x]

    def replaced(operation: JaxprEqn) -> JaxprEqn:
        if operation.primitive.name == "each_member":
            return operation  # It rewrites its own code, once that is batched.
        if (form := composite_form(operation) or rule(operation)) is None:
            return operation.replace(
                params={k: visit(x) for k, x in operation.params.items()}
            )
        types = tuple(x.aval for x in operation.invars)
        key = operation.primitive, types, *operation.params.items()
        if key not in done:
            done[key] = visit(traced_like(form, operation))
        return operation.replace(
            primitive=closed_call_p, params={"call_jaxpr": done[key]}
        )

    return visit(jax.make_jaxpr(jax.jit(function))(*shapes_of(map(jax.typeof, arrays))))
