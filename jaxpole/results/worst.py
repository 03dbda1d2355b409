"""What `worst_case` and `parameter_margin` return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.arrays import STATIC, is_traced, record


def _place(at: dict[str, float]) -> str:
    return ", ".join(f"{name}={x:.6g}" for name, x in at.items())


@record
class WorstCase:
    """The worst `value` that was found, where it is `at`, and a `bound` that none passes.

    `at` is a dictionary of parameters for a `Family`, and else the plant's number in the
    list. Unless it is `proved`, the bound promises nothing, and `reason` says why.
    """

    value: Any
    at: Any
    bound: Any
    proved: bool = field(metadata=STATIC, default=True)
    reason: str = field(metadata=STATIC, default="")
    boxes: int = field(metadata=STATIC, default=0)
    """How many the proof examined."""

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.value):
            return "WorstCase(traced, or a batch)"
        if not isinstance(self.at, dict):
            return f"WorstCase: {self.value:.6g}, on plant {self.at}"
        proof = f"proved no worse than {self.bound:.6g}"
        proof = proof if self.proved else f"searched, not proved: {self.reason}"
        return f"WorstCase: {self.value:.6g} at {_place(self.at)}; {proof}"


@dataclass(frozen=True, repr=False)
class ParameterMargin:
    """The factor by which the ranges may grow about their middles lies between two ends.

    Up to `lower` the region is proved. At `upper` the member `at` fails it; if none was
    found, they are infinite and None. `reason` says why the ends are over 1% apart.
    """

    lower: float
    upper: float
    at: dict[str, float] | None
    reason: str = ""
    boxes: int = 0
    """How many the proofs examined."""

    @property
    def proved(self) -> bool:
        """Whether `lower` promises anything."""
        return self.lower > 0

    def __repr__(self) -> str:
        lower = f"proved to {self.lower:.6g}" if self.proved else "searched, not proved"
        upper = "no member that fails was found"
        if self.at is not None:
            upper = f"fails at {self.upper:.6g}, with {_place(self.at)}"
        return (
            f"ParameterMargin: {'; '.join(filter(None, (lower, upper, self.reason)))}"
        )
