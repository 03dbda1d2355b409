"""The plant that a script builds or, if it builds none, the variables that it leaves."""

from typing import Any

import numpy as np

from ..contents import Script, Unreadable
from ..sampling import ASKING, DOUBTFUL
from ..text import decode, plain
from ..variables import REQUEST, Variables, may_be_array, plants_in, several_plants
from .assignments import Assignments
from .flow import program_of
from .models import Model, Value, is_variable, mark_of, models_in
from .tokens import statements_of

_ADVICE = "A script is never run: mend it, or run it yourself and save a MAT file"
_CONTINUOUS = {"lqr", "lqrd", "lqe", "care", "icare", "lyap", "ode45"}
_DISCRETE = {"dlqr", "dlqe", "dare", "idare", "dlyap", "dstep", "dlsim"}


def parse_script(content: bytes, variable: str | None = None) -> Script:
    with np.errstate(all="ignore"):
        script = Assignments(program_of(statements_of(plain(decode(content)))))
    unwanted = script.history.results - {"A", "B"}
    if _CONTINUOUS & script.history.uses.keys():
        unwanted.update(DOUBTFUL)
    kept = Script(
        {k: _saved(k, x) for k, x in script.variables.items() if k not in unwanted}
    )
    loose, models = plants_in(kept, variable), models_in(script.variables)
    if variable is None:
        models = _plant_model(script, models, loose)
    for name, model in models.items():
        if variable not in (None, name):
            continue
        if isinstance(model.data, Unreadable):
            way_out = [f", or pass variable={x.name!r} to do without it" for x in loose]
            raise ValueError(_saved(name, model) + "".join(way_out[:1]))
        delays = model.delays | {"IODelay": model.delays.get("IODelay", 0) + model.lag}
        request = {k: x for k, x in kept.items() if k.lower() in REQUEST}
        return Script(
            request | {variable or "model": model.data | delays | {"Ts": model.dt}}
        )
    if loose:
        kept.dt = _sampling_time(script, loose[0])
        if variable is None:
            _require_no_doubt(script, loose[0])
    return kept


def _saved(name: str, value: Value) -> Any:
    if isinstance(value, dict):
        return {key: _saved(f"{name}.{key}", x) for key, x in value.items()}
    if isinstance(value, Model):
        value = Unreadable("a model") if isinstance(value.data, dict) else value.data
    unknown = isinstance(value, Unreadable)
    return Unreadable(f"{name} depends on {value}. {_ADVICE}") if unknown else value


def _plant_model(
    script: Assignments, models: dict[str, Model], loose: list[Variables]
) -> dict[str, Model]:
    """At most one. Closed loops and other forms of a model do not count, and a model
    without a name counts only as what the script does with its `loose` variables."""
    named = {
        name: x
        for name, x in models.items()
        if name.split(".")[-1] not in script.history.designed and not is_variable(x)
    }
    if named:  # Beside a model, the numbers A and B are mere constants.
        loose = [x for x in loose if may_be_array(x.dynamics)]
    built = [x for x in script.built if loose and not is_variable(x)]
    candidates = named or {f"model {k}": x for k, x in enumerate(built, 1)}
    marks = {mark_of(x.dynamics) for x in loose if isinstance(x.dynamics, np.ndarray)}

    def is_built_on_loose(model: Model) -> bool:
        return bool(marks) and marks <= model.origins

    sampled = {x.source: x for x in built if is_built_on_loose(x)}
    held, distinct = set(candidates.values()), {}
    for name, model in candidates.items():
        # Of a model and its sampled form, the plant is the one that A belongs to.
        if model.source and is_built_on_loose(model.source):
            model = model.source
        elif model.source in held:
            continue
        model = sampled.get(model, model)
        distinct.setdefault(model.contents, (name, model))
    plants = dict(distinct.values())
    known = [x for x in plants.values() if isinstance(x.data, dict)]
    if len(plants) > 1 or (loose and not all(map(is_built_on_loose, known))):
        raise several_plants([x for x in plants if named] + [x.name for x in loose])
    return plants


def _sampling_time(script: Assignments, plant: Variables) -> float | Unreadable | None:
    """Of loose variables, as far as the script's calls show it."""
    times, A = script.models.times, plant.dynamics
    if isinstance(A, np.ndarray) and mark_of(A) in times:
        return times[mark_of(A)]
    uses = script.history.uses
    discrete = _DISCRETE & uses.keys() or plant.name in uses.get("expm", ())
    if discrete or any(x.dt or isinstance(x.data, Unreadable) for x in script.built):
        return Unreadable(f"the script may work in discrete time: {ASKING}")
    return None


def _require_no_doubt(script: Assignments, plant: Variables) -> None:
    history, doubts = script.history, []
    matrices = {"A": "ABCD", "a": "abcd"}.get(plant.parts.get("A", ""), "")
    for name in (*plant.parts.values(), *matrices):
        if name in history.changes and name in plant.inner:
            doubts.append(f"{history.changes[name]} changes {name} after its use")
    for name in matrices[2:]:
        value = plant.inner.get(name)
        number = isinstance(value, np.ndarray) and value.size == 1 and value.any()
        if number and history.uses.get(name, set()) & set(matrices[:2]):
            doubts.append(f"{name} may be a constant, since the plant is made from it")
        elif script.unseen and name not in plant.inner:
            doubts.append(f"{script.unseen}, {name} too")
    if doubts and not isinstance(plant.dynamics, Unreadable):
        raise ValueError(
            f"{doubts[0]}: build the plant with ss or tf, or pass variable={plant.name!r} "
            "to take the variables as the script leaves them"
        )
