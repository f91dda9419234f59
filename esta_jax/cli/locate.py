"""`esta-jax locate`: sensors' positions from measured distances."""

import argparse
import math
import sys
from pathlib import Path
from typing import Any

from esta_jax.cli import arguments, solving


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "locate",
        help="locate sensors from measured distances",
        description="Write the sensors' positions as CSV, and name those that the measurements "
        "cannot fix.",
        epilog="Example: esta-jax locate anchors.csv distances.csv --out positions.csv",
    )
    add = parser.add_argument
    add("anchors", type=Path, help="a table of name, x, y and perhaps z")
    add("distances", type=Path, help="a table of from, to and distance")
    arguments.add_table_options(parser)
    arguments.add_search_options(parser, trials=4)
    add("--out", type=arguments.output, metavar="FILE", help="write there, not to standard output")
    add("--plot", type=arguments.picture, metavar="FILE", help="draw the network from above")
    parser.set_defaults(handler=handle)


def handle(options: argparse.Namespace) -> None:
    """Locate the sensors and write their positions."""
    arguments.spare(options.out, options.anchors, options.distances, options.checkpoint)
    solving.start_jax(float64=True)
    from esta_jax.files import write_atomically
    from esta_jax.studies.table import Table, printable
    from esta_jax.surveys import locating
    from esta_jax.surveys.survey import read_survey

    survey = read_survey(options.anchors, options.distances, **arguments.table_options(options))
    for note in survey.notes:
        print(note, file=sys.stderr)
    found = locating.locate(survey, **arguments.search_options(options))
    rows = [
        (name, *(None if math.isnan(v) else v for v in place), "yes" if fixed else "no")
        for name, place, fixed in zip(
            survey.sensors, found.positions.tolist(), found.fixed, strict=True
        )
    ]
    text = Table(("name", *"xyz"[: survey.anchors.shape[1]], "fixed"), rows).csv()
    if options.out:
        write_atomically(options.out, f"{text}\n".encode())
    else:
        print(text, flush=True)

    lines = [f"{found.fixed.sum()} of {len(rows)} sensors are fixed."]
    if found.search is not None:
        lines[0] += f" The distances are missed by {found.misfit:.3g} (root mean square)."
        lines.append(solving.agreement(found.search))
    for is_joined, reason in (
        (True, "The measurements allow other positions for"),
        (False, "No chain of measurements leads to an anchor from"),
    ):
        names = [str(r[0]) for r in rows if r[-1] == "no" and (r[1] is not None) == is_joined]
        if names:
            lines.append(printable(f"{reason}: {', '.join(names)}"))
    print(*lines, sep="\n", file=sys.stderr)
    if options.plot:
        from esta_jax.plots import networks, style

        style.save(networks.surveyed(survey, found).figure, options.plot)
