"""Regions of the complex plane in which the poles must lie."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ...linalg.basics import or_one
from ...linalg.tolerances import beyond_double_pole
from ...runtime.compiling import compiled
from ..arrays import AnyArray, ScalarLike, as_positive, as_scalar, is_traced, namespace
from ..precision import precision_of
from .bounds import Bound, Circle, Cone, Sampled, Wall, logarithm

_LIMITS = ("min_decay", "max_decay", "min_damping", "max_frequency")


class Disc(eqx.Module):
    """|pole - center| < radius, in the plant's own plane: s, or z if it is discrete."""

    center: AnyArray
    radius: AnyArray

    def __init__(self, center: ScalarLike = 0.0, radius: ScalarLike = 1.0):
        self.center = as_scalar("center", center)
        self.radius = as_positive("radius", radius)

    def __and__(self, other: "Region | Disc") -> "Region":
        return as_region(self) & other


class Region(eqx.Module):
    """Bounds on each pole s. A discrete plant's poles meet them through z = exp(s dt).

    - `min_decay` < -Re s < `max_decay`
    - `min_damping` < -Re s / |s|
    - |s| < `max_frequency`, the natural frequency in radians per unit of time

    Each bound is optional, and an upper one may be infinite. With neither `min_decay`
    nor `min_damping`, `min_decay` is 0, so the region is stable. `a & b` intersects
    regions and discs.

    `settling_time` stands for a `min_decay` of 4 / settling_time, and `overshoot`, in
    percent, for the `min_damping` of a pair of poles that overshoots so much. They are
    rules of thumb, which zeros and further poles upset: check with `step_info`.
    """

    min_decay: AnyArray | None
    max_decay: AnyArray | None
    min_damping: AnyArray | None
    max_frequency: AnyArray | None
    discs: tuple[Disc, ...]

    def __init__(
        self,
        min_decay: ScalarLike | None = None,
        max_decay: ScalarLike | None = None,
        min_damping: ScalarLike | None = None,
        max_frequency: ScalarLike | None = None,
        *,
        settling_time: ScalarLike | None = None,
        overshoot: ScalarLike | None = None,
    ):
        if settling_time is not None:
            given = _optional(as_scalar, "min_decay", min_decay)
            decay = 4 / as_positive("settling_time", settling_time)
            min_decay = _tighter("min", given, decay)
        if overshoot is not None:
            given = _optional(as_scalar, "min_damping", min_damping)
            min_damping = _tighter("min", given, _damping_for(overshoot))
        if min_decay is None and min_damping is None:
            min_decay = 0.0
        self.min_decay = _optional(as_scalar, "min_decay", min_decay)
        self.max_decay = _upper(as_scalar, "max_decay", max_decay)
        self.min_damping = _optional(as_scalar, "min_damping", min_damping)
        self.max_frequency = _upper(as_positive, "max_frequency", max_frequency)
        self.discs = ()
        damping = self.min_damping
        if damping is not None and not is_traced(damping) and not 0 <= damping < 1:
            raise ValueError(
                f"min_damping must be at least 0 and below 1, but it is {damping}; "
                "from 1 on the region is empty"
            )
        _require_order(_real_ends(self))

    def __and__(self, other: "Region | Disc") -> "Region":
        if not isinstance(other, Region | Disc):
            return NotImplemented
        other = as_region(other)
        limits = {
            name: _tighter(name, getattr(self, name), getattr(other, name))
            for name in _LIMITS
        }
        region = _assemble(limits, self.discs + other.discs)
        _require_order(_real_ends(region))
        _require_order(_disc_ends(region))
        return region

    def __repr__(self) -> str:
        def show(x: Any) -> str:
            return str(x) if is_traced(x) or np.ndim(x) else f"{float(x):.6g}"

        limits = [f"{name}={show(x)}" for name, x in _limits(self).items()]
        parts = [f"Region({', '.join(limits)})"] if limits else []
        parts += [f"Disc({show(d.center)}, {show(d.radius)})" for d in self.discs]
        return " & ".join(parts)


def _optional(convert: Callable[[str, Any], AnyArray], name: str, value: Any) -> Any:
    return None if value is None else convert(name, value)


def _upper(convert: Callable[[str, Any], AnyArray], name: str, value: Any) -> Any:
    """An infinite upper bound is none."""
    endless = not is_traced(value) and np.ndim(value) == 0 and value == np.inf
    return _optional(convert, name, None if endless else value)


def _damping_for(overshoot: Any) -> AnyArray:
    percent = as_scalar("overshoot", overshoot)
    if not is_traced(percent) and not 0 < percent <= 100:
        raise ValueError(
            f"overshoot is in percent, above 0 and at most 100, but it is {percent}"
        )
    decrement = namespace(percent).log(100 / percent)
    return decrement / (decrement**2 + np.pi**2) ** 0.5


def _limits(region: Region) -> dict[str, Any]:
    values = {name: getattr(region, name) for name in _LIMITS}
    return {name: x for name, x in values.items() if x is not None}


def _assemble(limits: dict[str, Any], discs: tuple[Disc, ...]) -> Region:
    """A region with exactly these parts, free of the constructor's default."""
    return eqx.tree_at(
        lambda r: (*(getattr(r, name) for name in _LIMITS), r.discs),
        Region(),
        (*(limits.get(name) for name in _LIMITS), discs),
        is_leaf=lambda x: x is None,
    )


def _tighter(name: str, a: Any, b: Any) -> Any:
    if a is None or b is None:
        return b if a is None else a
    if isinstance(a, jax.Array) or isinstance(b, jax.Array):
        return (jnp.maximum if name.startswith("min") else jnp.minimum)(a, b)
    return (max if name.startswith("min") else min)(a, b)


def as_region(region: Any) -> Region:
    if region is None:
        return Region()
    if isinstance(region, Disc):
        return _assemble({}, (region,))
    if not isinstance(region, Region):
        raise TypeError(
            f"region must be a Region or a Disc, but it is a {type(region).__name__}"
        )
    return region


def bound_names(region: Region) -> tuple[str, ...]:
    """A name for each of `bounds_of`, in order."""
    return (*_limits(region), *(f"discs[{k}]" for k in range(len(region.discs))))


def bounds_of(region: Region, dt: Any) -> tuple[Bound, ...]:
    """The region's bounds, in the s-plane or, given `dt`, in the z-plane."""
    if dt is None:
        make = {
            "min_decay": lambda x: Wall(-x, 1),
            "max_decay": lambda x: Wall(-x, -1),
            "min_damping": lambda x: Cone(0.0, x),
            "max_frequency": lambda x: Circle(0.0, x, 1),
        }
    else:
        make = {
            "min_decay": lambda x: Circle(0.0, jnp.exp(-x * dt), 1),
            "max_decay": lambda x: Circle(0.0, jnp.exp(-x * dt), -1),
            "min_damping": lambda x: Sampled(Cone(0.0, x)),
            "max_frequency": lambda x: Sampled(Circle(0.0, x * dt, 1)),
        }
    return (
        *(make[name](x) for name, x in _limits(region).items()),
        *(Circle(disc.center, disc.radius, 1) for disc in region.discs),
    )


def excess_of(region: Region, dt: Any, poles: Complex[Array, " n"]) -> Array:
    """How far each pole is outside the region."""
    return jnp.max(jnp.stack([x.excess(poles) for x in bounds_of(region, dt)]), axis=0)


_excess = compiled()(excess_of)


def concrete_excess(region: Region, dt: Any, poles: Any) -> np.ndarray:
    """`excess_of` for NumPy's poles, in double precision."""
    with precision_of(()) as precision:
        return np.asarray(_excess(*precision.cast((region, dt, poles))))


# The left ends and the right ends that bounds set on the real axis, by their names.
Ends = tuple[dict[str, Any], dict[str, Any]]


def _real_ends(region: Region) -> Ends:
    left, right = {}, {}
    for name, x in _limits(region).items():
        if name.startswith("max"):
            left[name] = -x
        else:
            right[name] = -x if name == "min_decay" else 0.0
    if region.max_frequency is not None:
        right["max_frequency"] = region.max_frequency
    return left, right


def _disc_ends(region: Region) -> Ends:
    discs = {f"Disc {k}": disc for k, disc in enumerate(region.discs)}
    return (
        {name: disc.center - disc.radius for name, disc in discs.items()},
        {name: disc.center + disc.radius for name, disc in discs.items()},
    )


def _ends(region: Region, dt: Any, exp: Callable[[Any], Any]) -> Ends:
    left, right = (
        {name: x if dt is None else exp(x * dt) for name, x in ends.items()} | discs
        for ends, discs in zip(_real_ends(region), _disc_ends(region), strict=True)
    )
    return left, right


def _require_order(ends: Ends) -> None:
    for left_name, left in ends[0].items():
        for right_name, right in ends[1].items():
            if not is_traced(left, right) and left >= right:
                raise ValueError(
                    f"region is empty: {left_name} keeps real poles right of "
                    f"{float(left):.6g}, and {right_name} left of {float(right):.6g}"
                )


def require_nonempty(region: Region, dt: Any) -> None:
    """Refuse a concrete region whose discs miss its other bounds."""
    if not region.discs or is_traced(region, dt):
        return
    # A disc left of z = 0 can meet a sampled region away from the positive axis.
    if dt is None or all(disc.center >= 0 for disc in region.discs):
        _require_order(_ends(region, dt, np.exp))


def real_interval(region: Region, dt: Any, like: Array) -> tuple[Array, Array]:
    """The ends of the region's stretch of the real axis; they may be infinite."""
    left, right = _ends(region, dt, jnp.exp)
    if dt is not None and _limits(region):
        left["z = 0"] = 0.0
    return (
        jnp.max(jnp.array([-jnp.inf, *left.values()], like.dtype)),
        jnp.min(jnp.array([jnp.inf, *right.values()], like.dtype)),
    )


@compiled()
def region_holding(stacks: tuple[Array, ...], dt: Any, region: Region) -> Region:
    """The region with each violated bound moved just far enough to hold the poles."""
    poles = jnp.concatenate([x.ravel() for x in stacks])
    s = poles if dt is None else logarithm(poles) / dt
    # So that the poles are strictly inside.
    pad = beyond_double_pole(poles)
    reach = pad * jnp.max(jnp.abs(s))
    achieved = {
        "min_decay": jnp.min(-s.real) - reach,
        "max_decay": jnp.max(-s.real) + reach,
        "min_damping": jnp.maximum(jnp.min(-s.real / or_one(jnp.abs(s))) - pad, -1),
        "max_frequency": jnp.max(jnp.abs(s)) + reach,
    }
    limits = {
        name: (jnp.minimum if name.startswith("min") else jnp.maximum)(
            x, achieved[name]
        )
        for name, x in _limits(region).items()
    }

    def grown(disc: Disc) -> Disc:
        radius = jnp.max(jnp.abs(poles - disc.center)) * (1 + pad)
        return Disc(disc.center, jnp.maximum(disc.radius, radius))

    return _assemble(limits, tuple(map(grown, region.discs)))
