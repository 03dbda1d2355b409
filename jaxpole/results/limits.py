"""A limit, beside what was measured of it."""

from dataclasses import field
from typing import Any, ClassVar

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
    places: tuple[str, ...] = field(metadata=STATIC, default=())
    """For members of a family, the parameters of each."""
    active: Any = False
    """Whether it holds the objective back."""

    lower: ClassVar[bool] = False

    @property
    def value(self) -> Any:
        """The value on the worst plant."""
        xp = namespace(self.values)
        return (xp.min if self.lower else xp.max)(self.values, axis=-1)

    @property
    def met(self) -> Any:
        return self.value >= self.bound if self.lower else self.value <= self.bound

    @property
    def overshoot(self) -> Any:
        """The share of the bound by which the value misses it; negative within it."""
        return overshoot(self.value, self.bound, self.lower)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.value):
            sign = ">=" if self.lower else "<="
            return f"{self.name} {sign} bound, traced or for a batch"
        worst = (np.argmin if self.lower else np.argmax)(self.values)
        where = f" on plant {worst}" if len(self.values) > 1 else ""
        where = f" at {self.places[worst]}" if self.places else where
        unit = getattr(self.objective, "unit", "")
        limit = f"its {'lower ' * self.lower}limit of {self.bound:.6g}{unit}"
        if np.isnan(self.value):
            return (
                f"{self.name} cannot be measured{where} well enough to confirm {limit}"
            )
        text = f"{self.name} is {self.value:.6g}{unit}{where}"
        if self.met:
            return f"{text}, within {limit}"
        finite = np.isfinite(self.value) and self.bound != 0
        share = f"{100 * self.overshoot:.3g}% " if finite else ""
        return f"{text}, {share}{'under' if self.lower else 'over'} {limit}"


@record
class MeasuredLowerLimit(MeasuredLimit):
    """`objective >= bound`. As a type of its own, no reader of files can mistake it."""

    lower: ClassVar[bool] = True


def overshoot(value: Any, bound: Any, lower: bool = False) -> Any:
    """Relative to the bound, unless that is zero."""
    return (bound - value if lower else value - bound) / (abs(bound) + (bound == 0))


def measured_limits(
    limits: Any, values: Any, active: Any = None
) -> tuple[MeasuredLimit, ...]:
    return tuple(
        (MeasuredLowerLimit if x.lower else MeasuredLimit)(
            values[k],
            x.bound,
            x.objective,
            str(x.objective),
            active=active is not None and active[k],
        )
        for k, x in enumerate(limits)
    )
