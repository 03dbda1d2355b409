"""The models of `ss`, `tf`, `zpk` and `c2d`."""

import re
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ..contents import Timings, Unreadable
from .arrays import Budget, as_array, bounded, real_number
from .functions import convolved, from_roots, vector

# Options that only name things.
_LABELS = re.compile(r"(?:state|st|input|in|output|out)?(?:names?|units?)|notes")


class Unknown(Exception):
    """A value is needed that an earlier line left `Unreadable`, with that as its text."""


class UnreadOption(ValueError):
    """It may be a dead time, which matters even if the model itself is not the plant."""


@dataclass(frozen=True, eq=False)
class Model:
    parts: dict[str, np.ndarray]
    """A, B, C and D, or the rows num and den."""
    dt: float
    source: "Model | None" = None
    """What c2d made it from."""

    @property
    def dynamics(self) -> np.ndarray:
        return self.parts["A" if "A" in self.parts else "den"]

    def field(self, name: str) -> np.ndarray:
        if name.lower() == "ts":
            return as_array(self.dt)
        if name.upper() not in self.parts:
            raise ValueError(f"a model's {name} is not read")
        return self.parts[name.upper()]


# An `Unreadable` is a string too.
Value: TypeAlias = "np.ndarray | str | Model | dict[str, Value]"


def known(value: Value) -> Value:
    if isinstance(value, Unreadable):
        raise Unknown(value)
    return value


def numbers(value: Value) -> np.ndarray:
    if not isinstance(value := known(value), np.ndarray):
        raise ValueError("text, a struct or a model stands where numbers are needed")
    return value


def _ratio(num: np.ndarray, den: np.ndarray, dt: float) -> Model:
    return Model({"num": as_array(num), "den": as_array(den)}, dt)


def combined(mark: str, left: Value, right: Value) -> Model:
    """Arithmetic on transfer functions with one input and one output."""
    times = {x.dt for x in (left, right) if isinstance(x, Model)}
    (a, b), (c, d) = _polynomials(left), _polynomials(right)
    if len(times) > 1:
        raise ValueError("the models differ in their sampling times")
    if mark == "^":
        count = real_number(numbers(right))
        if count % 1 or abs(count) > 100:
            raise ValueError("a model's power must be a small whole number")
        (a, b), num, den = (a, b) if count > 0 else (b, a), np.ones(1), np.ones(1)
        for _ in range(abs(int(count))):
            num, den = convolved(num, a), convolved(den, b)
    elif mark in ("+", "-"):
        num = np.polyadd(convolved(a, d), convolved(c if mark == "+" else -c, b))
        den = convolved(b, d)
    elif mark in ("*", "/"):
        c, d = (c, d) if mark == "*" else (d, c)
        num, den = convolved(a, c), convolved(b, d)
    else:
        raise ValueError(f"{mark} is not read for models")
    return _ratio(num, den, times.pop())


def _polynomials(value: Value) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(value, Model):
        return np.array([real_number(numbers(value))]), np.ones(1)
    if "A" in value.parts:
        raise ValueError("a state-space model is not read as a transfer function")
    return value.parts["num"][0], value.parts["den"][0]


class Models:
    """The functions that make and open models. Each returns all of its outputs."""

    NAMES = ("ss", "tf", "zpk", "c2d", "ssdata", "tfdata")

    def __init__(self, budget: Budget):
        self.budget, self.timings = budget, Timings()

    def timed(self, dynamics: Value, dt: Value) -> None:
        """Noted first, since it tells the time domain even if the rest is unknown."""
        if isinstance(dynamics, np.ndarray):
            time = dt if isinstance(dt, Unreadable) else real_number(numbers(dt))
            self.timings.add(dynamics, time)

    def sampling_time(self, dynamics: Value, *rest: Value) -> float:
        """From the arguments that follow the data: a time, and then named options."""
        dt, *options = rest if len(rest) % 2 else (as_array(0), *rest)
        pairs = list(zip(options[::2], options[1::2], strict=True))
        times = [value for name, value in pairs if str(name).lower() == "ts"]
        self.timed(dynamics, dt := [dt, *times][-1])
        for name, _ in pairs:
            if str(name).lower() != "ts":
                self.require_label(name)
        return real_number(numbers(dt))

    def require_label(self, option: Value) -> None:
        if not _LABELS.fullmatch(str(known(option)).lower()):
            raise UnreadOption(f"a model's {option} is not read")

    def with_field(self, model: Model, name: str, value: Value) -> Model:
        if name.lower() == "ts":
            self.timed(model.dynamics, value)
            return replace(model, dt=real_number(numbers(value)))
        if name.upper() in model.parts:
            return Model(model.parts | {name.upper(): numbers(value)}, model.dt)
        self.require_label(name)
        return model

    def ss(self, A: Value, B: Value, C: Value, D: Value, *rest: Value) -> list[Value]:
        dt = self.sampling_time(A, *rest)
        A, B, C, D = map(numbers, (A, B, C, D))
        shape = bounded(len(C), B.shape[1])
        D = np.zeros(shape) if D.size <= 1 and not D.any() else D
        if not A.shape == (len(B), len(B)) == (C.shape[1],) * 2 or D.shape != shape:
            raise ValueError("the sizes of the four matrices do not agree")
        return [Model({"A": A, "B": B, "C": C, "D": D}, dt)]

    def tf(self, num: Value, *rest: Value) -> list[Value]:
        if isinstance(num, str) and known(num) in ("s", "z") and len(rest) < 2:
            dt = real_number(numbers(rest[0])) if rest else 0 if num == "s" else -1
            return [_ratio(np.array([1, 0]), np.ones(1), dt)]
        den, options = rest[0], rest[1:]
        dt = self.sampling_time(den, *options)
        return [_ratio(vector(numbers(num)), vector(numbers(den)), dt)]

    def zpk(self, zeros: Value, poles: Value, gain: Value, *rest: Value) -> list[Value]:
        num, den = (as_array(from_roots(numbers(x))) for x in (zeros, poles))
        return self.tf(real_number(numbers(gain)) * num, den, *rest)

    def c2d(self, model: Value, *rest: Value) -> list[Value]:
        if isinstance(model, np.ndarray):  # The old form, c2d(A, B, dt).
            self.timed(model, as_array(0))
            return [*self.held(model, *rest)]
        if not isinstance(model := known(model), Model) or "A" not in model.parts:
            raise ValueError("c2d is read only for a state-space model")
        if model.dt or [str(known(x)).lower() for x in rest[1:]] not in ([], ["zoh"]):
            raise ValueError("c2d is read only from continuous time, with 'zoh'")
        A, B = self.held(model.parts["A"], model.parts["B"], rest[0])
        dt = real_number(numbers(rest[0]))
        return [Model(model.parts | {"A": A, "B": B}, dt, model)]

    def held(self, A: np.ndarray, B: Value, time: Value) -> list[np.ndarray]:
        B, dt = numbers(B), real_number(numbers(time))
        if not (dt > 0 and A.shape == (len(B), len(B))):
            raise ValueError("c2d needs matrices that agree, and a positive time")
        n = len(A)
        block = np.zeros(bounded(*[n + B.shape[1]] * 2), np.result_type(A, B))
        block[:n] = np.hstack([A, B]) * dt
        self.budget.spend_on_factoring(block)
        Ad, Bd = np.hsplit(scipy.linalg.expm(block)[:n], [n])
        self.timed(Ad, as_array(dt))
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
        self.timed(den, dt := as_array(model.dt))
        return [num, den, dt]
