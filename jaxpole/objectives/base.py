"""What an objective is: a function of the loop that adds, scales and makes limits."""

import abc
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.frequency.checks import Estimate
from ..linalg.tolerances import half_digits
from ..model.arrays import ScalarLike, as_scalar, is_traced
from ..model.loop import Loop
from ..model.plants.system import System
from ..model.requirement import Finding, Requirement

ObjectiveLike: TypeAlias = Callable[[Loop], Float[Array, ""]]
Builder = TypeVar("Builder", bound=Callable[..., Any])
_BUILDERS: list[Callable[..., Any]] = []


class Objective(eqx.Module):
    """A function of the closed loop. Its array fields may be traced.

    A search follows its `stand_in`, and a verdict takes its `estimate`. Both are the call
    itself, unless a subclass has a cheaper or smoother form, or a more exact one.
    """

    @abc.abstractmethod
    def __call__(self, loop: Loop) -> Float[Array, ""]: ...

    def stand_in(self, loop: Loop) -> Float[Array, ""]:
        return self(loop)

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

    def __le__(self, bound: Any) -> "Limit":
        return Limit(self, bound)

    def __ge__(self, bound: Any) -> NoReturn:
        raise TypeError(
            "a limit is written objective <= bound; "
            "for a lower bound, write -1 * objective <= -bound"
        )

    __radd__ = __add__
    __rmul__ = __mul__
    __lt__ = __gt__ = __ge__
    # NumPy's scalars would otherwise take the product over.
    __array_ufunc__ = None


class Limit(eqx.Module, Requirement):
    """`objective <= bound`, for every plant. Any function of a `Loop` may be limited."""

    objective: Objective
    bound: Any

    def __init__(self, objective: ObjectiveLike, bound: ScalarLike):
        self.objective = as_objective(objective)
        self.bound = as_scalar("a limit's bound", bound)

    def judge(self, loop: Loop, poles: Array, norm: Array) -> Finding:
        (value, error), bound = self.objective.estimate(loop), self.bound
        # A limit that is met exactly, as 1 is by S at infinity, is allowed its rounding.
        doubtful = value + error > bound + half_digits(norm) * jnp.abs(bound)
        value = jnp.where(doubtful & (value <= bound), jnp.nan, value)
        return Finding(value, value <= bound, jnp.array(False))

    def is_valid(self, plant: System) -> Array:
        return jnp.asarray((self.bound >= 0) | (not self.objective.is_norm))

    def with_objective(self, objective: Objective) -> "Limit":
        """With the bound as it is, in whatever precision."""
        limit = object.__new__(Limit)
        vars(limit).update(objective=objective, bound=self.bound)
        return limit

    def __bool__(self) -> NoReturn:
        raise TypeError("a limit is neither true nor false: pass it in limits=[...]")

    def __repr__(self) -> str:
        return f"{self.objective} <= {self.bound}"


class Cost(eqx.Module, Requirement):
    """An objective to minimise. All that it requires is that a norm can be measured."""

    objective: Objective

    def judge(self, loop: Loop, poles: Array, norm: Array) -> Finding:
        value, true = self.objective.estimate(loop).value, jnp.array(True)
        norms = any(term.is_norm for term in terms_of(self.objective))
        return Finding(value, ~jnp.isnan(value) if norms else true, true)


class Sum(Objective):
    weights: tuple[Any, ...]
    terms: tuple[Objective, ...]

    def __call__(self, loop: Loop) -> Array:
        return self.estimate(loop).value

    def stand_in(self, loop: Loop) -> Array:
        pairs = zip(self.weights, self.terms, strict=True)
        return jnp.sum(jnp.stack([weight * x.stand_in(loop) for weight, x in pairs]))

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
        return f"{factor} * ({term})" if isinstance(term, Sum) else f"{factor} * {term}"


def terms_of(objective: Objective) -> list[Objective]:
    """What an objective adds up, without the weights."""
    if not isinstance(objective, Sum):
        return [objective]
    return [leaf for term in objective.terms for leaf in terms_of(term)]


def map_terms(
    change: Callable[[Objective], Objective], objective: Objective
) -> Objective:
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
