"""`esta-jax list`: the names that the other commands take."""

import argparse
from typing import Any


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    summary = "show the names that the other commands take"
    parser = subparsers.add_parser("list", help=summary, description=f"{summary.capitalize()}.")
    parser.set_defaults(handler=handle)


def handle(options: argparse.Namespace) -> None:
    """Print each kind of name under its heading."""
    from esta_jax import problems
    from esta_jax.solvers import registry
    from esta_jax.studies.paper.reproduction import EXPERIMENTS

    sections = {
        "solvers": {name: "default" * (name == registry.DEFAULT) for name in registry.SOLVERS},
        "problems": {name: problems.paper.NUMBERS.get(name, "") for name in problems.names()},
        "suites": {
            "bbob": "COCO's 24 noiseless functions, bbob_f1 to bbob_f24",
            "cec2017": "cec2017_f1 to cec2017_f30, at n = 10, 30, 50 or 100",
            "cec2022": "cec2022_f1 to cec2022_f12, at n = 10 or 20",
        },
        "experiments": {name: one.summary for name, one in EXPERIMENTS.items()},
    }
    for heading, notes in sections.items():
        width = max(map(len, notes))
        print(f"{heading}:")
        for name, note in notes.items():
            print(f"  {name:<{width}}  {note}".rstrip())
