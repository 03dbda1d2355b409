"""What each command does."""

import warnings
from argparse import Namespace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from .. import api, examples, plot
from ..io.formats import kind_of
from ..io.plants import Case
from ..io.writing import require_writable, write_whole
from ..model.notices import warn
from ..model.plants.foreign import require
from ..model.plants.system import has_feedthrough
from ..results.design import Design
from ..results.nonrational import plants_of
from ..solvers.base import StateSolver
from . import goals, messages, output, parsing
from .destinations import holds_success, is_design, require_replaceable
from .export import export
from .options import BOUNDS, POLE_SOLVERS, REGION_SOLVERS, flags
from .plants import files_read, read_cases


def run(options: Namespace) -> int:
    if options.command == "examples":
        for name in examples.names():
            print(f"{name:30}{examples.load(name).source}")
        return 0
    if options.command == "export":
        return export(options)
    with warnings.catch_warnings(record=True) as caught:
        cases = read_cases(options)
    # A doubt about the plant is told before the wait, and again beside the result.
    options.doubts = [str(x.message) for x in caught]
    for doubt in options.doubts:
        warn(doubt)
    try:
        return (_analyze if options.command == "analyze" else _design)(cases, options)
    except (ValueError, TypeError) as error:
        # From here on a name is an option's. In a file's error it is the file's own.
        raise ValueError(messages.naming_flags(str(error), flags())) from None


def _design(cases: list[Case], options: Namespace) -> int:
    _check_destinations(options)
    try:
        design = (_place if options.command == "place" else _region)(cases, options)
    except api.DesignInterrupted as stop:
        if stop.design is not None:
            _hand_over(stop.design, options, finished=False)
        raise
    _hand_over(design, options, finished=True)
    return 0 if design.success else 1


def _hand_over(design: api.Design, options: Namespace, finished: bool) -> None:
    show = output.design_as_json if options.json else output.design_as_text
    print(show(design, options.doubts))
    succeeded = finished and design.success
    if options.output and not succeeded and holds_success(Path(options.output)):
        warn(f"{options.output} holds a successful design, so no file is written")
        return
    # Another program may have written there during the search.
    _check_destinations(options)
    if options.output:
        api.save(options.output, design)
    if options.plot:
        figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
        draw = plot.nyquist if plants_of(design, api.Measured) else plot.poles
        draw(design, ax=figure.subplots())
        path, picture = Path(options.plot), BytesIO()
        figure.savefig(picture, format=path.suffix[1:].lower())
        write_whole(path, picture.getvalue())


def _check_destinations(options: Namespace) -> None:
    for flag in ("output", "plot"):
        if (name := getattr(options, flag)) is None:
            continue
        require_writable(path := Path(name))
        if path.exists() and any(map(path.samefile, files_read(options))):
            raise ValueError(f"--{flag} would overwrite the plant {name}")
    if options.output:
        kind_of(Path(options.output))
        require_replaceable(Path(options.output), is_design, options.overwrite)
    if options.plot:
        canvas = require("matplotlib.backend_bases", "plot").FigureCanvasBase
        if (
            Path(options.plot).suffix[1:].lower()
            not in canvas.get_supported_filetypes()
        ):
            raise ValueError(
                "--plot must end in a picture's ending, such as .png or .svg"
            )


def _structure(case: Case, options: Namespace) -> Any:
    if options.fixed and not options.mask:
        raise ValueError("--fixed needs --mask")
    if options.mask:
        fixed = options.fixed and parsing.parse_matrix("--fixed", options.fixed)
        return api.Pattern(parsing.parse_matrix("--mask", options.mask), fixed)
    if options.station:
        return api.Decentralized(list(map(parsing.parse_station, options.station)))
    if getattr(options, "pid", None):
        return api.PID(terms=options.pid)
    return None if options.unstructured else case.structure


def _init(text: str) -> Any:
    if parsing.is_rows(text):
        return parsing.parse_matrix("--init", text)
    return api.load(text)


def _request(
    cases: list[Case], options: Namespace, solvers: dict[str, str]
) -> dict[str, Any]:
    """The keywords that the verbs share. The first plant's file sets the defaults."""
    plants = [
        api.add_integrators(x.plant) if options.integrate else x.plant for x in cases
    ]
    return {
        "plant": plants[0] if len(plants) == 1 else plants,
        "structure": _structure(cases[0], options),
        "order": parsing.parse_order(options.order)
        if options.order
        else cases[0].order,
        "objective": goals.objective(options),
        "solver": options.solver and getattr(api, solvers[options.solver])(),
        "init": options.init and _init(options.init),
        "starts": options.starts,
        "seed": options.seed,
        "throw": False,
    }


def _place(cases: list[Case], options: Namespace) -> Design:
    poles = (
        parsing.parse_poles(" ".join(options.poles))
        if options.poles
        else cases[0].poles
    )
    if poles is None:
        raise ValueError(
            f"{[*options.plants, 'the plant'][0]} comes with no poles: give --poles"
        )
    request = _request(cases, options, POLE_SOLVERS)
    request |= {"rtol": options.rtol, "plane": options.plane}
    plant, solver = request["plant"], request["solver"]
    state_feedback = (
        isinstance(plant, api.System)
        and not (request["structure"] or request["order"] or options.approximate)
        and (solver is None or isinstance(solver, StateSolver))
        and np.array_equal(plant.C, np.eye(plant.n_states))
        and not has_feedthrough(plant)
    )
    if not state_feedback:
        return api.place_output(poles=poles, approximate=options.approximate, **request)
    for name in ("plant", "structure", "order"):
        del request[name]
    request["objective"] = request["objective"] or ...
    return api.place(plant.A, plant.B, poles, dt=plant.dt, **request)


def _region(cases: list[Case], options: Namespace) -> Design:
    request = _request(cases, options, REGION_SOLVERS)
    limits = {name: getattr(options, name) for name in BOUNDS}
    region = api.Region(**limits) if set(limits.values()) != {None} else None
    if options.disc:
        region = region & api.Disc(*options.disc) if region else api.Disc(*options.disc)
    failures = {
        kind: [
            parsing.parse_indices(f"--failing-{kind}", x)
            for x in getattr(options, f"failing_{kind}")
        ]
        for kind in ("actuators", "sensors")
    }
    if any(failures.values()):
        plants = request["plant"] if len(cases) > 1 else [request["plant"]]
        request["plant"] = [
            x for plant in plants for x in api.with_failures(plant, **failures)
        ]
    return api.place_region(
        region=region or cases[0].region,
        limits=goals.limits(options),
        relax=options.relax,
        ignore_fixed=options.ignore_fixed,
        aggregate="worst" if options.worst else "mean",
        **request,
    )


def _analyze(cases: list[Case], options: Namespace) -> int:
    case, *others = cases
    if others:
        raise ValueError("analyze takes one plant at a time")
    plant, structure, rtol = case.plant, _structure(case, options), options.rtol
    reach, sight = api.controllability(plant, rtol), api.observability(plant, rtol)
    spectra = {
        "poles": np.linalg.eigvals(plant.A),
        "zeros": api.zeros(plant, rtol),
        "uncontrollable_modes": reach.hidden_modes,
        "unobservable_modes": sight.hidden_modes,
        "fixed_modes": api.fixed_modes(plant, structure, rtol).modes,
    }
    freedom = api.assignability(plant, structure, rtol)
    facts = {
        "states": plant.n_states,
        "inputs": plant.n_inputs,
        "outputs": plant.n_outputs,
        "time": output.time_of(plant),
        "dt": plant.dt,
        "controllability_indices": reach.indices,
        "observability_indices": sight.indices,
        "free_parameters": freedom.parameters,
        "assignable_poles_at_most": freedom.rank,
    }
    show = output.facts_as_json if options.json else output.facts_as_text
    print(show(facts, spectra, options.doubts))
    return 0
