"""The two requirements on the poles: targets, and a region."""

import abc
from dataclasses import field
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..linalg.tolerances import half_digits
from ..model.arrays import STATIC, is_traced, record
from ..model.loop import Loop, plane_origin
from ..model.plants.measured import Measured
from ..model.plants.sampling import looks_like_s_plane
from ..model.plants.stacks import Stacks, each_plant, has_kind
from ..model.plants.system import System
from ..model.problem import Problem
from ..model.requirement import Finding, Requirement
from ..model.targets.bounds import boundary_noise, excesses
from ..model.targets.kept_modes import Keep
from ..model.targets.poles import (
    Targets,
    clustered,
    is_self_conjugate,
    magnitudes,
    make_targets,
    match,
    pair,
    pole_errors,
)
from ..model.targets.regions import (
    Region,
    bound_names,
    bounds_of,
    excess_of,
    real_interval,
)
from ..solvers.base import ScaledRegion
from ..solvers.state.partial import Replacement

_KEPT_FLOOR = 1e-2
# A mode this near a region's edge, for its size, counts among those that must move.
_ON_EDGE = 1e-3
_LEAK = 1e-2
_FOR_SPEED = 'hinf("KS") or hinf("T", weight) for the speed'
_NO_DELAYED_LOOP = {
    "min_damping": (
        "have ever less damping",
        'overshoot() or hinf("S") for the damping',
    ),
    "max_decay": ("decay ever faster", _FOR_SPEED),
    "max_frequency": ("have ever higher frequencies", _FOR_SPEED),
    "discs": ("leave every disc", _FOR_SPEED),
}


def judge_paired(
    targets: Any, sizes: Array, poles: Any, error: Array, rtol: Any, discrete: bool
) -> Finding:
    """The rule for exact targets, each with its pole. A last axis may hold lanes."""
    # A target nearer the boundary than rounding moves a double pole counts as on it.
    clearance = half_digits(sizes)
    # A small relative error can still cross the stability boundary. Without dt,
    # targets that are stable in the z-plane only are held to that boundary.
    stable = jnp.stack(
        [targets.real < -clearance * sizes, abs(targets) < 1 - clearance]
    )
    left, inside = jnp.all(stable, axis=1)
    outside = inside & (poles.real**2 + poles.imag**2 >= 1)
    crossed = jnp.any(
        jnp.where(left & (not discrete), poles.real >= 0, outside), axis=0
    )
    near = error <= rtol
    return Finding(error, near & ~crossed, near, jnp.where(crossed, jnp.inf, error))


def _own_pace(stack: System, modes: Array) -> Float[Array, ""]:
    """For a request that names no frequency: the slowest mode that is no integrator.

    Integrators alone have no time scale but the caller's unit of time. Beside them, a
    mode far slower than both that unit and the plant's fastest is a leaky integrator.
    """
    sizes = jnp.abs(modes)
    slowest = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))
    unit = 1 if stack.dt is None else jnp.minimum(stack.dt, 0.3)
    leak = _LEAK * jnp.minimum(unit, jnp.max(sizes)) * jnp.any(sizes == 0)
    return jnp.where(jnp.isfinite(slowest), jnp.maximum(slowest, leak), unit)


class Goal(Requirement):
    """A requirement on the poles, which sets the units and the solvers of a search.

    An argument `speed` is `Problem.norm`, and a stack stands for any of its plants.
    """

    rtol: Any

    @abc.abstractmethod
    def require_fit(self, stacks: Stacks) -> None:
        """Raise if no loop around such plants can be said to meet it."""

    @abc.abstractmethod
    def speed(self, stack: System) -> Float[Array, ""]:
        """How far from the plane's origin the poles are wanted."""

    @abc.abstractmethod
    def frequencies(
        self, stack: System, modes: Complex[Array, " all"]
    ) -> tuple[Array, Array]:
        """The band in which the loop must act on these modes: see `loop_units`."""

    @abc.abstractmethod
    def for_solver(self, stack: System, problem: Problem) -> Any: ...

    @abc.abstractmethod
    def blocking(
        self, plant: System, modes: Complex[Array, " n"], speed: Array
    ) -> Bool[Array, " n"]:
        """Which of the fixed modes, padded with NaN, rule the goal out."""


@record
class PoleGoal(Goal):
    poles: Any
    rtol: Any
    keep: Keep | None = None
    meant: bool = field(metadata=STATIC, default=False)
    """Whether the caller says that a discrete plant's targets lie in the z-plane."""

    def require_fit(self, stacks: Stacks) -> None:
        if has_kind(stacks, Measured):
            raise ValueError(
                f"no pole can be placed, since the plant {Measured.lack}: call "
                'place_region, with limits such as hinf("S") <= 1.4 and crossover() >= w'
            )

    def is_mistaken(self, plant: System) -> Any:
        """Whether the targets are for a discrete plant, and look like s-plane poles."""
        return (
            plant.dt is not None and not self.meant and looks_like_s_plane(self.poles)
        )

    def _targets(self, plant: System, speed: Array) -> Targets:
        return make_targets(self.poles, speed, plant.dt is not None)

    def _with_kept(self, plant: System, speed: Array) -> Targets:
        """The targets, and after them the open-loop modes that must stay."""
        if self.keep is None:
            return self._targets(plant, speed)
        k, targets = len(self.poles), self._targets(plant, speed)
        kept = self.keep.ranked(plant)[k:]
        # A mode is known only to a precision that the whole plant's size sets.
        sizes = jnp.maximum(magnitudes(kept, plant.dt is not None), _KEPT_FLOOR * speed)
        return clustered(
            jnp.append(targets.values, kept), jnp.append(targets.sizes, sizes)
        )

    def all_targets(self, stack: System, problem: Problem) -> Targets:
        """In the problem's scale."""
        rows = each_plant(lambda plant: self._with_kept(plant, problem.norm), stack)
        return jax.tree.map(lambda x: x[0], rows).scaled(problem.origin, problem.speed)

    def is_distinct(self, stack: System) -> Bool[Array, ""]:
        clusters = self._targets(stack, jnp.ones((), stack.A.dtype)).clusters
        return jnp.all(clusters == jnp.arange(len(clusters)))

    def is_valid(self, plant: System) -> Array:
        valid = is_self_conjugate(self.poles) & jnp.logical_not(self.is_mistaken(plant))
        return (
            valid
            if self.keep is None
            else valid & self.keep.fits(plant, len(self.poles))
        )

    def speed(self, stack: System) -> Array:
        return (
            jnp.linalg.norm(self.poles - plane_origin(stack)) / len(self.poles) ** 0.5
        )

    def frequencies(self, stack: System, modes: Array) -> tuple[Array, Array]:
        sizes = jnp.abs(self.poles - plane_origin(stack))
        typical = jnp.nanquantile(
            jnp.where(sizes > 0, sizes, jnp.nan), 0.5, method="lower"
        )
        speed = jnp.where(typical > 0, typical, _own_pace(stack, modes))
        return speed, speed

    def for_solver(self, stack: System, problem: Problem) -> Targets | Replacement:
        targets = self._targets(stack, problem.norm).scaled(
            problem.origin, problem.speed
        )
        if self.keep is None:
            return targets
        moved = each_plant(self.keep.ranked, stack)[0, : len(self.poles)]
        moved, spared = jax.tree.map(
            lambda x: (x - problem.origin) / problem.speed, (moved, self.keep.spared)
        )
        return Replacement(moved, targets, spared)

    def judge(self, loop: Loop, poles: Array, norm: Array) -> Finding:
        if loop._paths is None:
            return self.finding(loop.plant, poles, norm)
        # With dead time there are always other roots, and they must be stable.
        far = jnp.where(
            jnp.isfinite(poles), poles, -(jnp.finfo(norm.dtype).max ** 0.25)
        )
        found, stable = (
            self.finding(loop.plant, far, norm),
            loop._paths.spectrum.flaw == 0,
        )
        shortfall = jnp.where(stable, cast(Array, found.shortfall), jnp.inf)
        return found._replace(met=found.met & stable, shortfall=shortfall)

    def finding(self, plant: System, poles: Array, speed: Array) -> Finding:
        # An error that is rounding noise has no derivative.
        plant, poles, self = jax.lax.stop_gradient((plant, poles, self))
        targets, k = self._with_kept(plant, speed), len(self.poles)
        matched = poles[match(targets, poles)]
        error = jnp.max(pole_errors(targets, matched))
        asked = targets.values[:k], targets.sizes[:k], matched[:k]
        return judge_paired(*asked, error, self.rtol, plant.dt is not None)

    def unwanted(self, plant: System, modes: Array, speed: Array) -> Array:
        """Which of the modes, padded with NaN, answer for no target."""
        targets = self._with_kept(plant, speed)
        distances = jnp.abs(modes - targets.values[:, None]) / targets.sizes[:, None]
        taken = pair(distances)[:, None] == jnp.arange(len(modes))
        return ~jnp.isnan(modes) & ~jnp.any(taken & (distances <= self.rtol), axis=0)

    def blocking(self, plant: System, modes: Array, speed: Array) -> Array:
        unwanted = self.unwanted(plant, modes, speed)
        spare = len(modes) - len(self.poles) if self.keep is None else 0
        return unwanted & (jnp.sum(unwanted) > spare)


@record
class RegionGoal(Goal):
    region: Region
    relax: Any
    rtol: Any

    def require_fit(self, stacks: Stacks) -> None:
        names, decay = bound_names(self.region), self.region.min_decay
        others = [x for x in names if x != "min_decay"]
        if has_kind(stacks, Measured) and (
            others or (not is_traced(decay) and decay != 0)
        ):
            raise ValueError(
                f"a region bounds poles, but the plant {Measured.lack}: leave it out, and "
                'limit crossover() for the speed and hinf("S") for the damping'
            )
        if has_kind(stacks) and others:
            reason, instead = _NO_DELAYED_LOOP.get(others[0], _NO_DELAYED_LOOP["discs"])
            raise ValueError(
                f"no loop with dead time can meet the region's {others[0]}, since its "
                f"infinitely many roots {reason}: keep min_decay, and limit {instead}"
            )

    def is_valid(self, plant: System) -> Array:
        left, right = real_interval(self.region, plant.dt, plant.A)
        # Sampled regions can be met away from the positive real axis.
        valid = (left < right) | (plant.dt is not None and bool(self.region.discs))
        damping = self.region.min_damping
        return valid if damping is None else valid & (damping >= 0) & (damping < 1)

    def speed(self, stack: System) -> Array:
        left, right = real_interval(self.region, stack.dt, stack.A)
        origin = plane_origin(stack)
        return 2 * jnp.abs(jnp.clip(origin, left, right) - origin)

    def frequencies(self, stack: System, modes: Array) -> tuple[Array, Array]:
        origin, sizes, decay = plane_origin(stack), jnp.abs(modes), self.speed(stack)
        moving = excess_of(self.region, stack.dt, origin + modes) > -_ON_EDGE * sizes
        high = jnp.maximum(decay, jnp.max(jnp.where(moving, sizes, 0)))
        # A slow request does not slow the loop far below the modes that it must move,
        # and a token one only asks for stability.
        low = jnp.where(decay > _ON_EDGE * high, jnp.maximum(decay, 0.1 * high), high)
        reach = origin - real_interval(self.region, stack.dt, stack.A)[0]
        low = jnp.where(low > 0, low, jnp.minimum(_own_pace(stack, modes), reach / 2))
        return low, jnp.maximum(low, high)

    def for_solver(self, stack: System, problem: Problem) -> ScaledRegion:
        origin, unit = problem.origin, problem.speed
        left, right = real_interval(self.region, stack.dt, stack.A)
        return ScaledRegion(
            tuple(b.scaled(origin, unit) for b in bounds_of(self.region, stack.dt)),
            ((left - origin) / unit, (right - origin) / unit),
            self.relax,
        )

    def judge(self, loop: Loop, poles: Array, norm: Array) -> Finding:
        if loop._paths is not None:
            _, _, abscissa, noise, bounded, _ = loop._paths.spectrum
            violation = abscissa + self.region.min_decay
            met = bounded & (violation < -noise)
            return Finding(
                violation, met, bounded & (violation <= noise), active=~met[None]
            )
        excess = excesses(bounds_of(self.region, loop.dt), poles)
        outside, violation = ~(excess < -boundary_noise(poles, norm)), jnp.max(excess)
        near = violation <= self.rtol * jnp.min(
            jnp.abs(poles - plane_origin(loop.plant))
        )
        return Finding(violation, ~jnp.any(outside), near, active=outside)

    def blocking(self, plant: System, modes: Array, speed: Array) -> Array:
        return excess_of(self.region, plant.dt, modes) >= -boundary_noise(modes, speed)
