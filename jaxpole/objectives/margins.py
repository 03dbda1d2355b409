"""Gain, phase and disk margins, the crossover, and the scaled norm."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg.basics import or_one, soft_max
from ..linalg.frequency.checks import Estimate, checked_peak_gain
from ..linalg.frequency.crossovers import Crossovers, checked_crossovers, crossovers
from ..linalg.frequency.scaled import rounded_gain, scaled_gains
from ..linalg.frequency.scans import peak_gains
from ..linalg.realisation import Realisation
from ..model.arrays import MatrixLike, as_count
from ..model.loop import Loop, each_port, loop_function
from ..model.plants.channels import Channel
from ..model.plants.stacks import Stacks, joined
from ..model.plants.system import SystemLike
from .base import Objective, builder
from .norms import Norm, as_norm

# The grid on which a scaled norm is judged, beside the points at each pole.
_JUDGED_POINTS = 400


class Margin(Objective):
    """The least "gain" or "phase" margin, or "crossover", at a port or over all."""

    kind: str = eqx.field(static=True)
    side: str = eqx.field(static=True)
    """Either "input" or "output"."""
    port: int | None = eqx.field(static=True)

    is_margin: ClassVar[bool] = True
    has_peaks: ClassVar[bool] = True

    @property
    def unit(self) -> str:  # pyright: ignore
        return {"gain": "", "phase": " deg", "crossover": " rad/s"}[self.kind]

    def _ports(self, loop: Loop) -> np.ndarray:
        count = loop.plant.n_inputs if self.side == "input" else loop.plant.n_outputs
        return np.arange(count) if self.port is None else np.array([self.port])

    def loops(self, loop: Loop) -> Any:
        """A stack of each loop's T = L / (1 + L), with the other loops closed."""
        T = loop_function(loop, "Ti" if self.side == "input" else "T")
        return each_port(T, self._ports(loop))

    def figures(self, crossed: Crossovers) -> Float[Array, "*shape"]:
        """What each crossover allows, padded with infinity."""
        if self.kind == "crossover":
            return crossed.first_fall
        if self.kind == "phase":
            lags = jnp.where(jnp.isnan(crossed.lags), 0, crossed.lags)
            shifts = jnp.degrees(jnp.where(lags < jnp.pi, lags, 2 * jnp.pi - lags))
            return jnp.where(jnp.isnan(crossed.lags), jnp.inf, shifts)
        used = (crossed.factors > 0) & (crossed.factors < jnp.inf)
        factors = jnp.where(used, crossed.factors, 1)
        return jnp.where(used, jnp.where(factors < 1, 1 / factors, factors), jnp.inf)

    def pieces(self, loop: Loop) -> Array:
        return margins_together([self], loop, exact=False)[0]

    def __call__(self, loop: Loop) -> Array:
        return margins_together([self], loop, exact=True)[0]

    def require_fit(self, stacks: Stacks) -> None:
        count = stacks[0].n_inputs if self.side == "input" else stacks[0].n_outputs
        if self.port is not None and self.port >= count:
            raise ValueError(
                f"{self} does not exist: the plant's {self.side}s are 0 to {count - 1}"
            )

    def __str__(self) -> str:
        name = "crossover" if self.kind == "crossover" else f"{self.kind} margin"
        return name if self.port is None else f"{name} at {self.side} {self.port}"


def margins_together(goals: Sequence[Margin], loop: Loop, exact: bool) -> list[Array]:
    """The goals' values if `exact`, and else their pieces. Each loop is looked at once."""

    def look(T: Any) -> tuple[Crossovers, Array | None]:
        # As in `loop_margins`, the sensitivity's peak shows whether there are margins.
        S = jax.lax.stop_gradient(T.affine(-1, 1))
        peak = checked_peak_gain(S, loop.dt is not None).value if exact else None
        return (checked_crossovers if exact else crossovers)(T, loop.dt), peak

    stacks = {(x.side, x.port): x.loops(loop) for x in goals}
    found = jax.lax.map(look, joined(stacks.values()))
    counts = {(x.side, x.port): len(x._ports(loop)) for x in goals}
    ends = dict(zip(counts, np.cumsum(list(counts.values())), strict=True))

    def of_goal(goal: Margin) -> Array:
        end, count = ends[goal.side, goal.port], counts[goal.side, goal.port]
        crossed, peaks = jax.tree.map(lambda x: x[end - count : end], found)
        pieces = goal.figures(crossed).ravel()
        if not exact:
            return pieces
        none = jnp.where(jnp.isnan(peaks).any(), jnp.nan, 1.0 * (goal.kind == "gain"))
        return jnp.where(jnp.isfinite(peaks).all(), -soft_max(-pieces), none)

    return list(map(of_goal, goals))


def _margin(kind: str, input: int | None, output: int | None) -> Margin:
    if input is not None and output is not None:
        raise ValueError(
            "a loop opens at an input or at an output: give one of the two"
        )
    side, port = ("input", input) if output is None else ("output", output)
    return Margin(kind, side, None if port is None else as_count(side, port, 0))


@builder
def gain_margin(*, input: int | None = None, output: int | None = None) -> Objective:
    """The least factor, up or down, on one loop's gain that makes it unstable.

    The loop is opened at this input or output, with the others closed. By default it is
    the least over the inputs. It is a factor, not decibels: 6 dB is 2.
    """
    return _margin("gain", input, output)


@builder
def phase_margin(*, input: int | None = None, output: int | None = None) -> Objective:
    """The least lag or lead, in degrees, that makes one loop unstable; as `gain_margin`.

    Every crossover counts. It is infinite for a loop whose gain is never 1.
    """
    return _margin("phase", input, output)


@builder
def crossover(*, input: int | None = None, output: int | None = None) -> Objective:
    """The lowest frequency, in rad/s, at which a loop's gain falls to 1; as `gain_margin`.

    It is 0 if the gain never rises above 1, and infinite if it never falls back.
    """
    return _margin("crossover", input, output)


def _scaled_peak(
    system: Realisation, discrete: bool, blocks: tuple[int, ...]
) -> Estimate:
    """For one block the exact norm. For more, the highest peak of a dense sweep."""
    whole = checked_peak_gain(system, discrete)
    if len(blocks) == 1:
        return whole
    gains = partial(scaled_gains, blocks=blocks)
    value = soft_max(peak_gains(system, discrete, gains, _JUDGED_POINTS))
    error = jax.lax.stop_gradient(whole.error / or_one(whole.value) * value)
    known = jnp.isfinite(whole.value)
    return Estimate(jnp.where(known, value, whole.value), jnp.where(known, error, 0))


class DiskMargin(Objective):
    is_margin: ClassVar[bool] = True
    has_peaks: ClassVar[bool] = True

    def _system(self, loop: Loop) -> tuple[Realisation, bool, tuple[int, ...]]:
        centred = loop_function(loop, "Si").affine(1, -0.5)
        return centred, loop.dt is not None, (1,) * loop.plant.n_inputs

    def __call__(self, loop: Loop) -> Array:
        return self.estimate(loop).value

    def pieces(self, loop: Loop) -> Array:
        system, discrete, blocks = self._system(loop)
        gains = peak_gains(system, discrete, partial(rounded_gain, blocks=blocks))
        return jnp.where(gains > 0, 1 / jnp.where(gains > 0, gains, 1), jnp.inf)

    def estimate(self, loop: Loop) -> Estimate:
        peak, error = _scaled_peak(*self._system(loop))
        return Estimate(1 / peak, jax.lax.stop_gradient(error / peak**2))

    def __str__(self) -> str:
        return "disk margin"


@builder
def disk_margin() -> Objective:
    """The size a of the largest balanced disk of gains and phases, at all inputs at once.

    Each input may be multiplied by its own (1 + d/2) / (1 - d/2), for any complex d with
    |d| < a (Seiler, Packard and Gahinet 2020). With one input it is exact. With more it
    comes from `mu` of Si - I/2, and does not depend on their units.
    """
    return DiskMargin()


class Mu(Norm):
    blocks: tuple[int, ...] = eqx.field(static=True, default=())

    def _square(self, loop: Loop) -> Realisation:
        system = self.system(loop)
        if system.shape != (sum(self.blocks),) * 2:
            raise ValueError(
                f"mu's blocks add up to {sum(self.blocks)}, but its channel has "
                "{} error(s) and {} disturbance(s)".format(*system.shape)
            )
        return system

    def stand_in(self, loop: Loop) -> Array:
        return soft_max(self.pieces(loop), self.softness)

    def pieces(self, loop: Loop) -> Array:
        gains = partial(rounded_gain, blocks=self.blocks)
        return peak_gains(self._square(loop), loop.dt is not None, gains)

    def estimate(self, loop: Loop) -> Estimate:
        if self.softness:
            return super().estimate(loop)
        return _scaled_peak(self._square(loop), loop.dt is not None, self.blocks)


@builder
def mu(
    channel: str | Channel | Sequence[Channel],
    weight: SystemLike | MatrixLike | None = None,
    *,
    blocks: Sequence[int],
) -> Objective:
    """The peak of the scaled norm, an upper bound on the structured singular value.

    `blocks` has the sizes of the full complex blocks that feed the errors back to the
    disturbances. It takes what `hinf` takes. The peak is that of a sweep of 400
    frequencies and two more at each pole, looked at closely: a check, and no proof.
    """
    if not isinstance(blocks, list | tuple) or not blocks:
        raise TypeError(
            f"blocks must list sizes, such as [1, 1, 2], not {blocks!r:.60}"
        )
    sizes = tuple(as_count("each of blocks", x) for x in blocks)
    return Mu(**vars(as_norm("mu", channel, weight)), blocks=sizes)
