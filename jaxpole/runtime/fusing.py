"""Code with loops in it as one CPU kernel.

XLA runs each fused operation as a task of its own, which on small matrices costs thirty
times the arithmetic. It compiles small loops whole, by marking them with an attribute,
and here a whole solver gets that mark. XLA does not document the attribute, and aborts
on what it cannot put in such a kernel. So only known operations go in, and only on
versions of JAX for which the tests have shown it to work.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from ..linalg.jaxprs import operations
from .rewriting import Rule, rewritten
from .speedups import offered

_TESTED = (0, 10) <= jax.__version_info__ < (0, 13)
# From so many entries, XLA gives these operations to a library, which no kernel can call.
_MAX_ENTRIES, _FOR_THE_LIBRARY = 4096, ("reduce_sum", "reduce_max", "reduce_min")

_FUSIBLE = frozenset(
    """abs acos add add_any and argmax argmin asin asinh atan atan2 bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call complex concatenate conj
    convert_element_type copy cos cosh cummax cummin cumprod cumsum custom_jvp_call
    custom_linear_solve custom_vjp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice empty2 eq erf_inv exp exp2 expm1 floor gather ge gt imag
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg nextafter
    nonbatchable not or pad platform_index pow random_bits random_seed random_split
    random_unwrap random_wrap real reduce_and reduce_max reduce_min reduce_or
    reduce_precision reduce_prod reduce_sum rem reshape rev round rsqrt scan
    select_if_vmap select_n shift_left shift_right_logical sign sin sinh slice split
    sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack
    unvmap_all unvmap_any unvmap_max while xor maybe_set""".split()  # noqa: SIM905
)


def is_small(code: Any, rule: Rule, most: int) -> bool:
    """Whether one member's code is short, known, and on small arrays."""

    def fits(operation: JaxprEqn) -> bool:
        known = operation.primitive.name in _FUSIBLE or rule(operation) is not None
        return known and _largest(operation.outvars) < _MAX_ENTRIES

    every = list(operations(code))
    return _TESTED and len(every) <= most and all(map(fits, every))


def as_one_kernel(
    function: Callable[..., Any], rule: Rule, arrays: Any
) -> Callable[..., list[Any]] | None:
    """The function, with what no kernel can hold replaced as the rule says.

    It is None if that leaves a large sum, such as one that stands for a product, or if
    JAX can no longer mark code.
    """
    marking = offered(
        "one kernel for a batch", "jax.experimental.xla_metadata", "set_xla_metadata"
    )
    if marking is None:
        return None

    def keeping_operands(*arrays: Any) -> Any:
        # XLA aborts on a kernel that has no use for one of its operands.
        return *function(*arrays), *(x.ravel()[:1] for x in arrays)

    def kernel(*arrays: Any) -> list[Any]:
        first, *rest = jaxpr_as_fun(code)(*arrays)[: -len(arrays)]
        marked = marking.set_xla_metadata(
            first, xla_cpu_small_call="true", inlineable="false"
        )
        return [marked, *rest]

    code = rewritten(keeping_operands, rule, arrays)
    sums = (x for x in operations(code) if x.primitive.name in _FOR_THE_LIBRARY)
    return kernel if all(_largest(x.invars) < _MAX_ENTRIES for x in sums) else None


def _largest(variables: Any) -> int:
    return max((getattr(x.aval, "size", 0) for x in variables), default=0)
