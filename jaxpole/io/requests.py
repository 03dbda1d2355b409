"""What a plant's file asks for: a structure, poles, a region and an order."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..model.arrays import as_numbers
from ..model.notices import warn
from ..model.structures.static import Affine, Decentralized, Pattern, Structure
from ..model.targets.regions import Region
from .variables import Variables, is_empty, is_text

NOTES = ("notes", "note", "name", "title", "about", "description", "comment")
CONSTRAINTS = ("mask", "fixed", "stations", "region")
REGION_KEYS = ("min_decay", "max_decay", "min_damping", "max_frequency")
_STATION_KEYS = ("inputs", "outputs")


def request_of(variables: Variables, strict: bool) -> dict[str, Any]:
    """A workspace's `poles` or `order` may mean something else, and so may its text.

    A constraint that cannot be read is an error, since a design without it would pass.
    """

    def take(name: str) -> Any:
        value = variables.take(name)
        return None if is_text(value) and not strict else value

    request = {"structure": _structure(take), "region": _region(take("region"))}
    for name, read in ("poles", _poles), ("order", _order):
        try:
            request[name] = read(take(name))
        except (ValueError, TypeError) as error:
            if strict:
                raise
            warn(f"no {name} is taken from the file: {error}")
    return request


def _whole_numbers(name: str, value: Any) -> np.ndarray:
    numbers = as_numbers(name, value)
    if np.any(numbers % 1):
        raise ValueError(f"{name} must be whole numbers, but it is {numbers.squeeze()}")
    return numbers.astype(int)


def _order(value: Any) -> Any:
    return 0 if value is None else _whole_numbers("order", value).squeeze().tolist()


def _structure(take: Callable[[str], Any]) -> Structure | None:
    mask, fixed = take("mask"), take("fixed")
    if mask is not None:
        return Pattern(mask, fixed)
    if fixed is not None:
        raise ValueError("fixed needs a mask that says which entries are free")
    if (basis := take("basis")) is not None:
        basis, offset = as_numbers("basis", basis), take("offset")
        return Affine(np.zeros(basis.shape[1:]) if offset is None else offset, basis)
    if (stations := take("stations")) is None:
        return None
    stations = [stations] if isinstance(stations, dict) else stations
    if not isinstance(stations, list) or not all(
        isinstance(x, dict) and x.keys() - NOTES == set(_STATION_KEYS) for x in stations
    ):
        raise ValueError(
            'stations must be a list such as [{"inputs": [0], "outputs": [0, 1]}]'
        )
    return Decentralized(
        [_whole_numbers(key, x[key]).ravel().tolist() for key in _STATION_KEYS]
        for x in stations
    )


def _poles(value: Any) -> np.ndarray | None:
    if value is None:
        return None
    if isinstance(value, np.ndarray):
        return as_numbers("poles", value, allow_complex=True).squeeze() + 0j
    entries = value if isinstance(value, list) else [value]
    pairs = [z if isinstance(z, list) else [z, 0] for z in entries]
    if not pairs or any(len(z) != 2 or isinstance(z[0], str) for z in pairs):
        raise ValueError(
            "poles must be a list of numbers or of [real, imaginary] pairs"
        )
    real, imag = as_numbers("poles", pairs).T
    return real + 1j * imag


def _region(value: Any) -> Region | None:
    if value is None:
        return None
    if not isinstance(value, dict):
        raise ValueError('region must be an object such as {"min_decay": 1}')
    bounds = {name: np.squeeze(x) for name, x in value.items() if not is_empty(x)}
    # Keerthi and Phatak state a region by its real parts and its half angle.
    for theirs, ours, convert in (
        ("max_real", "min_decay", np.negative),
        ("min_real", "max_decay", np.negative),
        ("half_angle_deg", "min_damping", lambda angle: np.cos(np.radians(angle))),
    ):
        if theirs in bounds and ours not in bounds:
            bounds[ours] = convert(as_numbers(theirs, bounds.pop(theirs)))
    for name in bounds:
        if name not in REGION_KEYS:
            raise ValueError(f"region has {name!r}; use only {', '.join(REGION_KEYS)}")
    return Region(**bounds)
