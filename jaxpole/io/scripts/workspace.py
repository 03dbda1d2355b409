"""What a script leaves, as the variables of a saved workspace."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..contents import Unreadable, Workspace
from ..text import decode, plain
from .assignments import Assignments
from .flow import program_of
from .models import Model, Value
from .tokens import statements_of

_ADVICE = "A script is never run: mend it, or run it yourself and save a MAT file"
_DISCRETE_DESIGNS = ("dlqr", "dlqe", "dare", "idare", "dlyap", "dstep", "dlsim")


def parse_script(content: bytes) -> Workspace:
    """Each variable as a matrix, as text, or as a dictionary for a struct or a model."""
    with np.errstate(all="ignore"):
        script = Assignments(program_of(statements_of(plain(decode(content)))))
    history, timings = script.history, script.models.timings
    timings.any_discrete |= any(name in history.uses for name in _DISCRETE_DESIGNS)
    passed_over = history.results - {"A", "B"} | _spare_models(script.variables)
    kept = {k: x for k, x in script.variables.items() if k not in passed_over}
    for name in ("A", "B", "num", "den"):
        if name in history.clearings and not kept:
            raise ValueError(f"{history.clearings[name]}: it clears {name}")
    unknown = [name for name, x in kept.items() if isinstance(x, Unreadable)]

    def saved(name: str, value: Value) -> Any:
        if isinstance(value, Unreadable):
            return Unreadable(f"{name} depends on {value}. {_ADVICE}")
        if isinstance(value, dict):
            return {key: saved(f"{name}.{key}", x) for key, x in value.items()}
        if not isinstance(value, Model):
            return value
        remarks = list(_changes(script, [name]))
        if unknown:
            remarks.append(
                f"the model {name} is taken as the plant, and {', '.join(unknown[:5])} "
                "could not be read: to choose, give the plant as A and B, or num and den"
            )
        timings.add(value.dynamics, value.dt)
        return Workspace(value.parts, remarks, timings)

    variables = {name: saved(name, value) for name, value in kept.items()}
    return Workspace(variables, list(_remarks(script, kept)), timings)


def _spare_models(variables: dict[str, Value]) -> set[str]:
    """The s of tf('s'), and the sampled copies of other models."""
    models = {name: x for name, x in variables.items() if isinstance(x, Model)}
    held = set(models.values())
    return {
        name
        for name, x in models.items()
        if x.source in held or (name in ("s", "z") and x.dynamics.size == 1)
    }


def _changes(script: Assignments, names: list[str]) -> Iterator[str]:
    for name in names:
        if where := script.history.changes.get(name):
            yield f"{where} changes {name} after its use, and the last {name} is taken"


def _remarks(script: Assignments, kept: dict[str, Value]) -> Iterator[str]:
    names = [*"ABCD"] if "A" in kept else [*"ABCDabcd", "num", "den"]
    yield from _changes(script, [x for x in names if x.isupper() or _is_part(x, kept)])
    for where in dict.fromkeys(script.lost_options):
        yield f"{where} gives a model an option that is not read, such as a dead time"
    for name in "CD" if "A" in kept else "":
        number = isinstance(x := kept.get(name), np.ndarray) and x.size == 1 and x.any()
        if number and "A" in script.history.uses.get(name, ()):
            yield f"{name} is taken as the plant's {name}, though A is made from it"
    dynamics = kept.get("A", kept.get("a", kept.get("den")))
    if script.unseen and isinstance(dynamics, np.ndarray):
        missing = [x for x in "CD" if "A" in kept and x not in kept]
        if not (script.models.timings.of(dynamics) or kept.keys() & {"Ts", "dt"}):
            missing.append("a sampling time")
        if missing:
            yield f"{script.unseen}, but is taken not to give {' or '.join(missing)}"
    if "A" not in kept and {"num", "den"} <= kept.keys():
        models = {name: x for name, x in kept.items() if isinstance(x, Model)}
        if models and not any(_is_ratio(x, kept) for x in models.values()):
            yield f"num and den are not those of {', '.join(models)}: keep only the plant"


def _is_part(name: str, kept: dict[str, Value]) -> bool:
    """Whether a name in lower case may be the plant's, and not a mere constant."""
    return isinstance(x := kept.get(name), np.ndarray) and x.size > 1


def _is_ratio(model: Model, kept: dict[str, Any]) -> bool:
    return all(
        np.array_equal(x.ravel(), np.ravel(kept.get(k, 0)))
        for k, x in model.parts.items()
    )
