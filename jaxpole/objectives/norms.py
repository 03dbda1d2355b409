"""The H-infinity and H2 norms of a channel, or of a named function of the loop."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..linalg.basics import traced_once
from ..linalg.frequency.checks import (
    Estimate,
    checked_impulse_energy,
    checked_peak_gain,
)
from ..linalg.frequency.energy import impulse_energy
from ..linalg.frequency.peaks import peak_gain, tall
from ..linalg.frequency.scans import peak_gains
from ..model.arrays import MatrixLike, is_traced
from ..model.loop import Loop, close_channel, loop_function
from ..model.plants.channels import (
    LOOP_FUNCTIONS,
    Channel,
    loop_channel,
    pick_channel,
    stack_channels,
)
from ..model.plants.measured import Measured
from ..model.plants.nonrational import exact_of
from ..model.plants.stacks import Stacks, has_kind
from ..model.plants.system import System, SystemLike, unchecked_system
from .base import Objective, builder, map_terms, terms_of
from .weights import as_weight, require_weight_fits, weighted


@traced_once("discrete")
def scanned_peaks(system: Any, discrete: bool) -> Array:
    return peak_gains(system, discrete)


class Norm(Objective):
    """`kind` is "hinf", "h2" or "mu", and its subject a loop `function` or a `channel`.

    With a channel for each plant they are stacked, and `states` has their sizes.
    """

    channel: Channel | None
    weight: System | None
    kind: str = eqx.field(static=True)
    function: str | None = eqx.field(static=True)
    states: tuple[int, ...] | None = eqx.field(static=True)
    softness: float = eqx.field(static=True, default=0.0)

    has_peaks: ClassVar[bool] = True

    def system(self, loop: Loop) -> Any:
        if loop.plant is None:
            raise TypeError(f"{self} needs loop.plant, which a design's loops have")
        channel = self.channel
        if channel is None:
            return weighted(loop_function(loop, str(self.function)), self.weight)
        if self.states is not None:
            channel = pick_channel(channel, loop.number, loop.plant.n_states)
        return weighted(close_channel(loop, channel), self.weight)

    def __call__(self, loop: Loop) -> Array:
        return self.estimate(loop).value

    def stand_in(self, loop: Loop) -> Array:
        if self.kind == "h2":
            return impulse_energy(self.system(loop), loop.dt is not None)
        return peak_gain(self.system(loop), loop.dt is not None, self.softness)

    def pieces(self, loop: Loop) -> Array:
        if self.kind == "h2":
            return super().pieces(loop)
        discrete = loop.dt is not None
        return scanned_peaks(tall(self.system(loop), discrete), discrete)

    def require_fit(self, stacks: Stacks) -> None:
        _require_fit(self, stacks)

    def estimate(self, loop: Loop) -> Estimate:
        if self.softness:
            return Estimate(self.stand_in(loop), jnp.zeros((), loop.K.dtype))
        checked = checked_impulse_energy if self.kind == "h2" else checked_peak_gain
        return checked(self.system(loop), loop.dt is not None)

    @property
    def is_norm(self) -> bool:
        return True

    def __str__(self) -> str:
        subject = "channel" if self.function is None else f'"{self.function}"'
        return f"{self.kind}({subject}{'' if self.weight is None else ', weight'})"


def as_norm(kind: str, subject: Any, weight: Any) -> Norm:
    weight = None if weight is None else as_weight(weight)
    if isinstance(subject, str):
        if subject not in LOOP_FUNCTIONS:
            raise ValueError(
                f"{kind} knows the loop functions {', '.join(LOOP_FUNCTIONS)}, "
                f"but not {subject!r}"
            )
        return Norm(None, weight, kind, subject, None)
    if isinstance(subject, Channel):
        *count, states, _ = subject.B.shape
        return Norm(
            subject, weight, kind, None, (states,) * count[0] if count else None
        )
    listed = isinstance(subject, list | tuple) and len(subject) > 0
    if not (listed and all(isinstance(x, Channel) for x in subject)):
        raise TypeError(
            f"{kind} takes a Channel, a list of them, or a name such as 'S', but not "
            f"{subject!r:.60}"
            + f"; for the norm of a system, call jaxpole.{kind}_norm"
            * (kind != "mu")
        )
    states = tuple(len(x.B) for x in subject)
    return Norm(stack_channels(subject), weight, kind, None, states)


@builder
def hinf(
    channel: str | Channel | Sequence[Channel],
    weight: SystemLike | MatrixLike | None = None,
) -> Objective:
    """The H-infinity norm: the highest gain, over all frequencies, of a closed loop.

    `channel` is a `Channel`, a list with one for each plant, or a name. With G the
    plant and K the controller, "S" is (I + GK)^-1 and "T" is I - S; "KS" and "SG" are
    those products; "Si" is (I + KG)^-1 and "Ti" is I - Si.

    `weight` filters the outputs: a stable, proper system in the plant's time domain, a
    matrix or a number. One with a single input and output acts on each of them.
    """
    return as_norm("hinf", channel, weight)


@builder
def h2(
    channel: str | Channel | Sequence[Channel],
    weight: SystemLike | MatrixLike | None = None,
) -> Objective:
    """The H2 norm: the root mean square of the errors, under white noise.

    It takes what `hinf` takes. In continuous time the norm is finite only without
    feedthrough, so the entries of K that would give some are held at zero.
    """
    return as_norm("h2", channel, weight)


def norms_in(*objectives: Objective | None) -> list[Norm]:
    terms = [x for y in objectives if y is not None for x in terms_of(y)]
    return [x for x in terms if isinstance(x, Norm)]


def softened(objective: Objective, softness: float) -> Objective:
    """The objective with the kinks of its H-infinity norms rounded off."""
    return map_terms(
        lambda x: replace(x, softness=softness) if isinstance(x, Norm) else x, objective
    )


def _open_channel(norm: Norm, stack: System) -> Channel:
    """A channel with the sizes and the feedthrough that the norm has on these plants."""
    if norm.channel is not None:
        return norm.channel
    n, m, p = stack.n_states, stack.n_inputs, stack.n_outputs
    D = np.zeros((p, m)) if is_traced(stack.D) else np.abs(np.asarray(stack.D)).max(0)
    outline = np.zeros((n, n)), np.zeros((n, m)), np.zeros((p, n)), D, None
    return loop_channel(str(norm.function), unchecked_system(*outline))


def _require_fit(norm: Norm, stacks: Stacks) -> None:
    """Raise unless the norm's channels and weight fit these plants."""
    first = stacks[0]
    channel = _open_channel(norm, first)
    require_weight_fits(norm.weight, channel.C.shape[-2], str(norm))
    if norm.channel is None:
        return
    if has_kind(stacks, Measured):
        raise ValueError(
            f"a Channel acts on a plant's states, but the plant {Measured.lack}: name a "
            'function of the loop, such as "S"'
        )
    sizes = [(exact_of(x) or x).n_states for x in stacks for _ in range(len(x.A))]
    # A channel from `partition` also reaches the plant's delays.
    ports = np.shape(getattr(exact_of(first), "delays", ()))[-1]
    states = norm.states or (len(channel.B),) * len(sizes)
    if len(states) != len(sizes):
        raise ValueError(
            f"{norm.kind} has a list of {len(states)} channel(s) for {len(sizes)} "
            "plant(s): give one for each, or one for all"
        )
    for k, (own, size) in enumerate(zip(states, sizes, strict=True)):
        if own != size:
            plant = f"plant[{k}]" if len(sizes) > 1 else "the plant"
            raise ValueError(
                f"the channel's B and C have {own} states, but {plant} has {size}"
            )
    for name, axis, size, what in (
        ("Du", -1, first.n_inputs, "a column for each of the plant's {} input(s)"),
        ("Dy", -2, first.n_outputs, "a row for each of the plant's {} output(s)"),
    ):
        X = getattr(channel, name)
        if X is not None and X.shape[axis] not in (size, size + ports):
            raise ValueError(
                f"the channel's {name} must have {what.format(size)}, "
                f"but has shape {X.shape[-2:]}"
            )


def feedthrough_entries(
    norm: Norm, stack: System, order: int
) -> Bool[np.ndarray, "m p"]:
    """The entries of K that would make a continuous H2 norm infinite.

    Traced matrices hide their zeros. For a compensator, which can do without K, they
    count as full; otherwise as zero, and the norm itself shows if they are not.
    """
    entries = np.zeros((stack.n_inputs, stack.n_outputs), bool)
    if norm.kind != "h2" or stack.dt is not None or has_kind((stack,), Measured):
        return entries

    def links(X: Any, unknown: bool) -> Any:
        known = np.full(X.shape, unknown) if is_traced(X) else np.asarray(X) != 0
        return known.reshape(-1, *X.shape[-2:]).any(axis=0)

    channel = _open_channel(norm, stack)
    passed = np.ones(channel.C.shape[-2], bool)
    if norm.weight is not None:
        passed &= links(norm.weight.D, False).any(axis=0)
    if links(channel.D, False)[passed].any():
        raise ValueError(
            f"{norm} is infinite under every controller: in continuous time an H2 norm "
            "allows no feedthrough D from the disturbance to the error. Remove it, use "
            "a strictly proper weight, or use hinf"
        )
    if channel.Du is None or channel.Dy is None:
        return entries
    drives, reads = links(channel.Du, order > 0), links(channel.Dy, order > 0)
    return np.outer(drives[passed].any(axis=0), reads.any(axis=1))[
        : stack.n_inputs, : stack.n_outputs
    ]
