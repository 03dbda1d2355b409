"""What an objective is: a function of the loop that adds, scales and makes limits."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.basics import soft_max
from ..linalg.frequency.checks import Estimate
from ..linalg.tolerances import half_digits
from ..model.arrays import ScalarLike, as_scalar, is_traced
from ..model.loop import Loop
from ..model.plants.stacks import Stacks
from ..model.plants.system import System
from ..model.requirement import Finding, Requirement

ObjectiveLike: TypeAlias = Callable[[Loop], Float[Array, ""]]
Builder = TypeVar("Builder", bound=Callable[..., Any])
_BUILDERS: list[Callable[..., Any]] = []


class Objective(eqx.Module):
    """A function of the closed loop. Its array fields may be traced.

    A search follows its `stand_in`, or the `pieces` of that, and a verdict takes its
    `estimate`. All are the call itself, unless a subclass has a cheaper or smoother form,
    or a more exact one.
    """

    is_margin: ClassVar[bool] = False
    """Whether its worst value is its least, and so it is the least of its pieces."""
    has_peaks: ClassVar[bool] = False
    """Whether it is read from a response, and so its best may need infinite gain."""
    unit: ClassVar[str] = ""

    @abc.abstractmethod
    def __call__(self, loop: Loop) -> Float[Array, ""]: ...

    def stand_in(self, loop: Loop) -> Float[Array, ""]:
        return self(loop)

    def pieces(self, loop: Loop) -> Float[Array, " k"]:
        """Smooth functions of which it is the worst. The tuner meets their ties exactly."""
        return jnp.atleast_1d(self.stand_in(loop))

    def limited(self, lower: bool) -> "Objective":
        """What a limit on it bounds."""
        return self

    def require_fit(self, stacks: Stacks) -> None:
        """Raise unless it has a meaning for these plants."""

    def estimate(self, loop: Loop) -> Estimate:
        """The true value, and how far off it may be."""
        value = jnp.asarray(self(loop))
        return Estimate(value, jnp.zeros_like(value))

    @property
    def needs_distinct_poles(self) -> bool:
        return False

    @property
    def is_norm(self) -> bool:
        """Whether it is known never to be negative."""
        return False

    def __str__(self) -> str:
        return type(self).__name__

    def __add__(self, other: Any) -> "Objective":
        if isinstance(other, int) and other == 0:  # as `sum` starts
            return self
        return Sum((1.0, 1.0), (self, as_objective(other)))

    def __mul__(self, weight: Any) -> "Objective":
        return Sum((as_scalar("an objective's weight", weight),), (self,))

    def __neg__(self) -> "Objective":
        return self * -1

    def __sub__(self, other: Any) -> "Objective":
        return self + -as_objective(other)

    def __abs__(self) -> "Objective":
        return Magnitude(self)

    def __pow__(self, exponent: Any) -> "Objective":
        return Power(self, as_scalar("an objective's exponent", exponent))

    def __le__(self, bound: Any) -> "Limit":
        return Limit(self, bound)

    def __ge__(self, bound: Any) -> "Limit":
        return Limit(self, bound, lower=True)

    def __lt__(self, bound: Any) -> NoReturn:
        raise TypeError("a limit is written objective <= bound, or objective >= bound")

    __radd__ = __add__
    __rmul__ = __mul__
    __gt__ = __lt__
    # NumPy's scalars would otherwise take the product over.
    __array_ufunc__ = None


def rising_pieces(objective: Objective, weight: Any, loop: Loop) -> Float[Array, " k"]:
    """Pieces of which `weight * objective` is the greatest, padded with minus infinity."""
    pieces = objective.pieces(loop)
    # An infinite piece has no slope, whatever the weight.
    pieces = jnp.where(jnp.isinf(pieces), jnp.sign(weight) * pieces, weight * pieces)
    worst = jnp.where(jnp.arange(len(pieces)) == 0, -soft_max(-pieces), -jnp.inf)
    return jnp.where(
        weight == 0, 0, jnp.where((weight < 0) == objective.is_margin, pieces, worst)
    )


def pieces_of_sum(parts: list[Float[Array, "terms k"]]) -> Float[Array, " all"]:
    """The sum of the rows' maxima, and the same with each other piece for its row's."""
    tops = [jax.vmap(soft_max)(rows) for rows in parts]
    total, others = sum(map(jnp.sum, tops)), []
    for rows, top in zip(parts, tops, strict=True):
        if rows.shape[1] > 1:
            own = jnp.arange(rows.shape[1]) == jnp.argmax(rows, axis=1, keepdims=True)
            swapped = jnp.where(
                own | jnp.isinf(total), -jnp.inf, total + (rows - top[:, None])
            )
            others.append(swapped.ravel())
    return jnp.concatenate([jnp.atleast_1d(total), *others])


class Limit(eqx.Module, Requirement):
    """`objective <= bound`, or `>=` if `lower`, for every plant.

    Any function of a `Loop` may be limited.
    """

    objective: Objective
    bound: Any
    lower: bool = eqx.field(static=True)

    def __init__(
        self, objective: ObjectiveLike, bound: ScalarLike, *, lower: bool = False
    ):
        self.objective = as_objective(objective).limited(lower)
        self.bound, self.lower = as_scalar("a limit's bound", bound), bool(lower)

    def judge(self, loop: Loop, poles: Array, norm: Array) -> Finding:
        (value, error), bound = self.objective.estimate(loop), self.bound
        excess = bound - value if self.lower else value - bound
        # A limit that is met exactly, as 1 is by S at infinity, is allowed its rounding.
        doubtful = excess + error > half_digits(norm) * jnp.abs(bound)
        value = jnp.where(doubtful & (excess <= 0), jnp.nan, value)
        return Finding(value, (excess <= 0) & ~doubtful, jnp.array(False))

    def is_valid(self, plant: System) -> Array:
        return jnp.asarray(
            (self.bound >= 0) | (self.lower or not self.objective.is_norm)
        )

    def with_objective(self, objective: Objective) -> "Limit":
        """With the bound as it is, in whatever precision."""
        limit = object.__new__(Limit)
        vars(limit).update(objective=objective, bound=self.bound, lower=self.lower)
        return limit

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "a limit is neither true nor false: pass it in limits=[...], "
            "and write a range as two limits"
        )

    def __repr__(self) -> str:
        return f"{self.objective} {'>=' if self.lower else '<='} {self.bound}"


class Cost(eqx.Module, Requirement):
    """An objective to minimise. All that it requires is a value that could be lowered."""

    objective: Objective

    def judge(self, loop: Loop, poles: Array, norm: Array) -> Finding:
        value = self.objective.estimate(loop).value
        # Nothing is wrong with an infinite margin.
        met = ~jnp.isnan(value) if self.objective.is_margin else value < jnp.inf
        return Finding(value, met, jnp.array(True))


class Sum(Objective):
    weights: tuple[Any, ...]
    terms: tuple[Objective, ...]

    def __call__(self, loop: Loop) -> Array:
        return self.estimate(loop).value

    def stand_in(self, loop: Loop) -> Array:
        pairs = zip(self.weights, self.terms, strict=True)
        return jnp.sum(jnp.stack([weight * x.stand_in(loop) for weight, x in pairs]))

    def pieces(self, loop: Loop) -> Array:
        pairs = zip(self.weights, self.terms, strict=True)
        return pieces_of_sum([rising_pieces(x, w, loop)[None] for w, x in pairs])

    def estimate(self, loop: Loop) -> Estimate:
        found = [term.estimate(loop) for term in self.terms]
        weights, (values, errors) = (
            jnp.stack(self.weights),
            map(jnp.stack, zip(*found, strict=True)),
        )
        return Estimate(jnp.sum(weights * values), jnp.sum(jnp.abs(weights) * errors))

    @property
    def needs_distinct_poles(self) -> bool:
        return any(term.needs_distinct_poles for term in self.terms)

    @property
    def is_norm(self) -> bool:
        positive = not is_traced(self.weights) and min(self.weights) >= 0
        return bool(positive) and all(term.is_norm for term in self.terms)

    def __str__(self) -> str:
        if len(self.weights) != 1:
            return " + ".join(map(str, self.terms))
        weight, term = self.weights[0], self.terms[-1]
        factor = "weight" if is_traced(weight) or jnp.ndim(weight) else f"{weight:g}"
        factor = "-" if factor == "-1" else f"{factor} * "
        return f"{factor}({term})" if isinstance(term, Sum) else f"{factor}{term}"


class Magnitude(Objective):
    """`abs(objective)`."""

    term: Objective

    def __call__(self, loop: Loop) -> Array:
        return self.estimate(loop).value

    def stand_in(self, loop: Loop) -> Array:
        return jnp.abs(self.term.stand_in(loop))

    def estimate(self, loop: Loop) -> Estimate:
        value, error = self.term.estimate(loop)
        return Estimate(jnp.abs(value), error)

    @property
    def needs_distinct_poles(self) -> bool:
        return self.term.needs_distinct_poles

    def __str__(self) -> str:
        return f"abs({self.term})"


class Power(Objective):
    """`objective ** exponent`."""

    term: Objective
    exponent: Any

    def __call__(self, loop: Loop) -> Array:
        return self.estimate(loop).value

    def stand_in(self, loop: Loop) -> Array:
        return self.term.stand_in(loop) ** self.exponent

    def pieces(self, loop: Loop) -> Array:
        if not self.term.is_norm:
            return super().pieces(loop)
        # A rising function of a norm keeps its ties, and a falling one has only the top.
        pieces = self.term.pieces(loop)
        top = jnp.arange(len(pieces)) == jnp.argmax(pieces)
        kept = top | ((pieces > 0) & (self.exponent > 0))
        return jnp.where(kept, jnp.where(kept, pieces, 1) ** self.exponent, -jnp.inf)

    def estimate(self, loop: Loop) -> Estimate:
        value, error = self.term.estimate(loop)
        slope = jnp.abs(self.exponent * value ** (self.exponent - 1))
        return Estimate(value**self.exponent, jnp.where(error == 0, 0, slope * error))

    @property
    def needs_distinct_poles(self) -> bool:
        return self.term.needs_distinct_poles

    @property
    def is_norm(self) -> bool:
        return self.term.is_norm

    def __str__(self) -> str:
        known = not (is_traced(self.exponent) or jnp.ndim(self.exponent))
        term = f"({self.term})" if isinstance(self.term, Sum | Power) else self.term
        return f"{term} ** {f'{self.exponent:g}' if known else 'exponent'}"


def terms_of(objective: Objective) -> list[Objective]:
    """What an objective is made of, without the weights."""
    if isinstance(objective, Magnitude | Power):
        return terms_of(objective.term)
    if not isinstance(objective, Sum):
        return [objective]
    return [leaf for term in objective.terms for leaf in terms_of(term)]


def has_peaks(objective: Objective | None) -> bool:
    return objective is not None and any(x.has_peaks for x in terms_of(objective))


def map_terms(
    change: Callable[[Objective], Objective], objective: Objective
) -> Objective:
    if isinstance(objective, Magnitude | Power):
        return replace(objective, term=map_terms(change, objective.term))
    if not isinstance(objective, Sum):
        return change(objective)
    return Sum(objective.weights, tuple(map_terms(change, x) for x in objective.terms))


class Function(Objective):
    """Any callable. The numbers in a pytree callable are traced; the rest is static."""

    numbers: Any
    rest: Any = eqx.field(static=True)
    distinct: bool = eqx.field(static=True)
    norm: bool = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Loop], Any],
        distinct: bool = False,
        norm: bool = False,
    ):
        self.numbers, self.rest = eqx.partition(function, _is_number)
        self.distinct, self.norm = distinct, norm

    def __call__(self, loop: Loop) -> Array:
        value = jnp.asarray(eqx.combine(self.numbers, self.rest)(loop))
        if value.shape or jnp.iscomplexobj(value):
            raise TypeError(
                "objective must return one real number, but it returned "
                f"{value.dtype} of shape {value.shape}"
            )
        return value

    @property
    def needs_distinct_poles(self) -> bool:
        return self.distinct

    @property
    def is_norm(self) -> bool:
        return self.norm

    def __str__(self) -> str:
        name = getattr(self.rest, "__name__", type(self.rest).__name__)
        return "function" if name == "<lambda>" else name


def _is_number(x: Any) -> bool:
    return eqx.is_array(x) or isinstance(x, float)


def builder(function: Builder) -> Builder:
    """Mark a function that makes an objective, so that it is not taken for one."""
    _BUILDERS.append(function)
    return function


def as_objective(objective: Any) -> Objective:
    if isinstance(objective, Objective):
        return objective
    if isinstance(objective, Limit):
        raise TypeError(f"{objective} is a limit, not an objective: pass it in limits=")
    if not callable(objective) or any(objective is x for x in _BUILDERS):
        raise TypeError(
            "objective must be a function of the closed loop, such as objectives."
            f"gain_norm, lq_cost(Q, R) or hinf('S'), not {objective!r:.60}"
        )
    return Function(objective)
