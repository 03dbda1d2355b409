"""The models of `ss`, `tf` and their kin, with their dead times."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ..contents import Unreadable
from .arrays import Budget, as_array, bounded, real_number, solve
from .functions import convolved, from_roots, vector

# Options that only name things.
_LABELS = re.compile(
    r"(?:state|st|input|in|output|out|time)?(?:names?|units?)|notes|u|y"
)
_DELAYS = {x.lower(): x for x in ("InputDelay", "OutputDelay", "IODelay")}


class Unknown(Exception):
    """A value is needed that an earlier line left `Unreadable`, with that as its text."""


def mark_of(array: np.ndarray) -> int:
    """What tells one matrix or polynomial from another."""
    return hash((np.asarray(array, complex) + 0).tobytes())


@dataclass(frozen=True, eq=False)
class Model:
    data: dict[str, np.ndarray] | Unreadable
    """A, B, C and D, or the rows num and den; or why they are not known."""
    dt: float = 0
    delays: dict[str, np.ndarray] = field(default_factory=dict)
    """By the option that gave them."""
    lag: float = 0
    """The dead time that arithmetic has given it."""
    origins: frozenset[int] = frozenset()
    """The mark of each A or den that it was built on."""
    source: "Model | None" = None
    """What c2d or another conversion made it from."""

    @property
    def parts(self) -> dict[str, np.ndarray]:
        if isinstance(self.data, Unreadable):
            raise Unknown(self.data)
        return self.data

    @cached_property
    def contents(self) -> Hashable:
        """What is equal for two models that are the same."""
        if isinstance(self.data, Unreadable):
            return self
        arrays = self.data | self.delays
        return self.dt, self.lag, *((k, mark_of(x)) for k, x in arrays.items())

    def part(self, name: str) -> np.ndarray:
        parts = self.parts | {"TS": as_array(self.dt)}
        if name.upper() not in parts:
            raise ValueError(f"a model's {name} is not read")
        return parts[name.upper()]


class Polynomial(Unreadable):
    """The num or the den that ss2tf gives. It is not worked out, but its model is known."""

    name: str
    source: Model

    def __new__(cls, cause: str, name: str, source: Model) -> "Polynomial":
        self = super().__new__(cls, cause)
        self.name, self.source = name, source
        return self


_VARIABLE = Model({"num": as_array([1, 0]), "den": as_array(1)})
# An `Unreadable` is a string too.
Value: TypeAlias = "np.ndarray | str | Model | dict[str, Value]"


def is_variable(model: Model) -> bool:
    """Whether it is the s of tf('s'), or the z of tf('z')."""
    return replace(model, dt=0).contents == _VARIABLE.contents


def models_in(value: "Value | None", name: str = "") -> dict[str, Model]:
    if isinstance(value, dict):
        inner = (models_in(x, f"{name}.{key}".lstrip(".")) for key, x in value.items())
        return {key: x for models in inner for key, x in models.items()}
    return {name: value} if isinstance(value, Model) else {}


def in_place_of(old: "Value | None", new: Value) -> Value:
    """A model that has become unknown may still be the plant."""
    return Model(new) if isinstance(new, Unreadable) and models_in(old) else new


def known(value: Value) -> Value:
    if isinstance(value, Unreadable):
        raise Unknown(value)
    return value


def numbers(value: Value) -> np.ndarray:
    if not isinstance(value := known(value), np.ndarray):
        raise ValueError("text, a struct or a model stands where numbers are needed")
    return value


def _as_model(value: Value) -> Model:
    if isinstance(value, Model):
        return value
    return Model({"num": as_array(real_number(numbers(value))), "den": as_array(1)})


def _polynomials(model: Model) -> tuple[np.ndarray, np.ndarray]:
    if "A" in model.parts:
        raise ValueError("a state-space model is not read as a transfer function")
    return model.parts["num"][0], model.parts["den"][0]


def _dead_time(model: Model) -> float:
    return model.lag + sum(map(real_number, model.delays.values()))


def exponential(model: Model) -> Model:
    num, den = (np.trim_zeros(x, "f") for x in _polynomials(model))
    if model.dt or _dead_time(model) or len(den) != 1 or len(num) > 2 or num[-1:].any():
        raise ValueError("exp of a model is read only as exp(-T*s)")
    return replace(_as_model(as_array(1)), lag=-real_number(num.sum() / den))


def combined(mark: str, left: Value, right: Value) -> Model:
    """Arithmetic on transfer functions with one input and one output."""
    times = {x.dt for x in (left, right) if isinstance(x, Model)}
    x, y = _as_model(left), _as_model(right)
    if len(times) > 1:
        raise ValueError("the models differ in their sampling times")
    for system, factor in (x, y), (y, x):
        is_delay = all(np.array_equal(part, [[1]]) for part in factor.parts.values())
        if mark == "*" and "A" in system.parts and "num" in factor.parts and is_delay:
            return replace(system, lag=system.lag + _dead_time(factor), source=None)
    (a, b), (c, d), lag = _polynomials(x), _polynomials(y), _dead_time(x)
    if mark == "^":
        count = real_number(numbers(right))
        if count % 1 or abs(count) > 100:
            raise ValueError("a model's power must be a small whole number")
        (a, b), num, den = (a, b) if count > 0 else (b, a), np.ones(1), np.ones(1)
        for _ in range(abs(int(count))):
            num, den = convolved(num, a), convolved(den, b)
        lag *= count
    elif mark in ("+", "-") and lag == _dead_time(y):
        num = np.polyadd(convolved(a, d), convolved(c if mark == "+" else -c, b))
        den = convolved(b, d)
    elif mark in ("*", "/"):
        c, d = (c, d) if mark == "*" else (d, c)
        num, den = convolved(a, c), convolved(b, d)
        lag += _dead_time(y) if mark == "*" else -_dead_time(y)
    else:
        raise ValueError(f"{mark} is not read between these models")
    parts = {"num": as_array(num), "den": as_array(den)}
    return Model(parts, times.pop(), lag=lag, origins=x.origins | y.origins)


def with_field(model: Model, name: str, value: Value) -> Model:
    if _LABELS.fullmatch(name.lower()):
        return model
    model = replace(model, source=None)
    if name.lower() == "ts":
        return replace(model, dt=real_number(numbers(value)))
    if name.upper() in model.parts:
        return replace(model, data=model.parts | {name.upper(): numbers(value)})
    # Arithmetic leaves open which option holds the dead time that this one would replace.
    if name.lower() not in _DELAYS or model.lag:
        raise ValueError(f"this model's {name} is not read")
    return replace(model, delays=model.delays | {_DELAYS[name.lower()]: numbers(value)})


class Models:
    """The functions that make and open models. Each returns all of its outputs."""

    NAMES = ("ss", "dss", "tf", "filt", "zpk", "set", "c2d", "ssdata", "tfdata")

    def __init__(self, budget: Budget):
        self.budget = budget
        self.times: dict[int, float] = {}
        """By their marks, the sampling time of each A that c2d took or gave."""

    def set(self, model: Value, *options: Value) -> list[Value]:
        if not isinstance(model := known(model), Model):
            raise ValueError("set is read only for a model")
        for name, value in zip(options[::2], options[1::2], strict=True):
            model = with_field(model, str(known(name)), value)
        return [model]

    def built(
        self, parts: dict[str, np.ndarray], on: np.ndarray, *rest: Value
    ) -> list[Value]:
        """`rest` follows the data in the call: a sampling time, and then named options."""
        model = Model(parts, origins=frozenset([mark_of(on)]))
        return self.set(model, *["Ts"] * (len(rest) % 2), *rest)

    def ss(self, A: Value, B: Value, *rest: Value) -> list[Value]:
        """Octave lets C and D be left out."""
        A, B, C, D, *_ = map(numbers, (A, B, *rest[:2], *[np.zeros((0, 0))] * 2))
        C = C if C.size else np.eye(bounded(len(A), len(A))[0])
        shape = bounded(len(C), B.shape[1])
        D = np.zeros(shape) if D.size <= 1 and not D.any() else D
        if not A.shape == (len(B), len(B)) == (C.shape[1],) * 2 or D.shape != shape:
            raise ValueError("the sizes of the four matrices do not agree")
        return self.built({"A": A, "B": B, "C": C, "D": D}, A, *rest[2:])

    def dss(
        self, A: Value, B: Value, C: Value, D: Value, E: Value, *rest: Value
    ) -> list[Value]:
        self.budget.spend_on_factoring(numbers(A), E := numbers(E))
        solved = (solve(E, numbers(x)) if E.size else x for x in (A, B))
        (model,) = self.ss(*solved, C, D, *rest)
        return [replace(_as_model(model), origins=frozenset([mark_of(numbers(A))]))]

    def tf(self, num: Value, *rest: Value) -> list[Value]:
        if isinstance(num, str) and known(num) in ("s", "z") and len(rest) < 2:
            dt = real_number(numbers(rest[0])) if rest else 0 if num == "s" else -1
            return [replace(_VARIABLE, dt=dt)]
        num, den = (as_array(vector(numbers(x))) for x in (num, rest[0]))
        return self.built({"num": num, "den": den}, den, *rest[1:])

    def filt(self, num: Value, den: Value, *rest: Value) -> list[Value]:
        """Its coefficients are in rising powers of 1/z."""
        rows = {"num": vector(numbers(num)), "den": vector(numbers(den))}
        width = max(map(len, rows.values()))
        parts = {k: as_array(np.pad(x, (0, width - len(x)))) for k, x in rows.items()}
        return self.built(
            parts, rows["den"], *[as_array(-1)] * (1 - len(rest) % 2), *rest
        )

    def zpk(self, zeros: Value, *rest: Value) -> list[Value]:
        if isinstance(zeros, str):
            return self.tf(zeros, *rest)
        poles, gain, rest = rest[0], rest[1], rest[2:]
        num, den = (as_array(from_roots(numbers(x))) for x in (zeros, poles))
        return self.tf(real_number(numbers(gain)) * num, den, *rest)

    def c2d(self, model: Value, *rest: Value) -> list[Value]:
        if isinstance(model, np.ndarray):  # The old form, c2d(A, B, dt).
            self.times[mark_of(model)] = 0
            return [*self.held(model, *rest)]
        model = _as_model(model)
        if "A" not in model.parts or model.dt or model.delays or model.lag:
            raise ValueError(
                "c2d is read only for continuous state space without delay"
            )
        if [str(known(x)).lower() for x in rest[1:]] not in ([], ["zoh"]):
            raise ValueError("c2d is read only with 'zoh'")
        A, B = self.held(model.parts["A"], model.parts["B"], rest[0])
        (held,) = self.built(model.parts | {"A": A, "B": B}, A, rest[0])
        return [replace(_as_model(held), source=model)]

    def held(self, A: np.ndarray, B: Value, time: Value) -> list[np.ndarray]:
        B, dt = numbers(B), real_number(numbers(time))
        if not (dt > 0 and A.shape == (len(B), len(B))):
            raise ValueError("c2d needs matrices that agree, and a positive time")
        n = len(A)
        block = np.zeros(bounded(*[n + B.shape[1]] * 2), np.result_type(A, B))
        block[:n] = np.hstack([A, B]) * dt
        self.budget.spend_on_factoring(block)
        Ad, Bd = np.hsplit(scipy.linalg.expm(block)[:n], [n])
        self.times[mark_of(Ad)] = dt
        return [Ad, Bd]

    def ssdata(self, model: Value) -> list[Value]:
        if not isinstance(model := known(model), Model) or "A" not in model.parts:
            raise ValueError("ssdata is read only for a state-space model")
        return [*model.parts.values(), as_array(model.dt)]

    def tfdata(self, model: Value, form: Value) -> list[Value]:
        if not isinstance(model := known(model), Model) or str(known(form))[:1] != "v":
            raise ValueError("tfdata is read only as tfdata(model, 'v')")
        rows = _polynomials(model)
        width = max(map(len, rows))
        num, den = (as_array(np.pad(x, (width - len(x), 0))) for x in rows)
        return [num, den, as_array(model.dt)]
