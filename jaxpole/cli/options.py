"""The command's arguments. Nothing here loads JAX."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from .parsing import plain

BOUNDS = {
    "min_decay": "the least -Re s",
    "max_decay": "the greatest -Re s",
    "min_damping": "the least damping ratio",
    "max_frequency": "the greatest |s|",
}
LIMITS = {
    "max_sensitivity": "the greatest peak of (I + GK)^-1, such as 1.4",
    "min_gain_margin": "the least factor up or down, such as 2 for 6 dB",
    "min_phase_margin": "in degrees",
    "min_disk_margin": "the least balanced disk at the inputs, such as 0.5",
    "min_crossover": "in rad/s",
    "max_overshoot": "after a step of the reference, in percent",
    "max_settling_time": "after that step, to 2%%",
}
PARTS = ("A", "B", "C", "D", "num", "den")
POLE_SOLVERS = {
    "robust": "RobustPlacement",
    "deflation": "Deflation",
    "flow": "PseudoInverseFlow",
    "direct": "DirectOutput",
    "stations": "StationByStation",
}
REGION_SOLVERS = {
    "continuation": "RegionContinuation",
    "homotopy": "GradientProjectionFlow",
}
_OBJECTIVES = (
    "gain_norm sensitivity conditioning modal_controllability abscissa lq_cost "
    "overshoot settling_time iae"
)
_MAXIMISED = "kp ki kd crossover gain_margin phase_margin disk_margin"
_OVERWRITE = "let --output replace a file of another kind"
_EXAMPLES = """examples:
  jaxpole region power_system --plot poles.png
  jaxpole region light.mat heavy.mat --min-decay 1 --objective gain_norm
  jaxpole region plant.json --station 0:0,1 --station 1:2 --order auto
  jaxpole place plant.npz --poles -1 -2+-1j --output design.json
  jaxpole place --A a.csv --B b.csv --dt 0.01 --poles 0.9 0.8
  jaxpole region --num 1 --den "1 3 2 0" --pid PD --min-decay 0.5
  jaxpole region --num 1 --den "1 3 3 1" --pid PI --maximize ki --min-phase-margin 60
  jaxpole region --num 1 --den "8 1" --delay 2 --pid PI --maximize ki --max-sensitivity 1.4
  jaxpole region sweep.csv --pid PI --maximize ki --max-sensitivity 1.4
  jaxpole analyze misra1987_fixed_modes_ex1 --rtol 1e-4
  jaxpole export design.json --dt 0.01 --saturation 12 --output pitch.h

The exit status is 0 for success, 1 if the request was not met, 2 for bad input."""


class _Parser(argparse.ArgumentParser):
    commands: Sequence[argparse.ArgumentParser] = ()

    def __init__(self, *arguments: Any, **options: Any):
        layout = argparse.RawDescriptionHelpFormatter
        options |= {
            "epilog": _EXAMPLES,
            "formatter_class": layout,
            "allow_abbrev": False,
        }
        super().__init__(*arguments, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see '{self.prog} --help'")


def _add_plant(command: argparse.ArgumentParser) -> Any:
    add = command.add_argument
    add(
        "plants",
        nargs="*",
        metavar="PLANT",
        help="a .json, .npz, .mat or .m file, a measured .csv, .txt or .s2p, or an example",
    )
    add("--json", action="store_true", help="print the result as JSON")
    add(
        "--dt",
        "--Ts",
        type=float,
        help="the sampling time, in place of the plant's own; 0 for continuous time",
    )
    add(
        "--delay",
        metavar="ROWS",
        help="a dead time: one, one for each input, or rows with one for each entry",
    )
    add("--variable", metavar="NAME", help="the plant, in a file that holds several")
    add("--decimal", choices=["point", "comma"], help="the decimal mark of tables")
    add = command.add_argument_group("a measured response").add_argument
    add("--units", help="those that its header lacks, such as 'Hz dB deg'")
    add("--columns", help="in place of its header, such as 'Hz skip dB -deg'")
    add("--unstable", type=int, metavar="N", help="the plant's unstable poles")
    add("--integrators", type=int, metavar="N", help="by default read from the data")
    add("--negate", action="store_true", help="turn its sign, as after an injection")
    add = command.add_argument_group(
        "a plant in parts, each a CSV or text file, or rows such as '0 1; -2 -3'"
    ).add_argument
    for name in PARTS:
        meaning = "coefficients, in falling powers" if name.islower() else None
        add(f"--{name}", metavar="FILE", help=meaning)
    structure = command.add_argument_group("structure, in place of the plant's own")
    structure.add_argument(
        "--fixed", metavar="ROWS", help="the entries outside the mask"
    )
    group = structure.add_mutually_exclusive_group()
    add = group.add_argument
    add("--mask", metavar="ROWS", help="the free entries, such as '1 1 0; 0 0 1'")
    add("--station", action="append", metavar="IN:OUT", help="such as 0:0,1; repeat it")
    add("--unstructured", action="store_true", help="free every entry")
    return group


def _add_design(command: argparse.ArgumentParser, solvers: dict[str, str]) -> None:
    structure = _add_plant(command)
    structure.add_argument(
        "--pid", metavar="TERMS", help="PID, PI or PD loops on the diagonal"
    )
    add = command.add_argument
    add(
        "--order",
        help="the compensator's states: a number, one for each station, or auto",
    )
    add("--integrate", action="store_true", help="add an integrator on every output")
    add("--objective", choices=_OBJECTIVES.split(), help="what to minimise")
    add("--Q", metavar="ROWS", help="lq_cost's state weight, by default 1")
    add("--R", metavar="ROWS", help="lq_cost's input weight, by default 1")
    add("--solver", choices=solvers)
    add("--init", metavar="ROWS", help="a gain to start from, or a saved design")
    add("--starts", type=int, help="the most starts to try")
    add("--seed", type=int, default=0, help="for the random starts")
    add("--output", metavar="FILE", help="save the design as .json, .npz or .mat")
    add("--overwrite", action="store_true", help=_OVERWRITE)
    add(
        "--plot", metavar="FILE", help="draw the poles or, if measured, Nyquist's curve"
    )


def _add_export(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("design", help="a file that --output or save wrote")
    add("--name", help="the prefix of the C names, by default the file's")
    add("--precision", choices=["double", "float"], default="double")
    add("--dt", "--Ts", type=float, help="the sampling time, for a continuous design")
    for flag, what in ("--saturation", "u"), ("--rate", "the rate of u"):
        add(
            flag, nargs="+", metavar="X", help=f"limit {what} to a size, or to LOW HIGH"
        )
    add("--track", metavar="I,J", help="the outputs that follow a reference")
    add(
        "--reference-weights", type=float, nargs=2, metavar=("B", "C"), help="for a PID"
    )
    add("--output", metavar="FILE", help="the header, in place of the standard output")
    add("--overwrite", action="store_true", help=_OVERWRITE)


def _parser() -> _Parser:
    parser = _Parser(
        "jaxpole", description="Find a gain for u = -K y that places poles."
    )
    parser.add_argument("--version", action="version", version=f"jaxpole {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    place = commands.add_parser("place", help="put the poles at points")
    add = place.add_argument
    add("--poles", nargs="+", help="such as -1 -2+3j -2-3j, or -2+-3j for the pair")
    add(
        "--plane",
        choices=["z"],
        help="the poles are meant as they stand, though unstable",
    )
    add("--rtol", type=float, default=1e-3, help="the relative error that passes")
    add(
        "--approximate",
        choices=["poles", "coefficients"],
        help="settle for the nearest",
    )
    _add_design(place, POLE_SOLVERS)

    region = commands.add_parser("region", help="put the poles in a region")
    add = region.add_argument
    for name, meaning in BOUNDS.items():
        add("--" + name.replace("_", "-"), type=float, metavar="X", help=meaning)
    add("--disc", type=float, nargs=2, metavar=("CENTER", "RADIUS"))
    add("--ignore-fixed", action="store_true", help="let fixed modes stay outside")
    for name, meaning in LIMITS.items():
        add("--" + name.replace("_", "-"), type=float, metavar="X", help=meaning)
    add(
        "--maximize",
        "--maximise",
        choices=_MAXIMISED.split(),
        help="in place of --objective",
    )
    add(
        "--track", type=int, nargs="+", metavar="I", help="the outputs with a reference"
    )
    add("--relax", action="store_true", help="settle for the nearest design")
    add("--worst", action="store_true", help="minimise the worst plant's objective")
    for kind in ("actuators", "sensors"):
        meaning = f"stand the loss of these {kind} together; repeat it"
        add(
            f"--failing-{kind}",
            action="append",
            default=[],
            metavar="I,J",
            help=meaning,
        )
    _add_design(region, REGION_SOLVERS)

    analyze = commands.add_parser("analyze", help="say what can be placed")
    _add_plant(analyze)
    analyze.add_argument("--rtol", type=float, help="the tolerance of rank decisions")
    _add_export(
        commands.add_parser("export", help="write a saved design as a C header")
    )
    commands.add_parser("examples", help="list the examples")
    parser.commands = list(commands.choices.values())
    return parser


def flags() -> set[str]:
    """Every flag of every command."""
    usages = " ".join(command.format_usage() for command in _parser().commands)
    return set(re.findall(r"--[\w-]+", usages))


def parse(words: Sequence[str]) -> argparse.Namespace:
    # argparse takes -1+2j or -1e-3 for an option unless a space comes first.
    negative = re.compile(r"-(\.?\d|[ij]\d*$)")
    return _parser().parse_args(
        [f" {plain(x)}" if negative.match(plain(x)) else x for x in words]
    )
