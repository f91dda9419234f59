"""`esta-jax reproduce`: the paper's experiments."""

import argparse
import sys
from pathlib import Path
from typing import Any

import esta_jax as ej
from esta_jax.cli import arguments, solving


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "reproduce",
        help="run the paper's experiments",
        description="Run an experiment of the paper, and print our figures beside the authors'. "
        "Stopped at any moment, the same command goes on from the cells that it has stored.",
        epilog="Example: esta-jax reproduce sta_variants --problems F1-F3 --dim 20",
    )
    add = parser.add_argument
    add("experiment", help="a name from `esta-jax list`, or all")
    add("--problems", nargs="+", metavar="P", help="only these, as in F1-F5,F8")
    add(
        "--dim",
        type=arguments.dimensions,
        nargs="+",
        metavar="N",
        help="as in 20,30 (default: 20,30,50,100)",
    )
    add("--solvers", type=arguments.words, nargs="+", metavar="S", help="only these methods")
    arguments.add_study_options(parser)
    add(
        "--out",
        type=Path,
        default="results",
        metavar="FOLDER",
        help="for the cells, tables and figures (default: results)",
    )
    parser.set_defaults(handler=handle)


def handle(options: argparse.Namespace) -> int:
    """Run the experiment, print its tables and draw its figures."""
    devices = solving.start_jax(True, options)
    if not solving.has_float64():
        raise ValueError("The paper works in float64, which a TPU lacks. Set JAX_PLATFORMS=cpu.")
    out = options.out.expanduser()
    try:
        reproduction = ej.studies.reproduce(
            options.experiment,
            problems=options.problems,
            dims=arguments.joined(options.dim),
            solvers=arguments.joined(options.solvers),
            trials=options.trials,
            seed=options.seed,
            out=out,
            progress=not options.quiet,
            devices=devices,
        )
        if not solving.is_leader():
            return int(any(study.failures for study in reproduction.studies.values()))
        notes = _draw(reproduction, out)
    except OSError as error:
        return solving.report_os_error(error)
    print(reproduction, flush=True)
    if not options.quiet:
        print(f"Cells and tables: {out}", *notes, sep="\n", file=sys.stderr)
    return solving.report_failures(reproduction.studies.values())


def _draw(reproduction: Any, out: Path) -> list[str]:
    try:
        from esta_jax.plots import paper
    except ModuleNotFoundError as missing:
        return [f"{missing} Then run this again: the stored cells are not repeated."]
    return [f"Figure: {path}" for path in paper.draw(reproduction, out)]
