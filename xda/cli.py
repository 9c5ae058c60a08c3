"""The ``xda`` command: demo, reproduce and analyse."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from xda import EAKF, ETKF, EnKF, GaspariCohn, LLEnCMF, MLEnCMF, ParticleFilter, __version__, read_observations
from xda.assimilation.files import analyse_files
from xda.assimilation.options import read_options
from xda.studies.demo import demo
from xda.studies.paper_tables import ROWS
from xda.studies.reproduce import EXPERIMENTS, Reproduction
from xda.support.checks import check_count

_FILTERS: dict[str, Any] = {
    "enkf": EnKF,
    "etkf": ETKF,
    "eakf": EAKF,
    "ll-encmf": LLEnCMF,
    "ml-encmf": MLEnCMF,
    "particle": ParticleFilter,
}
_READING = (
    "variable",
    "units",
    "encoding",
    "separator",
    "decimal",
    "missing",
    "dayfirst",
    "date_format",
    "timezone",
    "calendar",
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    given = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"xda: warning: {message}", file=sys.stderr)
        try:
            given.command(given)
        except (ValueError, TypeError, OSError, ImportError, MemoryError, FloatingPointError) as error:
            print(f"xda: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("xda: interrupted", file=sys.stderr)
            return 130
    return 0


def _demo(given: argparse.Namespace) -> None:
    print("Running three filters; the first run also compiles them...", file=sys.stderr, flush=True)
    print(demo(given.output, given.cycles, given.seed))


def _reproduce(given: argparse.Namespace) -> None:
    if unknown := [name for name in given.experiments if name not in EXPERIMENTS]:
        raise ValueError(f"The experiments are {', '.join(EXPERIMENTS)}, but found {unknown[0]!r}.")
    check_count("--workers", given.workers)
    reproduction = Reproduction(given.output, given.quick, given.full_training, given.workers, given.rows or ROWS)
    for experiment in given.experiments or EXPERIMENTS:
        print(reproduction.run(experiment), end="\n\n", flush=True)
    print(f"Results and figures are in {given.output}")


def _analyse(given: argparse.Namespace) -> None:
    if given.vertical is not None and given.half_width is None:
        raise ValueError("--vertical needs --half-width too.")
    taper = None if given.half_width is None else GaspariCohn(given.half_width, vertical=given.vertical)
    filter = _FILTERS[given.filter](localization=taper, inflation=given.inflation, relaxation=given.relaxation)
    reading = {name: getattr(given, name) for name in _READING if getattr(given, name) is not None}
    observations = read_observations(
        given.observations, columns=dict(given.column) if given.column else None, **reading
    )
    bounds = {
        name: tuple(float(side) if side else None for side in sides.split(":")) for name, sides in given.bounds or ()
    }
    shared = {name: getattr(given, name) for name in ("error_std", "seed", "window", "outlier_threshold", "member_dim")}
    options = read_options({**shared, "bounds": bounds or None})
    chunks = {dim: int(size) for dim, size in given.chunk or ()}
    written = analyse_files(
        given.priors, observations, given.observations, given.output, filter, options, chunks, given.overwrite
    )
    print(f"Wrote {written[0]}" + (f" to {written[-1]}" if len(written) > 1 else ""))


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, but found {text!r}")
    return name, value


def _number_or_text(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("xda", description="Ensemble data assimilation for xarray.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"xda {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Any, summary: str, **more: Any) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False, **more)
        own.set_defaults(command=function)
        return own

    add = command("demo", _demo, "Compare the three filters on Lorenz-63, and save a figure.").add_argument
    add("-o", "--output", type=Path, default=Path("xda-demo.png"), help="the figure (default: %(default)s)")
    add("--cycles", type=int, default=400, help="default: %(default)s")
    add("--seed", type=int, default=0, help="default: %(default)s")

    add = command("reproduce", _reproduce, "Run the paper's experiments. Run it again to resume.").add_argument
    add("experiments", nargs="*", metavar="EXPERIMENT", help=f"any of {', '.join(EXPERIMENTS)} (default: all)")
    add(
        "-o", "--output", type=Path, default=Path("xda-reproduce"), help="the folder for results (default: %(default)s)"
    )
    add("--quick", action="store_true", help="few cycles, seeds and sizes: minutes, not hours")
    add("--row", dest="rows", action="append", choices=ROWS, help="only this row of the tables; may be repeated")
    add(
        "--full-training",
        action="store_true",
        help="the paper's 100 epochs at its learning rate; about five times slower",
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    add("--workers", type=int, default=min(cores, 8), help="processes, each of up to 2 GB (default: %(default)s)")

    analyse = command(
        "analyse", _analyse, "Update an ensemble in files with a file of observations.", aliases=["analyze"]
    )
    add = analyse.add_argument
    add(
        "priors",
        nargs="+",
        type=Path,
        metavar="PRIOR",
        help="NetCDF, Zarr or GRIB: one ensemble, or a file for each member",
    )
    add("observations", type=Path, metavar="OBSERVATIONS", help="CSV, TSV or station NetCDF")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="NetCDF, or Zarr if it ends in .zarr; {member} in it gives a file for each member",
    )
    add("--overwrite", action="store_true", help="replace an earlier output")
    add("--filter", choices=_FILTERS, default="enkf", help="default: %(default)s")
    add("--half-width", type=float, help="localize with this Gaspari-Cohn half-width; km on the sphere")
    add("--vertical", type=float, help="the vertical half-width")
    add("--inflation", type=float, default=1.0, help="multiplies the analysis anomalies")
    add("--relaxation", type=float, default=0.0, help="relaxation to prior spread, 0 to 1")
    add("--error-std", type=float, help="the error, if the observations do not state it")
    add("--window", type=_number_or_text, help="use observations within half of this of the prior's time, such as 6h")
    add("--outlier-threshold", type=float, help="drop observations beyond this many standard deviations")
    add("--bounds", type=_pair, action="append", metavar="VARIABLE=LOW:HIGH", help="clip a variable, as in rain=0:")
    add("--member-dim", help="the ensemble dimension, if it has an unusual name")
    add(
        "--chunk",
        type=_pair,
        action="append",
        metavar="DIM=SIZE",
        help="work in chunks, for a state larger than memory",
    )
    add("--seed", type=int, help="fixes the result")
    add = analyse.add_argument_group("reading the observations (as for xda.read_observations)").add_argument
    add("--column", type=_pair, action="append", metavar="NAME=MEANING", help="what a column with an unusual name is")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is the 1st of February")
    for name in _READING:
        if name != "dayfirst":
            add(f"--{name.replace('_', '-')}")
    return parser
