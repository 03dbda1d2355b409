"""The plant that a script builds or, if it builds none, the variables that it leaves."""

from typing import Any

import numpy as np

from ..contents import Script, Unreadable
from ..sampling import ASKING, DOUBTFUL
from ..text import decode, plain
from ..variables import (
    REQUEST,
    Variables,
    plants_in,
    several_plants,
    shape_of,
    spelling,
)
from .assignments import Assignments
from .flow import program_of
from .models import Model, Value, mark_of, models_in
from .tokens import statements_of

_ADVICE = "A script is never run: mend it, or run it yourself and save a MAT file"
_CONTINUOUS = {"lqr", "lqrd", "lqe", "care", "icare", "lyap", "ode45"}
_DISCRETE = {"dlqr", "dlqe", "dare", "idare", "dlyap", "dstep", "dlsim"}


def parse_script(content: bytes, variable: str | None = None) -> Script:
    with np.errstate(all="ignore"):
        script = Assignments(program_of(statements_of(plain(decode(content)))))
    results = script.history.results - {"A", "B"}
    kept = Script(
        {k: _saved(k, x) for k, x in script.variables.items() if k not in results}
    )
    loose = plants_in(kept, variable)
    models = {
        k: x for k, x in models_in(script.variables).items() if variable in (None, k)
    }
    if found := _model(script, models, loose if variable is None else [], variable):
        name, model = found
        if isinstance(model.data, Unreadable):
            way_out = (
                f", or pass variable={loose[0].name!r} for its loose variables"
                if loose
                else ""
            )
            raise ValueError(_saved(name, model) + way_out)
        delays = model.delays | {"IODelay": model.delays.get("IODelay", 0) + model.lag}
        request = {k: x for k, x in kept.items() if spelling(k) in REQUEST}
        return Script(
            request | {variable or "model": model.data | delays | {"Ts": model.dt}}
        )
    if loose:
        kept.dt = _sampling_time(script, loose[0])
        if variable is None:
            _require_no_doubt(script, loose[0])
    if _CONTINUOUS & script.history.uses.keys():
        for name in DOUBTFUL:
            kept.pop(name, None)
    return kept


def _saved(name: str, value: Value) -> Any:
    if isinstance(value, Model):
        value = (
            value.data if isinstance(value.data, Unreadable) else Unreadable("a model")
        )
    if isinstance(value, dict):
        return {key: _saved(f"{name}.{key}", x) for key, x in value.items()}
    unknown = isinstance(value, Unreadable)
    return Unreadable(f"{name} depends on {value}. {_ADVICE}") if unknown else value


def _model(
    script: Assignments,
    models: dict[str, Model],
    loose: list[Variables],
    variable: str | None,
) -> tuple[str, Model] | None:
    """The one model, not counting tf('s'), closed loops and other forms of it."""
    if variable is not None:
        return next(iter(models.items()), None)
    designed = script.history.designed
    models = {
        k: x
        for k, x in models.items()
        if k.split(".")[-1] not in designed and not _is_s(x)
    }
    if models:
        # Beside a model, the numbers A and B are mere constants.
        loose = [
            x
            for x in loose
            if shape_of(x.dynamics) or isinstance(x.dynamics, Unreadable)
        ]
    elif loose:
        models = {
            f"model {k}": x for k, x in enumerate(script.built, 1) if not _is_s(x)
        }
    marks = {mark_of(x.dynamics) for x in loose if isinstance(x.dynamics, np.ndarray)}
    sampled = {x.source: x for x in script.built if marks and marks <= x.origins}
    held, distinct = set(models.values()), {}
    for name, model in models.items():
        # Of a model and its sampled form, the plant is the one that A belongs to.
        if model.source and marks and marks <= model.source.origins:
            model = model.source
        elif model.source in held:
            continue
        model = sampled.get(model, model)
        distinct.setdefault(_contents(model), (name, model))
    names = [name for name, _ in distinct.values()]
    for _, model in distinct.values():
        apart = loose and not (marks and marks <= model.origins)
        if len(names) > 1 or (apart and isinstance(model.data, dict)):
            raise several_plants(
                [x for x in names if " " not in x] + [x.name for x in loose]
            )
    return next(iter(distinct.values()), None)


def _contents(model: Model) -> Any:
    if isinstance(model.data, Unreadable):
        return model
    arrays = model.data | model.delays
    return model.dt, model.lag, *((k, mark_of(x)) for k, x in arrays.items())


def _is_s(model: Model) -> bool:
    parts = model.data.values() if isinstance(model.data, dict) else ()
    return len(parts) == 2 and [x.tolist() for x in parts if x.size < 3] == [
        [[1, 0]],
        [[1]],
    ]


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
    matrices = (
        "ABCD" if plant.parts.get("A") == "A" else "abcd" if "A" in plant.parts else ""
    )
    for name in (*plant.parts.values(), *matrices):
        if name in history.changes and name in plant.inner:
            doubts.append(f"{history.changes[name]} changes {name} after its use")
    for name in matrices[2:]:
        number = (
            isinstance(x := plant.inner.get(name), np.ndarray)
            and x.size == 1
            and x.any()
        )
        if number and history.uses.get(name, set()) & set(matrices[:2]):
            doubts.append(f"{name} may be a constant, since the plant is made from it")
        elif script.unseen and name not in plant.inner:
            doubts.append(f"{script.unseen}, {name} too")
    if doubts and not isinstance(plant.dynamics, Unreadable):
        raise ValueError(
            f"{doubts[0]}: build the plant with ss or tf, or pass variable={plant.name!r} "
            "to take the variables as the script leaves them"
        )
