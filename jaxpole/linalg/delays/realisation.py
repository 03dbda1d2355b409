"""A rational core, whose last outputs come back to its last inputs after a delay each."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..basics import AnyArray, namespace
from ..determinant import solve
from ..realisation import Realisation
from ..stability import Spectrum
from ..tolerances import rounding_noise

# The orders of the Pade models on which a search runs, and from which roots are found.
SEARCHED, JUDGED = 8, 24


def unit_delay(order: int) -> Realisation:
    """Pade's all-pass model of exp(-s), in states that are well scaled at any order.

    It is the Gauss rule in the basis of Legendre's polynomials (Hairer and Wanner 1996).
    """
    links = np.diag(0.5 / np.sqrt(4 * np.arange(1, order) ** 2 - 1), -1)
    X = links - links.T
    X[0, 0] = 0.5
    R = np.linalg.inv(X)
    return Realisation(-R, R[:, :1], R[:1], np.full((1, 1), (-1.0) ** order))


class Reach(NamedTuple):
    """Where a sweep follows the delays' phases."""

    phase: Float[Array, ""]
    """Each delay is followed until it has turned so far."""
    centres: Float[Array, " k"]
    """And all are followed around these frequencies, where resonances are sharpest."""
    radius: Float[Array, ""]


class Sweep(NamedTuple):
    """The response on a grid, which all the paths through one loop share."""

    omega: Float[Array, " w"]
    reach: Reach
    response: Complex[Array, "w p m"]
    ripple: Float[Array, "w p m"]


class Delayed(NamedTuple):
    """It connects as a `Realisation` does, in NumPy or in JAX."""

    core: Realisation
    delays: Float[AnyArray, " d"]
    spectrum: Spectrum | None = None
    """Its roots, once they are known. Norms and step figures need them."""
    sweep: Sweep | None = None

    @property
    def shape(self) -> tuple[int, int]:
        p, m = self.core.shape
        return p - len(self.delays), m - len(self.delays)

    @property
    def spans(self) -> Float[AnyArray, " d"]:
        """The delays, with a very short time for each zero, which only tracing leaves."""
        xp, A, delays = namespace(self), self.core.A, self.delays
        longest, pace = xp.max(delays), xp.max(xp.abs(A * A.T), initial=0)
        pace += (longest > 0) / xp.where(longest > 0, longest, 1) ** 2
        return xp.where(delays > 0, delays, 0.01 / xp.sqrt(pace + (pace == 0)))

    def select(self, inputs: Any, outputs: Any) -> "Delayed":
        def with_ports(chosen: Any, count: int) -> Any:
            xp = namespace(chosen)
            return xp.append(
                xp.arange(count)[chosen], count + xp.arange(len(self.delays))
            )

        p, m = self.shape
        core = self.core.select(with_ports(inputs, m), with_ports(outputs, p))
        if (sweep := self.sweep) is not None:
            sweep = Sweep(*sweep[:2], *(X[:, outputs][:, :, inputs] for X in sweep[2:]))
        return self._replace(core=core, sweep=sweep)

    def dual(self) -> "Delayed":
        if (sweep := self.sweep) is not None:
            sweep = Sweep(*sweep[:2], sweep.response.mT, sweep.ripple.mT)
        return self._replace(core=self.core.dual(), sweep=sweep)

    def affine(self, factor: float, offset: float) -> "Delayed":
        (A, B, C, D), (p, m) = self.core, self.shape
        rows = np.where(np.arange(len(D)) < p, factor, 1).astype(D.dtype)[:, None]
        own = np.pad(np.eye(p, m, dtype=D.dtype), (0, len(self.delays)))
        if (sweep := self.sweep) is not None:
            response = factor * sweep.response + offset * own[:p, :m]
            sweep = Sweep(*sweep[:2], response, abs(factor) * sweep.ripple)
        core = Realisation(A, B, rows * C, rows * D + offset * own)
        return self._replace(core=core, sweep=sweep)

    def shifted(self, rate: Any) -> "Delayed":
        """With s + rate for s, which moves every root to the left by the rate."""
        xp, (A, B, C, D), m = namespace(self, rate), self.core, self.shape[1]
        columns = xp.pad(xp.exp(-rate * self.delays), (m, 0), constant_values=1)
        A = A - rate * np.eye(len(A), dtype=A.dtype)
        return Delayed(Realisation(A, B * columns, C, D * columns), self.delays)

    def beside(self, other: "Delayed | Realisation") -> "Delayed":
        other = as_delayed(other)

        def ports_last(own: int, others: int) -> np.ndarray:
            sizes = own, len(self.delays), others, len(other.delays)
            a, b, c, d = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
            return np.concatenate([a, c, b, d])

        outputs, inputs = map(ports_last, self.shape, other.shape)
        core = self.core.beside(other.core).select(inputs, outputs)
        return Delayed(core, namespace(self, other).append(self.delays, other.delays))

    def closed(self, K: Float[AnyArray, "m p"]) -> "Delayed":
        K = namespace(K).pad(K, (0, len(self.delays))).astype(self.core.D.dtype)
        return Delayed(self.core.closed(K), self.delays)

    def then(self, other: "Delayed | Realisation") -> "Delayed":
        (p, m), (q, _) = self.shape, other.shape
        wiring = np.pad(-np.eye(p), ((m, 0), (0, q)))
        return self.beside(other).closed(wiring).select(slice(m), slice(p, None))

    def through(self, bank: Realisation) -> Realisation:
        """With this system in the place of the delays."""
        (p, m), d = self.shape, len(self.delays)
        crossed = np.eye(2 * d, k=d) + np.eye(2 * d, k=-d)
        wiring = np.pad(-crossed, ((m, 0), (p, 0))).astype(self.core.D.dtype)
        return self.core.beside(bank).closed(wiring).select(slice(m), slice(p))

    def undelayed(self) -> Realisation:
        """With no dead time, which leaves its response at rest as it is."""
        unit = np.eye(len(self.delays), dtype=self.core.D.dtype)
        return self.through(Realisation(unit[:0, :0], unit[:0], unit[:, :0], unit))

    def pade(self, order: int) -> Realisation:
        """A rational model: the core's states, and then `order` more for each delay."""
        xp, dtype = namespace(self), self.core.D.dtype
        A, B, C, D = (X.astype(dtype) for X in unit_delay(order))
        rates, real = xp.diag(1 / self.spans), self.delays > 0
        roots = xp.sqrt(1 / self.spans) * real
        return self.through(
            Realisation(
                xp.kron(rates, A),
                xp.kron(xp.diag(roots), B),
                xp.kron(xp.diag(roots), C),
                xp.diag(xp.where(real, D[0], 1)),
            )
        )

    def factors(self, s: Complex[Array, ""]) -> Complex[Array, " d"]:
        return jnp.exp(-s * self.delays)

    def characteristic(
        self, s: Complex[Array, ""], factors: Complex[Array, " d"]
    ) -> Complex[Array, "n+d n+d"]:
        """Of the states and what enters the delays. It is singular at each root."""
        (A, B, C, D), (p, m) = self.core, self.shape
        own = jnp.append(jnp.full(len(A), s), jnp.ones_like(factors))
        links = jnp.block([[A, B[:, m:] * factors], [C[p:], D[p:, m:] * factors]])
        return jnp.diag(own) - links

    def around(
        self, s: Complex[Array, ""], factors: Complex[Array, " d"]
    ) -> Complex[Array, "p+d m+d"]:
        """The core's response with each delay's port closed through its factor.

        The ports stay open too, for whatever is to be added to the factors. One solve
        takes states and ports together, since the core alone has the plant's integrators.
        """
        (A, B, C, D), (p, m) = self.core, self.shape
        sources = jnp.vstack([B, D[p:]]).astype(factors.dtype)
        X = solve(self.characteristic(s, factors), sources)
        outputs = jnp.hstack([C[:p], D[:p, m:] * factors]) @ X + D[:p]
        return jnp.vstack([outputs, X[len(A) :]])

    def pooled(self, G: Complex[Array, "p+d m+d"]) -> Complex[Array, "p+d m+d"]:
        """A response from `around`, with ports that turn as one joined in the first.

        They have one delay, and one source or one effect. Their terms may cancel, as in a
        Smith predictor, which a bound on each of them alone would miss.
        """
        (A, B, C, D), (p, m), d = self.core, self.shape, len(self.delays)
        if d == 1:
            return G

        def firsts(*parts: Array) -> Array:
            rows = jnp.hstack([self.delays[:, None], *parts])
            same = jnp.abs(rows[:, None] - rows) <= rounding_noise(A) * jnp.abs(rows)
            return jnp.argmax(jnp.all(same, axis=2), axis=1)[:, None] == np.arange(d)

        sources, effects = firsts(C[p:], D[p:]), firsts(B[:, m:].T, D[:, m:].T)
        by_source = jnp.hstack([G[:, :m], G[:, m:] @ sources.astype(G.dtype)])
        by_effect = jnp.vstack([G[:p], effects.T.astype(G.dtype) @ G[p:]])
        return jnp.where(jnp.trace(sources) <= jnp.trace(effects), by_source, by_effect)

    def at(self, omega: Float[Array, ""]) -> Complex[Array, "p m"]:
        p, m = self.shape
        return self.around(1j * omega, self.factors(1j * omega))[:p, :m]


def as_delayed(system: Delayed | Realisation) -> Delayed:
    if isinstance(system, Delayed):
        return system
    return Delayed(system, np.zeros(0, system.D.dtype))
