"""Transfer functions in the two forms that people give them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.polynomial import polynomial as rising

from ....linalg.realisation import Realisation
from ...arrays import as_numbers, as_scalar
from ...notices import warn
from .check import RTOL, Response, envelope
from .conversions import looks_converted, reductions
from .entries import ROUNDING, Entry, response_of
from .forms import Factor, chain
from .matrices import TransferMatrix, entry_by_entry, with_shared_modes
from .polynomials import (
    EPS,
    Polynomial,
    exact,
    long_arithmetic,
    product,
    with_root,
)
from .sections import cascades, factored_response, upper_half

# The largest coefficient of an unscaled controller form that balancing still removes.
_MODERATE = 1e50
# The state space takes the square of the degree in memory, and its check the cube in time.
_MOST_DEGREE = 5000


def require_degree(degree: int) -> None:
    if degree > _MOST_DEGREE:
        raise ValueError(
            f"the transfer function has degree {degree:,}, and the limit is "
            f"{_MOST_DEGREE:,}. Give a dead time with delayed, and a response at many "
            "frequencies as Measured"
        )


@contextmanager
def _arithmetic() -> Iterator[None]:
    """A form that overflows is no error: it fails the check."""
    with long_arithmetic(), np.errstate(all="ignore"):
        yield


class Improper(ValueError):
    """A transfer function grows with frequency. Those who can use it may `split` it."""

    def __init__(self, numerators: Any, denominators: Any, discrete: bool, where: str):
        super().__init__(numerators, denominators, discrete, where)
        self.name = "the transfer function"

    def __str__(self) -> str:
        return f"{self.name} is improper{self.args[3]}, so it has no state space"

    def split(self) -> tuple[Realisation, Float[np.ndarray, "degree p m"]]:
        """A proper part, and the coefficients of s, s^2 and so on that add to it."""
        numerators, denominators, discrete, _ = self.args
        if discrete:
            raise self
        shape = len(numerators), len(numerators[0])
        longest = max(np.size(x) for row in numerators for x in row)
        powers, proper = np.zeros((longest, *shape)), np.empty(shape, object)
        for i, j in np.ndindex(shape):
            num, den = (np.ravel(x[i][j]).astype(float)[::-1] for x in self.args[:2])
            whole, rest = rising.polydiv(num, den)  # pyright: ignore
            powers[: len(whole), i, j] = whole
            proper[i, j] = rising.polyadd(rest, whole[0] * den)[::-1]
        degree = np.flatnonzero(powers.any(axis=(1, 2)))[-1]
        return Ratios(proper, denominators, False).realise(), powers[1 : degree + 1]


class Factored:
    """gain (s - z1) (s - z2) ... / ((s - p1) (s - p2) ...)."""

    def __init__(self, zeros: Any, poles: Any, gain: Any, discrete: bool):
        zeros, poles = (
            np.asarray(as_numbers(name, x, allow_complex=True), complex).ravel()
            for name, x in (("zeros", zeros), ("poles", poles))
        )
        require_degree(max(len(zeros), len(poles)))
        self.zeros, self.poles = upper_half("zeros", zeros), upper_half("poles", poles)
        self.gain = float(as_scalar("gain", as_numbers("gain", gain).squeeze()))
        self.origin = float(discrete)
        if len(zeros) > len(poles):
            num, den = self.gain * np.poly(zeros).real, np.real(np.poly(poles))
            raise Improper([[num]], [[den]], discrete, ", with more zeros than poles")

    def realise(self, controller_form: bool = False) -> Realisation:
        """In sections; with `controller_form`, in SciPy's states where they are right."""
        zeros, poles, gain, origin = self.zeros, self.poles, self.gain, self.origin
        with _arithmetic():
            response = factored_response(zeros, poles, gain, bool(origin))
            if controller_form:
                above, below = (product(map(with_root, x)) for x in (zeros, poles))
                if plain := _controller_form([above * exact([gain])], below, response):
                    return plain
                if poles:
                    warn(
                        "SciPy's to_ss() does not keep this plant's response, so K is "
                        "for other states: those of the design's plant"
                    )
            forms = cascades(zeros, poles, gain, origin, response.points)
            return _checked(response.best(forms))


class Ratios:
    """For each output and input, two polynomials in falling powers of s, or of z."""

    def __init__(self, numerators: Any, denominators: Any, discrete: bool):
        self.shape = len(numerators), len(numerators[0])
        self.origin = float(discrete)
        with _arithmetic():
            self.given = {
                (i, j): _entry(numerators[i][j], denominators[i][j], i, j)
                for i, j in np.ndindex(self.shape)
            }
            for (i, j), (num, den) in self.given.items():
                if len(num) > len(den):
                    where = f" from input {j} to output {i}" * (self.shape != (1, 1))
                    raise Improper(numerators, denominators, discrete, where)
            entries = self.given
            if self.shape != (1, 1):
                entries = {k: _unpadded(x) for k, x in entries.items() if x[0].any()}
            response = response_of(entries, self.shape, self.origin)
        self.matrix = TransferMatrix(entries, response, self.origin)

    def realise(self, controller_form: bool = False) -> Realisation:
        """One entry keeps every pole, and a matrix each mode as often as it needs it.

        `controller_form`, for one input and one denominator, asks for SciPy's states.
        """
        response = self.matrix.response
        with _arithmetic():
            _warn_if_undetermined(response)
            if controller_form:
                above, below = zip(*self.given.values(), strict=True)
                if plain := _controller_form(above, below[0], response):
                    return plain
            if self.shape != (1, 1):
                if least := self._least():
                    return least
                warn(
                    "the modes that the transfer matrix's entries share could not be "
                    "merged without changing its response, so each entry has its own "
                    "copies, which will look like fixed modes: give it in state space",
                )
            return _checked(entry_by_entry(self.matrix))

    def _least(self) -> Realisation | None:
        best = with_shared_modes(self.matrix)
        degrees = (len(x.denominator) - 1 for x in self.matrix.entries.values())
        if best and len(best.A) <= max(degrees, default=0):
            return best
        converted = looks_converted(self.given, self.shape)
        others = reductions(self.matrix) if converted else ()
        return min(filter(None, [best, *others]), key=lambda x: len(x.A), default=None)


def _entry(numerator: Any, denominator: Any, i: int, j: int) -> Entry:
    num, den = (
        np.trim_zeros(np.ravel(np.asarray(as_numbers(name, x))), "f")
        for name, x in (("num", numerator), ("den", denominator))
    )
    if not len(den):
        raise ValueError(f"den is zero from input {j} to output {i}")
    require_degree(max(len(num), len(den)) - 1)
    num, den = exact(num if len(num) else [0]), exact(den)
    return Entry(num / den[0], den / den[0])


def _unpadded(entry: Entry) -> Entry:
    """Without a power of s above and below, with which python-control pads an entry."""
    count = min(len(x) - len(np.trim_zeros(x, "b")) for x in entry)
    return Entry(*(x[: len(x) - count] for x in entry))


def _controller_form(
    numerators: Sequence[Polynomial], denominator: Polynomial, response: Response
) -> Realisation | None:
    n = len(denominator) - 1
    if not n or abs(denominator).max() > _MODERATE:
        return None
    A, B, C, D = chain([Factor(denominator, 0.0, np.ones(n))], numerators)
    return response.best([Realisation(A, B / B[0, 0], C * B[0, 0], D)])


def _warn_if_undetermined(response: Response) -> None:
    last_digit = response.noise * EPS / ROUNDING
    if np.any(last_digit > envelope(response.omega, abs(response.values)) / 4):
        warn(
            "the transfer function's poles crowd so closely that the last digit of its "
            "coefficients decides where they lie: give it in state space, or as SciPy's "
            "ZerosPolesGain, without passing through polynomials",
        )


def _checked(realisation: Realisation | None) -> Realisation:
    if realisation is None:
        raise ValueError(
            f"no state space was found that matches the transfer function to {RTOL:g} in "
            "double precision: give it in state space, or in another unit of time"
        )
    return realisation
