"""Plants that are known only by a measured frequency response."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ...linalg.frequency.encirclements import Encirclements, encirclements
from ...linalg.frequency.resonances import Filled, filled
from ...linalg.frequency.samples import Samples
from ...linalg.realisation import Realisation
from ..arrays import (
    AnyArray,
    MatrixLike,
    ScalarLike,
    as_count,
    as_numbers,
    is_traced,
    namespace,
)
from ..notices import warn
from ..precision import in_one_precision
from .arithmetic import conforming
from .nonrational import NonRational
from .sampling import UNSPECIFIED, agreement, as_dt, common_dt, time_domain
from .system import ForeignSystem, System

# Integrators are read from the slope over this factor in frequency. A lag with less than
# this share of an integrator's slope is still near enough to rest for Nyquist's count.
_SPAN, _INTEGRATES, _SCATTER = 3.0, 0.7, 0.1
# Frequencies that agree this well are the same.
_RTOL = 1e-6


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Measured(NonRational):
    """A plant's `response` at the frequencies `omega`, in radians per unit of time.

    The response is complex, of shape `(len(omega),)` or `(len(omega), outputs, inputs)`.
    python-control's `frd` may stand for both. No response shows whether a plant is stable,
    so state its numbers of `unstable` poles and of `integrators`. Without that, the
    integrators are read from the slope at the lowest frequencies. `dt` marks a response
    that was measured through a digital controller's hold and sampler.

    `-plant` turns its sign, and it takes `*` with systems, matrices and numbers. It is a
    pytree.
    """

    omega: AnyArray
    response: AnyArray
    unstable: AnyArray
    integrators: AnyArray
    dt: AnyArray | None
    _guessed: AnyArray
    """Whether the integrators were read from the data."""
    _filled: Filled | None = None
    """Once it is `completed`."""

    lack = "is a measured response, with no states or poles"
    remedy = "ask for figures in frequency, or give a model"
    doubt = "the measured points do not tell whether it is stable"

    def __init__(
        self,
        omega: MatrixLike | ForeignSystem,
        response: MatrixLike | None = None,
        *,
        unstable: int = 0,
        integrators: int | None = None,
        dt: ScalarLike | None = None,
    ):
        if response is None:
            omega, response, own = _unpacked(omega)
            dt = own if dt is None else dt
        if (dt := as_dt(dt)) is UNSPECIFIED:
            raise ValueError(
                "dt must be a number: a measured response cannot do without"
            )
        omega, response = in_one_precision(*_as_points(omega, response, dt))
        guessed = integrators is None
        vars(self).update(
            omega=omega,
            response=response,
            unstable=_as_number("unstable", unstable),
            integrators=_integrators(omega, response)
            if guessed
            else _as_number("integrators", integrators),
            dt=dt,
            _guessed=np.bool_(guessed),
        )

    @property
    def n_states(self) -> int:
        return 0

    @property
    def matrices(self) -> Samples:
        return Samples(self.omega, self.response, self.dt)

    @property
    def filled(self) -> Filled:
        if self._filled is not None:
            return self._filled
        if is_traced(self):
            return filled(self.omega, self.response, self.unstable)
        return self._filled_once

    @cached_property
    def _filled_once(self) -> Filled:
        omega, response = np.asarray(self.omega), np.asarray(self.response)
        with np.errstate(all="ignore"):
            return filled(omega, response, np.asarray(self.unstable))

    def completed(self) -> "Measured":
        return self._with(_filled=self.filled)

    def up_to(self, last: AnyArray) -> "Measured":
        """For loops that leave out the `filled` points after this one."""
        return self._with(_filled=self.filled.up_to(last))

    @property
    def whole(self) -> Samples:
        return Samples(*self.filled[:2], self.dt)

    def _with(self, **changes: Any) -> "Measured":
        return _assembled({name: getattr(self, name) for name in _FIELDS} | changes)

    def like(self, matrices: Samples, **counts: Any) -> "Measured":
        return self._with(response=matrices.response, _filled=None, **counts)

    def closed_like(self, matrices: Samples) -> "Measured":
        """A loop that is not known to be stable counts as having one unstable pole."""
        assert matrices.spectrum is not None
        unstable = namespace(matrices).int32(matrices.spectrum.flaw != 0)
        if len(matrices.omega) > len(self.omega):
            own = matrices.response[self.filled.measured]
            matrices = matrices._replace(response=own)
        return self.like(matrices, unstable=unstable, integrators=np.int32(0))

    def at(self, omega: AnyArray) -> AnyArray:
        """The response at some of the measured frequencies; traced, NaN at others."""
        xp = namespace(self, omega)
        middles = (self.omega[1:] + self.omega[:-1]) / 2
        index = xp.searchsorted(middles, omega)
        known = xp.abs(omega / xp.asarray(self.omega)[index] - 1) <= _RTOL
        if not is_traced(known) and not known.all():
            raise ValueError(
                f"the plant was not measured at omega={omega[~known][0]:.6g}: ask for the "
                "frequencies in its .omega"
            )
        return xp.where(known[:, None, None], xp.asarray(self.response)[index], np.nan)

    def model(self) -> Realisation:
        """One lag for each input. It gives a search its units, and is no fit.

        Its corner is where the response has first turned by 45 degrees.
        """
        xp = namespace(self)
        omega, G = xp.asarray(self.omega), xp.asarray(self.response)
        turned = xp.cumsum(xp.angle(xp.sum(G[1:] * G[:-1].conj(), axis=(1, 2))))
        middle, bent = xp.sqrt(omega[0] * omega[-1]), xp.abs(turned) > np.pi / 4
        low, high = (
            xp.minimum(10 * omega[0], middle),
            xp.maximum(omega[-1] / 10, middle),
        )
        pace = xp.clip(xp.where(bent.any(), omega[xp.argmax(bent)], middle), low, high)
        # A median of three, so as to miss a resonance.
        near = xp.argmin(
            xp.abs(xp.log(omega / pace)[:, None] - np.log([0.5, 1, 2])), axis=0
        )
        size, unit = (
            xp.median(xp.abs(G[near]), axis=0),
            np.eye(G.shape[2], dtype=omega.dtype),
        )
        rate = pace if self.dt is None else -xp.expm1(-pace * self.dt)
        return Realisation(
            (self.dt is not None) * unit - rate * unit, rate * unit, size, 0 * size
        )

    def encirclements(self, controller: Realisation) -> Encirclements:
        counts = self.unstable, self.integrators
        return encirclements(self.whole, self.filled, controller, *counts)

    def with_roots(
        self, matrices: Samples, controller: Realisation, judged: bool
    ) -> Samples:
        return matrices._replace(spectrum=self.encirclements(controller).spectrum())

    def examined(self) -> Samples:
        lasting, zero = self.unstable + self.integrators, 0 * self.omega[0]
        stated = Encirclements(
            zero + lasting, zero + np.zeros(3, zero.dtype), zero, zero
        )
        return self.whole._replace(spectrum=stated.spectrum())

    def _times(self, other: Any, after: bool) -> "Measured":
        if not isinstance(other, System):
            raise TypeError(
                "a measured plant multiplies with rational systems only; to add a dead "
                "time, call delayed(plant, delays)"
            )
        if other.n_states:
            common_dt(self.dt, other.dt, "the two systems")
        own, factor = in_one_precision(self.matrices, other.matrices)
        if own.shape == (1, 1) and factor.shape[after] > 1:
            raise ValueError("a measured plant with one input and output fits only one")
        factor = conforming(factor, own)[0] if after else conforming(own, factor)[1]
        response = (
            own.of(factor) @ own.response if after else own.response @ own.of(factor)
        )
        if other.n_states and (in_step := agreement(self.dt, other.dt)) is not None:
            response = in_step * response
        unstable, integrators = _lasting_poles(factor.A, self.dt is not None)
        return self.like(
            own._replace(response=response),
            unstable=self.unstable + unstable,
            integrators=self.integrators + integrators,
        )

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.omega) != 1:
            return f"Measured(response: {np.shape(self.response)})"
        return (
            f"Measured({self.n_inputs} input(s), {self.n_outputs} output(s), "
            f"{self.extent}, {self.assumptions}, {time_domain(self.dt)})"
        )

    @property
    def extent(self) -> str:
        low, high = np.asarray(self.omega)[[0, -1]]
        return f"{len(self.omega)} points from {low:.4g} to {high:.4g} rad/s"

    @property
    def assumptions(self) -> str:
        read = " (read from the lowest frequencies)" * bool(self._guessed)
        integrators = f"{self.integrators} integrator(s){read}"
        return f"{self.unstable} unstable pole(s) and {integrators}"


_FIELDS = "omega", "response", "unstable", "integrators", "dt", "_guessed", "_filled"


def _assembled(fields: Any) -> Measured:
    plant = object.__new__(Measured)
    vars(plant).update(fields)
    return plant


jax.tree_util.register_pytree_node(
    Measured,
    lambda x: ([getattr(x, name) for name in _FIELDS], None),
    lambda _, parts: _assembled(zip(_FIELDS, parts, strict=True)),
)


def _unpacked(data: Any) -> tuple[Any, Any, Any]:
    if isinstance(data, Measured):
        return data.omega, data.response, data.dt
    if not is_frd(data):
        raise TypeError("Measured takes omega and a response, or python-control's frd")
    response = data.frdata if hasattr(data, "frdata") else data.fresp
    return data.omega, np.moveaxis(response, -1, 0), data.dt or None


def is_frd(value: Any) -> bool:
    return hasattr(value, "omega") and (
        hasattr(value, "frdata") or hasattr(value, "fresp")
    )


def _as_number(name: str, value: Any) -> AnyArray:
    return (
        value
        if is_traced(value)
        else np.int32(as_count(name, np.asarray(value)[()], 0))
    )


def _as_points(omega: Any, response: Any, dt: Any) -> tuple[AnyArray, AnyArray]:
    omega = as_numbers("omega", omega)
    response = as_numbers("response", response, allow_complex=True) + 0j
    if omega.ndim != 1 or len(omega) < 3:
        raise ValueError(
            f"omega must list three frequencies or more, but has shape {omega.shape}"
        )
    if response.ndim not in (1, 3) or len(response) != len(omega) or not response.size:
        raise ValueError(
            f"response must have shape ({len(omega)},) or ({len(omega)}, outputs, inputs), "
            f"a row for each frequency, but has shape {response.shape}"
        )
    response = response[:, None, None] if response.ndim == 1 else response
    if is_traced(omega):
        order = namespace(omega).argsort(omega)
        return omega[order], namespace(omega).asarray(response)[order]
    order = np.argsort(known := np.asarray(omega))
    known = known[order]
    if known[0] < 0:
        raise ValueError(f"omega must not be negative, but it holds {known[0]:g}")
    if np.any(same := np.diff(known) == 0):
        raise ValueError(
            f"omega repeats the frequency {known[1:][same][0]:.6g}: average its "
            "responses, or give each sweep as a plant of its own, in a list"
        )
    if dt is not None and not is_traced(dt) and known[-1] * dt > np.pi * (1 + _RTOL):
        raise ValueError(
            f"omega goes up to {known[-1]:.6g}, beyond pi / dt = {np.pi / dt:.6g}"
        )
    if known[0] == 0:
        warn(
            "the point at omega=0 is left out, since no integrator has a response there"
        )
        order = order[1:]
    return omega[order], response[order]


def _integrators(omega: AnyArray, response: AnyArray) -> AnyArray:
    """As many as the singular values fall by powers of omega together, or any entry."""
    xp, (omega, response) = namespace(omega, response), _fixed(omega, response)
    low = ((omega <= _SPAN * omega[0]) | (np.arange(len(omega)) < 3))[:, None]

    def centred(values: AnyArray) -> AnyArray:
        logs = xp.log(values + (values == 0))
        return low * (logs - xp.sum(low * logs, axis=0) / xp.sum(low))

    def powers(gains: AnyArray) -> tuple[AnyArray, AnyArray]:
        """And whether each curve is a line, as one of mere noise or rounding is not."""
        x, y = centred(omega[:, None]), centred(gains)
        slopes = xp.sum(x * y, axis=0) / xp.sum(x * x)
        straight = xp.sum((y - slopes * x) ** 2, axis=0) < _SCATTER**2 * xp.sum(low)
        return xp.floor(xp.maximum(-slopes, 0) + 1 - _INTEGRATES), straight

    own, straight = powers(xp.linalg.svd(response, compute_uv=False))
    together = own[0] + xp.sum((own * straight)[1:])
    own, straight = powers(xp.abs(response).reshape(len(omega), -1))
    return xp.maximum(together, xp.max(own * straight)).astype(np.int32)


def _fixed(*arrays: AnyArray) -> Any:
    return jax.lax.stop_gradient(arrays) if is_traced(arrays) else arrays


def _lasting_poles(A: AnyArray, discrete: bool) -> tuple[np.int32, np.int32]:
    """How many are unstable, and how many are integrators."""
    if is_traced(A) and len(A):
        raise TypeError(
            "a factor with states must be concrete, so that its unstable poles and its "
            "integrators can be counted: put it in the controller"
        )
    A = np.zeros((0, 0)) if not len(A) else np.asarray(A, float)
    poles = np.linalg.eigvals(A)
    still = np.abs(poles - discrete) <= 1e-7 * np.abs(poles - discrete).max(initial=0)
    growing = (np.abs(poles) > 1 if discrete else poles.real > 0) & ~still
    return np.int32(growing.sum()), np.int32(still.sum())
