"""Run one suite. `python -m benchmarks NAME --help` says what it measures and takes."""

import argparse
import ast
import importlib
import itertools
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness.arguments import UsageError

PROGRAM = "python -m benchmarks"
SUITES = {path.stem: path for path in sorted(Path(__file__).parent.glob("suites/*/[!_]*.py"))}


def _summary(path: Path) -> str:
    """Read, not imported, so that the list needs neither JAX nor a peer."""
    docstring = ast.get_docstring(ast.parse(path.read_text(encoding="utf-8"))) or ""
    return docstring.partition("\n")[0]


def _listing() -> str:
    lines = []
    for folder, paths in itertools.groupby(SUITES.values(), key=lambda path: path.parent):
        lines += ["", f"{folder.name}: {_summary(folder / '__init__.py')}"]
        lines += [f"  {path.stem:<19}{_summary(path)}" for path in paths]
    return "\n".join(lines)


def _parser(program: str, description: str | None) -> argparse.ArgumentParser:
    formatter = argparse.RawDescriptionHelpFormatter
    return argparse.ArgumentParser(program, description=description, formatter_class=formatter)


def main(argv: Sequence[str]) -> int:
    """The exit status: 1 if the suite misses a bar, and 2 if it cannot run."""
    chooser = _parser(PROGRAM, f"{__doc__}\n{_listing()}")
    chooser.add_argument("name", choices=SUITES, metavar="NAME", help="one of the suites above")
    name = chooser.parse_args(argv[:1]).name

    suite = importlib.import_module(f"benchmarks.suites.{SUITES[name].parent.name}.{name}")
    parser = _parser(f"{PROGRAM} {name}", suite.__doc__)
    if hasattr(suite, "add_arguments"):
        suite.add_arguments(parser)
    try:
        return int(suite.run(parser.parse_args(argv[1:])) is False)
    except UsageError as error:
        parser.error(str(error))
    except ModuleNotFoundError as error:
        parser.error(f"{error}. The peers and the plots need: pip install '.[peers,plot]'")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
