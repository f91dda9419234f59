"""The options that mean the same in every suite."""

import argparse
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

_SHARED: dict[str, tuple[Callable[[str], Any], str]] = {
    "dim": (int, "coordinates"),
    "folder": (Path, "the folder of NIST's .dat files"),
    "out": (Path, "the folder of stored cells. The same command goes on from them"),
    "seed": (int, "the random seed"),
    "solver": (str, "a name from `esta-jax list`"),
    "trials": (int, "independent runs"),
}


class UsageError(Exception):
    """The suite cannot run as asked. The message says what to do."""


def add_shared(parser: argparse.ArgumentParser, **defaults: Any) -> None:
    """Add the named options. One whose default is a list takes several values."""
    for name, default in defaults.items():
        kind, meaning = _SHARED[name]
        parser.add_argument(
            f"--{name}",
            type=kind,
            nargs="+" if isinstance(default, list) else None,
            default=default,
            help=meaning if default is None else f"{meaning} (default: %(default)s)",
        )


def add_subset(parser: argparse.ArgumentParser, flag: str, names: Collection[str]) -> None:
    """An option that takes some of `names`, apart by spaces or commas, in any letter case."""
    known = {name.lower(): name for name in names}

    class Choose(argparse.Action):
        def __call__(self, _parser: Any, options: Any, words: Any, _flag: Any = None) -> None:
            chosen = ",".join(words).split(",")
            for word in chosen:
                if word.lower() not in known:
                    raise argparse.ArgumentError(self, f"{word!r} is none of {', '.join(names)}")
            setattr(options, self.dest, [known[word.lower()] for word in chosen])

    meaning = f"some of {', '.join(names)} (default: all)"
    parser.add_argument(
        flag, nargs="+", action=Choose, default=list(names), metavar="NAME", help=meaning
    )
