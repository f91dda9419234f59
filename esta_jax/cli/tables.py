"""The options of the commands that read tables."""

import argparse
from typing import Any


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , where a table is ambiguous")
    add("--encoding", metavar="NAME", help="of a table that is not UTF-8 (default: cp1252)")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a first row of numbers holds headings, where that is in doubt",
    )


def reading_options(options: argparse.Namespace) -> dict[str, Any]:
    return {"decimal": options.decimal, "encoding": options.encoding, "has_header": options.header}
