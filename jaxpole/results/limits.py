"""A limit, beside what was measured of it."""

from dataclasses import field
from typing import Any

import numpy as np

from ..model.arrays import STATIC, AnyArray, is_traced, namespace, record


@record
class MeasuredLimit:
    """`objective <= bound`, with the objective's `values`, one for each plant."""

    values: AnyArray
    bound: Any
    objective: Any
    """None if it is a function of the caller's, and the design came from a file."""
    name: str = field(metadata=STATIC)

    @property
    def value(self) -> Any:
        """The value on the worst plant."""
        return namespace(self.values).max(self.values, axis=-1)

    @property
    def met(self) -> Any:
        return self.value <= self.bound

    @property
    def overshoot(self) -> Any:
        """The share of the bound by which the value exceeds it; negative within it."""
        return overshoot(self.value, self.bound)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.value):
            return f"{self.name} <= bound, traced or for a batch"
        where = f" on plant {np.argmax(self.values)}" if len(self.values) > 1 else ""
        text = f"{self.name} is {self.value:.6g}{where}"
        if np.isnan(self.value):
            text = f"{self.name} cannot be measured{where} well enough"
            return f"{text} to confirm its limit of {self.bound:.6g}"
        if self.met:
            return f"{text}, within its limit of {self.bound:.6g}"
        finite = np.isfinite(self.value) and self.bound != 0
        share = f"{100 * self.overshoot:.3g}% " if finite else ""
        return f"{text}, {share}over its limit of {self.bound:.6g}"


def overshoot(value: Any, bound: Any) -> Any:
    """Relative to the bound, unless that is zero."""
    return (value - bound) / (abs(bound) + (bound == 0))


def measured_limits(limits: Any, values: Any) -> tuple[MeasuredLimit, ...]:
    return tuple(
        MeasuredLimit(values[k], x.bound, x.objective, str(x.objective))
        for k, x in enumerate(limits)
    )
