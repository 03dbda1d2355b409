"""Overshoot, settling time and the integral of the error, after a step."""

from collections.abc import Iterable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis.responses.step import step_info
from ..linalg import errors
from ..linalg.basics import soft_max
from ..linalg.delays.roots import with_roots
from ..linalg.delays.steps import step_figures
from ..linalg.frequency.checks import Estimate
from ..linalg.tolerances import half_digits
from ..model.arrays import ScalarLike, as_count, as_tolerance, is_traced
from ..model.loop import Loop, each_port, loop_function
from ..model.plants.measured import Measured
from ..model.plants.stacks import Stacks, each, has_kind, unstack
from ..model.plants.system import unchecked_system
from ..model.plants.variations import as_indices
from ..model.servo import as_track, output_servo, steady_state
from .base import Objective, builder

# The search keeps this far above its own sum for the integral, which errs a little low.
_SUM_ERROR = 1e-3


class StepFigure(Objective):
    """The "overshoot", "settling time" or "iae" after a step of r, or of a `load`."""

    kind: str = eqx.field(static=True)
    track: tuple[int, ...] | None = eqx.field(static=True)
    load: bool = eqx.field(static=True, default=False)
    band: Any = 0.02

    has_peaks: ClassVar[bool] = True

    @property
    def unit(self) -> str:  # pyright: ignore
        return {"overshoot": "%", "settling time": " s", "iae": ""}[self.kind]

    @property
    def is_norm(self) -> bool:
        return True

    def _system(self, loop: Loop) -> Any:
        """To the tracked outputs or, for an integral, to their errors."""
        if not (self.load or loop._weights is loop._servo is None):
            servo = output_servo(loop, track=self.track)
            system = servo.loop.matrices.select(slice(None), np.array(servo.track))
            system = system if loop._paths is None else with_roots(system)
            return system.affine(-1, 1) if self.kind == "iae" else system
        name = "SG" if self.load else "S" if self.kind == "iae" else "T"
        system = loop_function(loop, name)
        rows = np.array(self.track or range(loop.plant.n_outputs))
        return system.select(np.arange(system.shape[1]) if self.load else rows, rows)

    def _each(self, function: Any, loop: Loop) -> Any:
        """A function of each reference's path to its own output."""
        system = self._system(loop)
        return each(function, each_port(system, np.arange(system.shape[0])))

    def __call__(self, loop: Loop) -> Array:
        return self.estimate(loop).value

    def pieces(self, loop: Loop) -> Float[Array, " k"]:
        discrete, period = loop.dt is not None, 1 if loop.dt is None else loop.dt
        if self.kind == "overshoot":
            return 100 * self._each(lambda T: errors.swings(T, discrete), loop).ravel()
        if self.kind == "settling time":
            times = self._each(lambda T: errors.exits(T, discrete, self.band), loop)
            return jnp.where(jnp.isinf(times), times, period * times).ravel()
        total = jnp.sum(errors.integrals(self._system(loop), discrete))
        return ((1 + _SUM_ERROR) * period * total)[None]

    def estimate(self, loop: Loop) -> Estimate:
        if self.kind == "iae":
            found = errors.checked_integrals(self._system(loop), loop.dt is not None)
            return Estimate(*(x * (1 if loop.dt is None else loop.dt) for x in found))

        def figure(T: Any) -> Estimate:
            band = jnp.asarray(self.band, loop.K.dtype)
            if loop._paths is None:
                info = jnp.stack(step_info(unchecked_system(*T, loop.dt), band))
                found = Estimate(info, jnp.zeros_like(info))
            else:
                found = step_figures(T, band)
            value, error = (
                x[2 if self.kind == "overshoot" else 3, 0, 0] for x in found
            )
            # An output that ends where it began has followed nothing.
            still = jnp.abs(found.value[0, 0, 0]) <= half_digits(band)
            return Estimate(jnp.where(still, jnp.inf, value), error)

        values, doubts = self._each(figure, loop)
        return Estimate(soft_max(values), doubts[jnp.argmax(values)])

    def require_fit(self, stacks: Stacks) -> None:
        first = stacks[0]
        if has_kind(stacks, Measured):
            raise ValueError(
                f"{self} needs a response in time, but the plant {Measured.lack}: limit "
                'hinf("T") for the overshoot, and crossover() for the speed'
            )
        if self.load:
            as_indices("track", self.track or (), first.n_outputs)
            return
        try:
            track = as_track(self.track, first)
            if not is_traced(stacks):
                for plant in (plant for stack in stacks for plant in unstack(stack)):
                    steady_state(plant, track)
        except ValueError as error:
            raise ValueError(f"{self} has nothing to track: {error}") from None

    def __str__(self) -> str:
        text = self.kind + " after a load" * self.load
        if self.track is None:
            return text
        return f"{text} of output {', '.join(map(str, self.track))}"


def _as_outputs(kind: str, track: Any) -> tuple[int, ...] | None:
    if track is None:
        return None
    outputs = list(track) if np.iterable(track) else [track]
    if not outputs:
        raise ValueError(f"{kind} has nothing to track: track must name an output")
    return tuple(as_count("each of track", x, 0) for x in outputs)


@builder
def overshoot(*, track: int | Iterable[int] | None = None) -> Objective:
    """How far an output passes its final value after a step of its reference, in percent.

    The controller acts on r - y, as in `output_servo`, unless a `Servo` is judged.
    `track` names the outputs that have a reference: by default all. The worst counts.
    """
    return StepFigure("overshoot", _as_outputs("overshoot", track))


@builder
def settling_time(
    band: ScalarLike = 0.02, *, track: int | Iterable[int] | None = None
) -> Objective:
    """From when an output stays within `band` of its final value; as `overshoot`."""
    outputs = _as_outputs("settling_time", track)
    return StepFigure("settling time", outputs, band=as_tolerance("band", band))


@builder
def iae(*, track: int | Iterable[int] | None = None, load: bool = False) -> Objective:
    """The integral of |r - y| after a unit step of r or, with `load`, at the input.

    It is summed over the steps and over the outputs in `track`, and is infinite if an
    error remains. In discrete time it is the sum over the samples, times dt.
    """
    return StepFigure("iae", _as_outputs("iae", track), bool(load))
