"""What a measured response does between its points, and where it is only noise."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ..basics import AnyArray, namespace
from .local_fits import WINDOW, Fits, around, fixed, local_fits, nonzero

# A figure counts once it is so many standard errors from zero.
_SURE = 4.0
# The noise is read from so many gaps. A misfit or a hump below the second figure is put
# down to the curvature of a smooth response, as is a misfit of this share of a hump.
_NEARBY, _SMOOTH, _EXPLAINED = 32, 0.003, 0.02
# The quartiles of a noise floor are within this factor.
_LEVEL = 4.0
# Points that do not bound a resonance's damping are taken to hide no less than this.
_LEAST_DAMPING = 1e-4
# A hump that no resonance explains may hide one of this damping, half a gap away. Unless
# it is taller than a resolved resonance's, its misfit must be over the last figure too.
_HIDDEN_DAMPING, _TALL, _PLAIN = 5e-4, 0.25, 0.03
# A resonance whose half width is over so many gaps needs no further points.
_RESOLVED = 1.5
# Points further apart than this factor tell nothing of what lies between them.
WIDEST_GAP = 4.0
# So many resonances get so many further points each.
_MOST, _ADDED = 6, 33
# A tail is noise if no window in it fits to this share, and if it has so many jags.
_ROUGH, _JAGS = 0.05, 5


class Resonances(NamedTuple):
    """Those that lie between the points. A frequency of 0 pads them."""

    omega: Float[AnyArray, " k"]
    damping: Float[AnyArray, " k"]
    """The least that the points allow."""
    known: Float[AnyArray, " k"]
    """Its share of the most that they allow."""


class Filled(NamedTuple):
    """The points, with more along each resonance. Copies of the last one pad them."""

    omega: Float[AnyArray, " v"]
    response: Complex[AnyArray, "v p m"]
    hidden: Float[AnyArray, "v p m"]
    """The gain that may hide beside a point, where no single resonance fits."""
    measured: Int[AnyArray, " w"]
    """Where the measured points are."""
    resonances: Resonances
    signal: Int[AnyArray, ""]
    """The last point before a tail of noise."""

    def up_to(self, last: Int[AnyArray, ""]) -> "Filled":
        """With copies of this point in the place of all later ones."""
        index = namespace(self, last).minimum(np.arange(len(self.omega)), last)
        omega, response, hidden = (X[index] for X in self[:3])
        return self._replace(omega=omega, response=response, hidden=hidden)


def _humps(omega: AnyArray, G: AnyArray) -> Float[AnyArray, "w e"]:
    """How far each point's log gain is above the line through its neighbours."""
    xp = namespace(omega, G)
    x, y = xp.log(omega)[:, None], xp.log(nonzero(xp.abs(G)))
    line = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / nonzero(x[2:] - x[:-2])
    return xp.pad(y[1:-1] - line, ((1, 1), (0, 0)), mode="edge")


def _noise(fits: Fits, humps: AnyArray) -> Float[AnyArray, "g e 1"]:
    """As a share of the response, whether it is in proportion to that or is a floor.

    A long dead time spoils the fits as noise does, but leaves the gain smooth.
    """
    xp, size = namespace(fits), fits.windows.size
    nearby = around(len(size), np.arange(len(size)), _NEARBY)

    def ranked(values: AnyArray, *eighths: int) -> list[AnyArray]:
        rising = xp.sort(values[nearby], axis=1)
        return [rising[:, nearby.shape[1] * k // 8] for k in eighths]

    (share,), (jag,) = ranked(fits.misfit, 1), ranked(xp.abs(humps[1:, :, None]), 2)
    # A floor is level. Crowded resonances spoil the fits too, but each by its own size.
    low, high = ranked(fits.misfit * size, 2, 6)
    floor = xp.where(high < _LEVEL * low, low / size, 0)
    return xp.maximum(xp.minimum(share, 5 * jag), floor)


def _last_signal(
    misfit: Float[AnyArray, "g e"], humps: AnyArray, owns: Bool[AnyArray, " g"]
) -> Int[AnyArray, ""]:
    """A resonance is one jag that a pole fits, and a dead time has none."""
    xp, gaps = namespace(misfit), np.arange(len(misfit))
    last = xp.max(xp.where(owns | (xp.min(misfit, axis=1) < _ROUGH), gaps + 1, 0))
    jags = (humps[:-1] > _ROUGH) & (humps[1:] < 0) & (gaps >= last)[:, None]
    count = xp.min(xp.sum(jags, axis=0))
    noisy = (count >= _JAGS) & (5 * count >= len(gaps) - last) & (last >= WINDOW)
    return xp.where(noisy, last, len(gaps))


def _found(
    fits: Fits, noise: AnyArray, error: AnyArray, humps: AnyArray
) -> Float[AnyArray, "g e"]:
    """The trace that a sharp pole in each gap leaves in the points; 0 if there is none."""
    xp, (windows, pole, _, misfit) = namespace(fits), fits
    near = (xp.abs(pole.real) < 0.6 + error) & (xp.abs(pole.imag) < _RESOLVED)
    near &= windows.width < np.log(WIDEST_GAP)
    pole = xp.where(near, pole, 1j)
    # One wild point is no resonance, so it is the second nearest that must show it.
    second = xp.sort(xp.abs(windows.x - pole), axis=-1)[..., 1:2]
    trace = xp.abs(windows.numerator(pole, pole)) / second
    shown = xp.maximum(trace, xp.maximum(humps[1:], humps[:-1])[..., None])
    fitting = misfit <= xp.maximum(_SURE * noise, _EXPLAINED * xp.minimum(shown, 1))
    clear = trace > xp.maximum(2 * _SURE * xp.maximum(noise, misfit), _SMOOTH)
    return xp.where(near & fitting & clear & (error < 0.5), trace, 0)[..., 0]


def _along(
    fits: Fits, pole: AnyArray, error: AnyArray, unstable: AnyArray
) -> tuple[AnyArray, AnyArray, Resonances]:
    """Frequencies and responses around each pole's circle, at its least damping."""
    xp, windows = namespace(fits), fits.windows
    # The points tell an unstable resonance only if the plant is said to have one.
    side = xp.where((pole.imag < -error) & (unstable >= 2), -1, 1).astype(error.dtype)
    most = xp.maximum(xp.abs(pole.imag) + error, 1e-6)
    floor = xp.minimum(_LEAST_DAMPING / windows.width, most / 2)
    least = xp.maximum(side * pole.imag - error, floor)
    turns = np.linspace(-1, 1, _ADDED, dtype=error.dtype)
    x = pole.real + least * xp.sinh(turns * xp.arcsinh(1 / least))
    G = windows.numerator(pole, x) * windows.trend(x)
    G /= x - pole.real - 1j * side * least
    omega = (windows.middle * xp.exp(windows.width * x))[:, 0]
    damping, known = (least * windows.width).ravel(), (least / most).ravel()
    return omega, G.mT, Resonances(omega[:, _ADDED // 2], damping, known)


def _hidden(
    omega: AnyArray,
    G: AnyArray,
    humps: Float[AnyArray, "w e"],
    misfit: Float[AnyArray, "g e"],
    noise: Float[AnyArray, "g e"],
    left_out: Bool[AnyArray, " g"],
) -> Float[AnyArray, "w e"]:
    """The peak of the lightest resonance that could have left each unexplained hump."""
    xp, loud = namespace(omega, G), namespace(noise).maximum(_SURE * noise, _SMOOTH)
    widths = xp.log(omega[1:] / omega[:-1])[:, None]

    def in_gaps(humps: AnyArray) -> AnyArray:
        allowed = xp.where(humps > _TALL, _EXPLAINED * xp.minimum(humps, 1), _PLAIN)
        spoilt = misfit > xp.maximum(loud, allowed)
        unexplained = (humps > 2 * loud) & (spoilt | left_out[:, None])
        trace = -xp.expm1(-xp.where(unexplained, humps, 0))
        return trace * widths / 2 / _HIDDEN_DAMPING

    before, after = in_gaps(humps[1:]), in_gaps(humps[:-1])
    lift = xp.maximum(xp.pad(before, ((1, 0), (0, 0))), xp.pad(after, ((0, 1), (0, 0))))
    return lift * xp.abs(G)


def filled(omega: AnyArray, response: AnyArray, unstable: AnyArray) -> Filled:
    """The response with each resonance at the least damping that its points allow.

    More damping gives a circle inside that one, so a loop that keeps clear of it is safe
    for them all. A resonance must stand out from the noise in two points to be found.
    """
    xp, count, shape = namespace(omega, response), len(omega), response.shape[1:]
    omega, G = xp.asarray(omega), xp.asarray(response).reshape(count, -1)
    points = np.arange(count, dtype=np.int32)
    if count < WINDOW:
        none = Resonances(omega[:0], omega[:0], omega[:0])
        return Filled(omega, response, 0 * response.real, points, none, points[-1])
    fits, humps, gaps = local_fits(omega, G), _humps(*fixed((omega, G))), points[:-1]
    noise, misfit = _noise(fixed(fits), humps), fits.misfit[..., 0]
    error = _SURE * fits.spread * xp.maximum(fits.misfit, noise)
    trace = _found(fixed(fits), noise, error, humps)

    # Of the entries, the one that tells a pole best; and of two gaps, the nearer one.
    entry = xp.argmin(xp.where(trace > 0, error[..., 0], xp.inf), axis=1)
    offset = xp.where(trace > 0, xp.abs(fixed(fits.pole).real[..., 0]), xp.inf)
    offset = xp.pad(offset[gaps, entry], 1, constant_values=xp.inf)
    owns = (offset[1:-1] < offset[:-2]) & (offset[1:-1] <= offset[2:])
    heights = owns * (trace * fits.windows.size[..., 0])[gaps, entry]
    chosen = xp.argsort(-heights)[:_MOST]
    used, best = owns[chosen], (chosen, entry[chosen])
    pole = xp.where(used[:, None], fits.pole[best], 1j)[:, None]
    own = jax.tree.map(lambda x: x[chosen], fits)
    between, added, found = _along(own, pole, error[best][:, None], unstable)
    inside = used[:, None] & (between > omega[0]) & (between < omega[-1])
    between = xp.append(omega, xp.where(inside, between, omega[-1]))
    added = xp.where(inside[..., None], added, G[-1]).reshape(-1, G.shape[1])

    left_out = owns & ~xp.any(gaps[:, None] == chosen, axis=1)
    hidden = _hidden(fixed(omega), fixed(G), humps, misfit, noise[..., 0], left_out)
    order = xp.argsort(between, stable=True)
    measured = xp.argsort(order)[:count].astype(np.int32)
    return Filled(
        between[order],
        xp.vstack([G, added])[order].reshape(-1, *shape),
        xp.pad(hidden, ((0, len(added)), (0, 0)))[order].reshape(-1, *shape),
        measured,
        found._replace(omega=used * found.omega),
        measured[_last_signal(misfit, humps, owns)],
    )
