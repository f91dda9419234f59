"""The `esta-jax` command: parsing and printing only.

Each subcommand is a module whose `add_parser(subparsers)` sets a `handler` of the parsed options.
A handler imports what it needs itself, so that `--help` answers without JAX.
"""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from esta_jax import __version__
from esta_jax.cli import compare, fit, listing, loading, locate, reproduce, run, solving

# What a shell reports for a program that SIGINT, SIGPIPE or SIGTERM has ended.
_INTERRUPTED, _PIPE_CLOSED, _TERMINATED = 130, 141, 143


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # argparse's own pattern takes -1e3 for an option.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. A usage error exits with status 2."""
    try:
        try:
            return _dispatch(argv)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes again on exit, and would report the closed pipe then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except KeyboardInterrupt:
        return _TERMINATED if solving.received else _INTERRUPTED


def _print_any_name() -> None:
    """A locale that lacks a letter of a user's name must not cost them the result."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


def _dispatch(argv: Sequence[str] | None) -> int:
    parser = _Parser(
        prog="esta-jax",
        description="A global optimizer for JAX, built on state transition algorithms.",
        epilog="Example: esta-jax run rosenbrock --dim 30 --trials 30",
    )
    parser.add_argument("--version", action="version", version=f"esta-jax {__version__}")
    subparsers = parser.add_subparsers(title="commands", dest="command")
    for command in (run, fit, locate, compare, reproduce, listing):
        command.add_parser(subparsers)
    options = parser.parse_args(argv)
    if options.command is None:
        parser.error(f"Give a command: {', '.join(subparsers.choices)}. See esta-jax --help.")
    if "jax" not in sys.modules:  # Otherwise a program calls, and its settings are its own.
        _print_any_name()
        solving.hear_sigterm()
    try:
        return options.handler(options) or 0
    except Exception as error:
        message = loading.blame(error)
        if message or isinstance(error, ValueError | TypeError):  # How the library refuses input.
            subparsers.choices[options.command].error(message or str(error))
        is_objectives = type(error).__name__ == "ObjectiveError"  # Its module would load JAX.
        if isinstance(error, BrokenPipeError) or not (is_objectives or isinstance(error, OSError)):
            raise
        print(f"esta-jax {options.command}: error: {error}", file=sys.stderr)
        if isinstance(error, ConnectionError) and getattr(options, "cluster", None) is not None:
            os._exit(1)  # At a usual exit, JAX would wait for the process that has died.
        return 1
