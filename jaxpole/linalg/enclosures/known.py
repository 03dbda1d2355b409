"""The operations that a proof follows, and what to call the others."""

from pathlib import Path
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from ..jaxprs import called, parameters
from .rules import ENTRYWISE, FOLDS, LOGIC

# Operations that only copy entries, and which of their operands are indices.
MOVES = {
    **dict.fromkeys(("reshape", "squeeze", "transpose", "rev", "slice"), slice(0)),
    **dict.fromkeys(("broadcast_in_dim", "tile", "copy", "stop_gradient"), slice(0)),
    **dict.fromkeys(("concatenate", "stack", "pad", "split", "unstack"), slice(0)),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "select_n": slice(1),
}
_SCATTER = "dimension_numbers mode update_jaxpr update_consts"
_PRODUCT = "dimension_numbers precision preferred_element_type"
# Each operation that has a rule, with all the parameters that its rule allows for.
_PARAMETERS = {
    **dict.fromkeys((*MOVES, *ENTRYWISE, *LOGIC, "lu"), ""),
    **dict.fromkeys((*FOLDS, "reduce_sum"), "axes"),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), _SCATTER),
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "conv_general_dilated": f"{_PRODUCT} window_strides padding lhs_dilation "
    "rhs_dilation feature_group_count batch_group_count",
    "convert_element_type": "new_dtype",
    "cumsum": "axis reverse",
    "dot_general": _PRODUCT,
    "dynamic_slice": "slice_sizes",
    "gather": "dimension_numbers slice_sizes mode fill_value",
    "integer_pow": "y",
    "lu_pivots_to_permutation": "permutation_size",
    "pad": "padding_config",
    "reshape": "new_sizes dimensions",
    "rev": "dimensions",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "squeeze": "dimensions",
    "stack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "unstack": "axis",
}
_JAX, _JAXPOLE = Path(jax.__file__).parent, Path(__file__).parents[2]


def is_known(operation: JaxprEqn) -> bool:
    """Whether a rule knows the operation, and each of its parameters."""
    name, given = operation.primitive.name, parameters(operation)
    if name not in _PARAMETERS or not set(given) <= set(_PARAMETERS[name].split()):
        return False
    if name == "scatter" and (update := given["update_jaxpr"]) is not None:
        # `.at[].apply` is a scatter too. A plain one gives the new entry as it is.
        return not update.eqns and list(update.outvars) == list(update.invars[1:])
    # Anything else names an algorithm, which may round to fewer digits.
    return isinstance(given.get("precision"), tuple | None)


def code_run_by(operation: JaxprEqn, operands: list[Any]) -> tuple[Any, list[Any]]:
    """The code that gives the operation's results, or None, and its arguments."""
    name, given = operation.primitive.name, operation.params
    if name == "custom_linear_solve":
        # JAX runs `solve`, and never checks it against the matrix.
        counts = given["const_lengths"]
        first = counts.matvec + counts.vecmat
        held = operands[first : first + counts.solve]
        return given["jaxprs"].solve, held + operands[sum(counts) :]
    if name == "cond" and (platforms := given.get("branches_platforms")):
        here = (x is None or jax.default_backend() in x for x in platforms)
        return given["branches"][list(here).index(True)], operands[1:]
    return called(operation), operands


def is_from_jax(code: Any) -> bool:
    """Whether it is the code of one of JAX's own functions."""
    file = getattr(code, "jaxpr", code).debug_info.func_filename
    return Path(file or "").is_relative_to(_JAX)


def described(operation: JaxprEqn) -> str:
    """The function that the caller used for this operation, and the line that did."""
    own = operation.params.get("name") or operation.primitive.name
    used, place = own, ""
    traceback: Any = operation.source_info.traceback
    for frame in traceback.frames if traceback else ():
        file = Path(frame.file_name)
        if not (file.is_relative_to(_JAX) or file.is_relative_to(_JAXPOLE)):
            place = f" (line {frame.line_num} of {file.name})"
            break
        if "<locals>" not in frame.function_name:
            used = frame.function_name.replace("_IndexUpdateRef.", ".at[].")
        elif frame.function_name.endswith("cache_miss"):
            # A jitted function has no frame of its own.
            used = own
    return used.strip("_") + place
