"""A PID's coordinates, which keep it in the form that a plant's control system accepts."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...linalg.basics import or_one
from ..arrays import is_traced, namespace
from ..loop import plane_origin
from ..plants.system import System
from .parametric import ParametricMap
from .pid import GAINS, PID, pid_family
from .ranges import Interval, Ranges, require_within, within_reach

# The filter's time lies between Td / MOST_N and Td, and is at least this share of dt.
MOST_N, LEAST_FILTER = 100, 0.5
# A search starts from these ki / kp and kd / kp, in units of the loop's own frequency.
_RATIOS = {"kp": 1.0, "ki": 0.5, "kd": 0.2}
_POWERS = {"kp": 0, "ki": 1, "kd": -1}
# Below this share of its unit, a gain moves in equal steps, and so can change its sign.
_SMALL = 0.1
# How three starts leave the central ki / kp and kd / kp, in e-folds. A derivative time
# that is within three of the best finds its way there.
_DETOURS = {"ki": (0, 0, -2), "kd": (-3, -6, -1.5)}


class PIDMap(ParametricMap):
    """Each loop's first gain, the logarithms of the others over it, and the filter's place.

    A gain with a range moves in that range, on the side of the first. Where a rule of the
    form is lifted, the gains and the filter's logarithm move freely. Arrays hold a value
    for each loop.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    """Of what is tuned, the gains first."""
    ranges: Ranges
    owners: Any
    """The main loop whose derivative time bounds each loop's filter."""
    signed: Any
    filtered: Any
    """Which loops keep the rule on signs, and the rule on the filter."""
    free: Any
    """Whether both are lifted; None if they always are."""
    start: dict[str, Any] | None = None
    units: Any = 1.0
    speed: Any = 1.0
    """The unit of kp, and the loop's frequency in the plant's unit of time."""
    first: Any = 0.0
    """The coordinates at which a search starts."""

    @property
    def size(self) -> int:
        return len(self.names) * len(self.owners)

    @property
    def _gains(self) -> list[str]:
        return [x for x in self.names if x in GAINS]

    @property
    def _floor(self) -> Any:
        dt = self.family.args.dt
        return (
            0.0 if dt is None or "filter_time" not in self.names else LEAST_FILTER * dt
        )

    def _kept(self, rule: Any) -> Array:
        return jnp.asarray(rule) & (self.free is not None and ~jnp.asarray(self.free))

    def _unit(self, name: str) -> Any:
        return self.units * self.speed ** _POWERS[name]

    def _interval(self, name: str, like: Array) -> Interval:
        scale = _SMALL * self._unit(name) + jnp.zeros_like(like)
        return Interval.of(self.ranges.get(name, (None, None)), scale)

    def _side(self, name: str, lead: Array) -> Interval:
        """A gain's range, on the first gain's side; the first's, on the others' side."""
        sign = jnp.where(lead < 0, -1, 1)
        if name == self.names[0]:
            others = [
                self._interval(x, lead) for x in self._gains[1:] if x in self.ranges
            ]
            sign = sum(1 * (x.low >= 0) - 1 * (x.high <= 0) for x in others)
        return self._interval(name, lead).on_side(self._kept(self.signed) * sign)

    def _is_ratio(self, name: str) -> Array:
        """Where a gain moves as its ratio to the first, which cannot start from zero."""
        follows = name != self.names[0] and name not in self.ranges
        nonzero = self.start is None or self.start[name] != 0
        return self._kept(self.signed) & follows & nonzero

    def _is_linear(self, name: str) -> Array:
        return ~self._kept(self.signed) & (name not in self.ranges)

    def _ratio(self, name: str) -> tuple[Array, Any]:
        """The first and the least ratio of a gain to the first gain."""
        lead = self.names[0]
        first = (
            _RATIOS[name]
            / _RATIOS[lead]
            * self.speed ** (_POWERS[name] - _POWERS[lead])
        )
        bounded = self._kept(self.filtered) & (name == "kd")
        return first, jnp.where(bounded, self._floor, 0)

    def _filter(self, derivative_time: Array) -> tuple[Interval, Array, Array]:
        """The filter's range, whether it has one, and its time if it starts without."""
        time = jnp.maximum(0.1 / self.speed, self._floor) + jnp.zeros_like(
            derivative_time
        )
        low, high, _ = Interval.of(self.ranges.get("filter_time", (None, None)), time)
        low = jnp.maximum(
            low, jnp.minimum(high, time) * jnp.finfo(time.dtype).eps ** 0.5
        )
        longest = jnp.maximum(derivative_time[self.owners], self._floor)
        # A rounded maximum, since the best filter often lies where the two bounds meet.
        share = ((self._floor / or_one(longest)) ** 8 + MOST_N**-8.0) ** 0.125
        form = (
            jnp.clip(x, low, high) for x in (jnp.minimum(share, 1) * longest, longest)
        )
        kept = self._kept(self.filtered)
        ends = (jnp.where(kept, x, y) for x, y in zip(form, (low, high), strict=True))
        low, high = ends
        return Interval(low, high, time), kept | ("filter_time" in self.ranges), time

    def _curved(self, name: str, lead: Array, u: Array) -> Array:
        """`_side(...).value(u)`, in less code where no range or start can bear on it."""
        if self.ranges or self.start is not None:
            return self._side(name, lead).value(u)
        if name != self.names[0]:
            return u
        return _SMALL * self._unit(name) * jnp.sinh(within_reach(u))

    def _unravel(self, params: Array) -> dict[str, Array]:
        rows = params.reshape(len(self.names), -1) + self.first
        found, lead, ratio = dict(self.family.params), 0 * rows[0], 0 * rows[0]
        for name, u in zip(self._gains, rows, strict=False):
            own = self._unit(name) * u
            if self.free is not None or name in self.ranges:
                own = jnp.where(self._is_linear(name), own, self._curved(name, lead, u))
            first, least = self._ratio(name)
            tied, ratio = self._is_ratio(name), least + first * jnp.exp(within_reach(u))
            found[name] = jnp.where(tied, lead * ratio, own)
            ratio = jnp.where(tied, ratio, jnp.abs(own / or_one(lead)))
            lead = found[self.names[0]]
        if "filter_time" in self.names:
            interval, bounded, time = self._filter(ratio)
            free = time * jnp.exp(within_reach(rows[-1] - jnp.pi / 2))
            found["filter_time"] = jnp.where(bounded, interval.value(rows[-1]), free)
        return found

    def _coordinates(self, values: dict[str, Array], **inset: float) -> list[Array]:
        """The inverse of `_unravel`."""
        rows, lead = [], values[self.names[0]]
        ratio = lead
        for name in self._gains:
            (first, least), side = self._ratio(name), self._side(name, lead)
            ratio = jnp.abs(values[name] / or_one(lead))
            tied = jnp.log(jnp.maximum((ratio - least) / first, 1e-6))
            own = side.coordinate(values[name], **inset)
            own = jnp.where(self._is_linear(name), values[name] / self._unit(name), own)
            rows.append(jnp.where(self._is_ratio(name), tied, own))
        if "filter_time" in self.names:
            interval, bounded, time = self._filter(ratio)
            free = jnp.log(values["filter_time"] / time) + jnp.pi / 2
            rows.append(
                jnp.where(bounded, interval.coordinate(values["filter_time"]), free)
            )
        return rows

    def tuned_to(self, speed: Array, inputs: Array, outputs: Array) -> Self:
        wiring = self.family.args
        m, p = len(wiring.inputs), wiring.outputs.shape[1]
        units = (inputs[:m] @ wiring.inputs) / (wiring.outputs @ outputs[:p])
        speed = speed if wiring.dt is None else speed / wiring.dt
        tuned = replace(self, **jax.lax.stop_gradient({"units": units, "speed": speed}))
        if self.start is not None:
            first = jnp.stack(tuned._coordinates(self.start))
            return replace(tuned, first=jax.lax.stop_gradient(first))
        # Gains start at zero or, if there are ranges, small and well inside them.
        first = [
            jnp.where(tuned._is_ratio(x) | (not self.ranges), 0, 0.5 + 0 * units)
            for x in self._gains
        ]
        first += [jnp.pi / 2 + 0 * units] * ("filter_time" in self.names)
        return replace(tuned, first=jnp.stack(first))

    def effects(self, weights: Array) -> Array:
        return jnp.ones(self.size, weights.dtype)

    def spread(self, params: Array) -> Array:
        kept = jnp.tile(self._kept(self.signed), len(self.names))
        return jnp.where(kept, 2 * jnp.arcsinh(params / 2), params)

    def detour(self, step: Array, number: Array) -> Array:
        """If the filter is tuned, the next three starts have shorter derivative times.

        A tuned loop is faster than the central one. A filter that its crossover has passed
        is only a gain, and no small change makes it a derivative again. The last also has
        little integral action: limits on S and T often leave one minimum with a short
        integral time, and another with a long one and more proportional gain.
        """
        if "kd" not in self.names[1:] or "filter_time" not in self.names:
            return step
        folds = np.array([_DETOURS.get(x, (0, 0, 0)) for x in self.names], step.dtype)
        moves = jnp.asarray(folds)[:, jnp.clip(number - 1, 0, 2), None]
        ratios = jnp.stack([self._is_ratio(x) for x in self.names])
        chosen = jnp.any(self._is_ratio("kd")) & (number <= 3)
        return jnp.where(chosen, (moves * ratios).ravel(), step)

    @property
    def may_rest(self) -> bool:
        return self.start is not None

    @property
    def is_guess(self) -> bool:
        return self.start is not None

    @property
    def is_loosened(self) -> Any:
        return self.free

    def loosened(self, where: Any) -> Self:
        return replace(self, free=where)

    def started_at(self, params: Any) -> Self:
        """A start outside the form lifts the rule that it conflicts with."""
        xp, count = namespace(params), len(self.owners)
        for name, value in params.items():
            if np.shape(value) not in ((), (count,)):
                raise ValueError(
                    f"init's {name} must have a value for each of {count} loop(s), "
                    f"but has shape {np.shape(value)}"
                )
        start = {x: params.get(x, 0.0) + np.zeros(count) for x in self.names}
        gains = xp.stack([start[x] for x in self._gains])
        signed = xp.all(gains * gains[0] >= 0, axis=0) & (gains[0] != 0)
        signed |= xp.all(gains == 0, axis=0)
        filtered = self.filtered
        if "filter_time" in self.names:
            time = xp.abs(gains[-1] / (gains[0] + (gains[0] == 0)))[self.owners]
            usual = xp.maximum(xp.where(time > 0, time / 10, 1e-3), self._floor)
            low, high = self.ranges.get("filter_time", (None, None))
            usual = xp.clip(usual, 0 if low is None else low, high)
            given = start["filter_time"] = (
                start["filter_time"] if "filter_time" in params else usual
            )
            if not is_traced(given) and np.any(np.asarray(given) <= 0):
                raise ValueError(
                    f"init's filter_time must be positive, but it is {given}"
                )
            least = xp.maximum(time / MOST_N, self._floor)
            filtered &= (given >= least * (1 - 1e-6)) & (given <= time * (1 + 1e-6))
        require_within("init", start, self.ranges)
        return replace(
            self, start=start, signed=self.signed & signed, filtered=filtered
        )


def main_loops(loops: list[tuple[int, int]]) -> np.ndarray:
    """For each loop, itself or, for a cross term, a main loop with one of its ports.

    Diagonal loops are main ones, and then each other whose two ports are still unused.
    """
    owners, main = np.zeros(len(loops), np.int32), []
    for k in sorted(range(len(loops)), key=lambda k: loops[k][0] != loops[k][1]):
        sharing = [
            x for port in (0, 1) for x in main if loops[x][port] == loops[k][port]
        ]
        owners[k] = (sharing or [k])[0]
        main += [k] * (not sharing)
    return owners


def pid_map(pid: PID, plant: System, in_form: bool) -> tuple[PIDMap, int]:
    """The map, and the order of its controllers."""
    family = pid_family(pid, plant)
    order = family.args.n_states(pid.terms)
    require_within("", family.params, pid.ranges)
    owners = main_loops(pid.pairs(plant.n_inputs))
    names = tuple(x for x in pid.names if x in GAINS or pid.filter_time is None)
    filtered = np.full(len(owners), "kp" in names and "filter_time" in names)
    signed, free = owners == np.arange(len(owners)), np.False_ if in_form else None
    shape = plant.n_inputs + order, plant.n_outputs + order
    given = family, plane_origin(plant), shape, names, pid.ranges, owners
    return PIDMap(*given, signed, filtered, free), order
