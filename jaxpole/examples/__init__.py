"""The plants of the papers behind jaxpole, each with its request and its source."""

from importlib import resources

from ..io.formats import parse_json
from ..io.plants import Case, as_case

__all__ = ["load", "names"]

_SHORT_NAMES = {
    "power_system": "keerthi1995_power_system",
    "f8": "phatak1991_f8",
    "drum_boiler": "misra1987_drum_boiler",
}


def names() -> list[str]:
    """The name of every example."""
    files = (file.name for file in resources.files(__name__).iterdir())
    return sorted(
        name.removesuffix(".json") for name in files if name.endswith(".json")
    )


def load(name: str) -> Case:
    """An example's `plant`, `structure`, `poles`, `region`, `order`, `source`, `notes`.

    `power_system`, `f8` and `drum_boiler` are short for their full names.
    """
    name = _SHORT_NAMES.get(name, name)
    if name not in names():
        raise ValueError(
            f"no example is named {name!r}; choose from {', '.join(names())}"
        )
    content = (resources.files(__name__) / f"{name}.json").read_bytes()
    return as_case(parse_json(content), strict=True)
