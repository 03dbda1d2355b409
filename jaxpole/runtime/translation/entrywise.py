"""Rules for operations that take each entry by itself."""

import functools
from typing import Any

import jax
import numpy as np

from .rules import Type, rule
from .writer import Value, Variable, Writer, spread

# An expression, and the kinds of operand for which it does what XLA does.
_EXPRESSIONS = {
    "add": ("{0} + {1}", "iufc"),
    "add_any": ("{0} + {1}", "iufc"),
    "sub": ("{0} - {1}", "iufc"),
    "mul": ("{0} * {1}", "iufc"),
    "div": ("{0} / {1}", "f"),
    "rem": ("np.fmod({0}, {1})", "f"),
    "neg": ("-{0}", "iufc"),
    "abs": ("abs({0})", "ifc"),
    "square": ("{0} * {0}", "iufc"),
    "max": ("np.maximum({0}, {1})", "biuf"),
    "min": ("np.minimum({0}, {1})", "biuf"),
    "eq": ("{0} == {1}", "biufc"),
    "ne": ("{0} != {1}", "biufc"),
    "lt": ("{0} < {1}", "biuf"),
    "le": ("{0} <= {1}", "biuf"),
    "gt": ("{0} > {1}", "biuf"),
    "ge": ("{0} >= {1}", "biuf"),
    "and": ("{0} & {1}", "biu"),
    "or": ("{0} | {1}", "biu"),
    "xor": ("{0} ^ {1}", "biu"),
    "not": ("~{0}", "biu"),
    "shift_left": ("{0} << {1}", "iu"),
    "shift_right_logical": ("{0} >> {1}", "u"),
    "shift_right_arithmetic": ("{0} >> {1}", "i"),
    "real": ("{0}.real", "c"),
    "imag": ("{0}.imag", "c"),
    "is_finite": ("np.isfinite({0})", "f"),
    "sign": ("np.sign({0})", "iu"),
    "rsqrt": ("1 / np.sqrt({0})", "f"),
    "logistic": ("1 / (1 + np.exp(-{0}))", "f"),
    "atan2": ("np.arctan2({0}, {1})", "f"),
    "nextafter": ("np.nextafter({0}, {1})", "f"),
    **{x: (f"np.{x}({{0}})", "fc") for x in ("exp", "log", "sqrt", "expm1")},
    **{x: (f"np.{x}({{0}})", "f") for x in ("exp2", "log2", "log1p", "cbrt")},
    **{x: (f"np.{x}({{0}})", "f") for x in ("floor", "ceil")},
    **{
        x: (f"np.{x}({{0}})", "f")
        for x in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    **{
        f"a{x}": (f"np.arc{x}({{0}})", "f")
        for x in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}
# On scalars these are ten times faster than a call of NumPy's.
_ON_SCALARS = {
    "np.maximum({0}, {1})": "{0} if {0} >= {1} or {0} != {0} else {1}",
    "np.minimum({0}, {1})": "{0} if {0} <= {1} or {0} != {0} else {1}",
    "np.isfinite({0})": "{0} - {0} == 0",
}
# The second operand with which these give the first. All but two are commutative.
_NEUTRAL = {"add": 0, "add_any": 0, "sub": 0, "mul": 1, "div": 1, "or": 0}


def entrywise(w: Writer, expression: str, dtype: Any, *operands: Any) -> Value:
    """An expression on values that broadcast, with each distinct entry taken once.

    Operands that are no values go in as they are.
    """
    values = [x for x in operands if type(x) is Value]
    shape = _broadcast_shape(*[x.layout.shape for x in values])
    arrays = [x for x in values if x.layout.compact.shape]
    if arrays and _lie_alike(arrays):
        # Their bases need not be moved, and the result lies as they do.
        layout, own = arrays[0].layout, arrays[0].base.shape
        names = [x.base if x.layout.compact.shape else w.compact(x) for x in values]
    else:
        names = [w.compact(x) for x in values]
        own = _broadcast_shape(*[x.shape for x in names])
        layout = w.module.in_order(own)
    if not own:
        expression = _ON_SCALARS.get(expression, expression)
    if len(values) < len(operands):
        given = iter(names)
        names = [
            next(given) if type(x) is Value else w.module.helper(x) for x in operands
        ]
    return Value(w.write(expression, names, own, dtype), layout.spread(shape))


_broadcast_shape = functools.lru_cache(maxsize=4096)(np.broadcast_shapes)


def _lie_alike(arrays: list[Value]) -> bool:
    base, layout = arrays[0]
    return base.size <= layout.compact.size and all(
        x.layout is layout and x.base.shape == base.shape for x in arrays
    )


def uniform(w: Writer, x: Value) -> Any:
    """The one number that fills a constant; None if it is no such."""
    if not x.is_known or not x.layout.size:
        return None
    known = w.compact(x).known
    first = known.flat[0]
    return first if known.size == 1 or (known == first).all() else None


def applied(w: Writer, name: str, x: Value, y: Value) -> Value:
    """One of JAX's operations on two values, such as "add" or "lt"."""
    compared = name in ("eq", "ne", "lt", "le", "gt", "ge")
    dtype = np.dtype(bool) if compared else x.dtype
    type = Type(_broadcast_shape(x.shape, y.shape), dtype)
    found = _tabled(name, w, type, x, y)
    assert found is not None
    return found


def _tabled(name: str, w: Writer, type: Type, *operands: Value) -> Value | None:
    expression, kinds = _EXPRESSIONS[name]
    x, kind = operands[0], operands[0].base.dtype.kind
    if kind not in kinds:
        return _beside_the_table(name, w, *operands)
    if name == "and" and kind == "b":
        neutral = True
    else:
        # An infinite complex number times one is NaN.
        neutral = _NEUTRAL.get(name) if kind != "c" or "add" in name else None
    if neutral is not None:
        y = operands[1]
        if uniform(w, y) == neutral:
            return spread(x, type.shape)
        if name not in ("sub", "div") and uniform(w, x) == neutral:
            return spread(y, type.shape)
    return entrywise(w, expression, type.dtype, *operands)


for _name in _EXPRESSIONS:
    rule(_name)(functools.partial(_tabled, _name))


def _beside_the_table(name: str, w: Writer, *operands: Value) -> Value | None:
    dtype = operands[0].dtype
    if name == "sign":
        return entrywise(w, "{0}({1})", dtype, _sign, *operands)
    if name == "div" and dtype.kind == "c":
        return entrywise(w, "{0}({1}, {2})", dtype, _complex_quotient, *operands)
    if name in ("div", "rem") and dtype.kind in "iu":
        divide = _quotient if name == "div" else _remainder
        return entrywise(w, "{0}({1}, {2})", dtype, divide, *operands)
    return None


def _sign(x: Any) -> Any:
    """Zero keeps its own sign."""
    return np.where(x == 0, x, x / abs(x) if x.dtype.kind == "c" else np.sign(x))[()]


def _complex_quotient(x: Any, y: Any) -> Any:
    """As in C, a number with one infinite part is infinite, even if the other is NaN."""
    quotient = x / y
    size = np.vdot(quotient, quotient) if quotient.ndim else quotient
    if size == size:
        return quotient
    lost = np.isnan(quotient.real) & np.isnan(quotient.imag)
    quotient = np.where(lost & np.isfinite(x) & np.isinf(y), 0, quotient)
    return np.where(lost & np.isinf(x) & np.isfinite(y), np.inf, quotient)[()]


def _remainder(x: Any, y: Any) -> Any:
    return np.where(y == 0, x, np.fmod(x, y))[()]


def _quotient(x: Any, y: Any) -> Any:
    """Rounded towards zero. Division by zero sets every bit."""
    return np.where(y == 0, ~(x - x), (x - np.fmod(x, y)) // y)[()]


@rule("copy", "stop_gradient")
def _same(w: Writer, type: Type, x: Value) -> Value:
    return x


@rule("nonbatchable", "nontraceable", "nondifferentiable_backward")
def _guarded(
    w: Writer,
    type: Type,
    x: Value,
    *,
    name: str = "",
    msg: str = "",
    symbolic: bool = False,
    allow_constant_across_batch: bool = False,
) -> Value:
    """With these equinox forbids a transformation, and none is still to come."""
    return x


def _in_total_order(
    name: str, w: Writer, type: Type, x: Value, y: Value
) -> Value | None:
    if x.dtype.kind == "f":
        places = np.dtype(f"i{x.dtype.itemsize}")
        x, y = (
            entrywise(w, "{0}({1}, {2})", places, _place, z, places) for z in (x, y)
        )
    return _tabled(name, w, type, x, y)


def _place(x: Any, dtype: np.dtype) -> Any:
    """An integer that rises with x, from minus NaN through both zeros to NaN."""
    bits = x.view(dtype)
    return bits ^ (bits >> 8 * dtype.itemsize - 1 & np.iinfo(dtype).max)


for _name in ("lt", "le"):
    rule(f"{_name}_to")(functools.partial(_in_total_order, _name))


@rule("conj")
def _conj(w: Writer, type: Type, x: Value, *, input_dtype: Any) -> Value:
    return entrywise(w, "{0}.conjugate()", type.dtype, converted(w, x, type.dtype))


@rule("complex")
def _complex(w: Writer, type: Type, real: Value, imag: Value) -> Value:
    if uniform(w, imag) == 0 and not np.signbit(w.compact(imag).known).any():
        return spread(converted(w, real, type.dtype), type.shape)
    return entrywise(
        w, "{0}({1}, {2}, {3})", type.dtype, _joined, real, imag, type.dtype
    )


def _joined(real: Any, imag: Any, dtype: np.dtype) -> Any:
    """Unlike `real + 1j * imag`, this keeps an infinite part from spoiling the other."""
    if not real.ndim and not imag.ndim:
        return dtype.type(complex(real, imag))
    z = np.empty(np.broadcast(real, imag).shape, dtype)
    z.real, z.imag = real, imag
    return z


@rule("integer_pow")
def _integer_pow(w: Writer, type: Type, x: Value, *, y: int) -> Value | None:
    one = w.filled(type.shape, 1, type.dtype)
    if y < 0:
        power = _integer_pow(w, type, x, y=-y)
        return power and applied(w, "div", one, power)
    if y < 2:
        return x if y else one
    half = _integer_pow(w, type, x, y=y // 2)
    assert half is not None
    even = applied(w, "mul", half, half)
    return applied(w, "mul", even, x) if y % 2 else even


@rule("pow")
def _pow(w: Writer, type: Type, x: Value, y: Value) -> Value | None:
    if x.dtype.kind != "f":
        return None
    # `**` and `np.power` take the power 0.5 for a root, which differs at minus infinity.
    found = entrywise(w, "np.float_power({0}, {1})", np.dtype(float), x, y)
    return converted(w, found, type.dtype)


@rule("clamp")
def _clamp(w: Writer, type: Type, low: Value, x: Value, high: Value) -> Value | None:
    if x.dtype.kind == "c":
        return None
    return applied(w, "min", applied(w, "max", x, low), high)


@rule("round")
def _round(w: Writer, type: Type, x: Value, *, rounding_method: Any) -> Value | None:
    if rounding_method != jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return None
    return entrywise(w, "np.rint({0})", type.dtype, x)


@rule("erf_inv")
def _erf_inv(w: Writer, type: Type, x: Value) -> Value:
    return entrywise(w, "{0}({1})", type.dtype, _inverse_error_function, x)


def _inverse_error_function(x: Any) -> Any:
    from scipy.special import erfinv

    return erfinv(x)


@rule("convert_element_type")
def _convert(w: Writer, type: Type, x: Value, *, new_dtype: Any) -> Value:
    return converted(w, x, type.dtype)


def converted(w: Writer, x: Value, dtype: np.dtype) -> Value:
    if x.dtype == dtype:
        return x
    if x.dtype.kind == "c" and dtype.kind != "c":
        real = entrywise(w, "{0}.real", np.finfo(x.dtype).dtype, x)
        return converted(w, real, dtype)
    if x.dtype.kind == "f" and dtype.kind in "iu":
        return entrywise(w, "{0}({1}, {2})", dtype, _saturated, x, dtype)
    cast = "{0}.astype({1})" if x.layout.compact.shape else "{1}({0})"
    return entrywise(w, cast, dtype, x, dtype.type)


def _saturated(x: Any, dtype: np.dtype) -> Any:
    """Out of range it is the nearest integer, and NaN is zero."""
    low, high = dtype.type(np.iinfo(dtype).min), dtype.type(np.iinfo(dtype).max)
    inside = np.where((x > low) & (x < high), x, 0).astype(dtype)
    return np.where(x >= high, high, np.where(x <= low, low, inside))[()]


@rule("bitcast_convert_type")
def _bitcast(w: Writer, type: Type, x: Value, *, new_dtype: Any) -> Value | None:
    if x.dtype.itemsize != type.dtype.itemsize:
        return None
    return entrywise(w, "{0}.view({1})", type.dtype, x, type.dtype)


@rule("reduce_precision")
def _reduce_precision(
    w: Writer, type: Type, x: Value, *, exponent_bits: int, mantissa_bits: int
) -> Value | None:
    kind = np.finfo(type.dtype)
    if exponent_bits < kind.nexp:
        return None
    if mantissa_bits >= kind.nmant:
        return x
    expression = f"{{0}}({{1}}, {kind.nmant - int(mantissa_bits)})"
    return entrywise(w, expression, type.dtype, _rounded_off, x)


def _rounded_off(x: Any, dropped: int) -> Any:
    """To the nearest number whose last bits are zero, or the even one of two."""
    bits = x.view(f"u{x.itemsize}")
    half = (1 << dropped - 1) - 1 + (bits >> dropped & 1)
    rounded = (bits + half >> dropped << dropped).view(x.dtype)
    return np.where(x != x, x, rounded)[()]


@rule("select_n")
def _select_n(w: Writer, type: Type, which: Value, *cases: Value) -> Value:
    found = cases[-1]
    if which.dtype.kind == "b":
        return chosen(w, which, found, cases[0])
    for k in reversed(range(len(cases) - 1)):
        reached = applied(w, "le", which, w.constant(k, which.dtype))
        found = chosen(w, reached, cases[k], found)
    return found


@rule("select_if_vmap")
def _select_if_vmap(w: Writer, type: Type, _: Value, x: Value, y: Value) -> Value:
    return x


def chosen(w: Writer, condition: Value, x: Value, y: Value) -> Value:
    """As `np.where`, for x and y of the result's shape."""
    if (known := uniform(w, condition)) is not None or x == y:
        return x if known else y
    if condition.layout.compact.shape:
        return entrywise(w, "np.where({0}, {1}, {2})", x.dtype, condition, x, y)
    own = _broadcast_shape(x.layout.compact.shape, y.layout.compact.shape)
    cases: list[Variable] = [
        w.whole(Value(z.base, z.layout.compact.spread(own))) for z in (x, y)
    ]
    found = w.write("{1} if {0} else {2}", [w.compact(condition), *cases], own, x.dtype)
    return spread(w.value(found), x.shape)
