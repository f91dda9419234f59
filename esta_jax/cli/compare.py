"""`esta-jax compare`: solvers side by side."""

import argparse
from collections.abc import Sequence
from typing import Any

import esta_jax as ej
from esta_jax.cli import arguments, loading, solving

_TABLES = ("summary", "ranksum", "friedman", "ecdf", "ert", "table")
_ERT_TARGETS = (1, 1e-2, 1e-4, 1e-6, 1e-8)


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "compare",
        help="run solvers side by side",
        description="Run solvers side by side, and test each against the first.",
        epilog="Example: esta-jax compare esta cma-es --problems F1-F15 --dim 30",
    )
    add = parser.add_argument
    add("solvers", nargs="+", metavar="solver", help="a name, or file.py:name for your own")
    add(
        "--problems",
        type=arguments.words,
        nargs="+",
        metavar="P",
        help="names, ranges, the suites bbob, cec2017 and cec2022, or file.py:name for your own "
        "(default: F1-F15)",
    )
    add(
        "--dim", type=arguments.dimensions, nargs="+", metavar="N", help="as in 20,30 (default: 30)"
    )
    arguments.add_study_options(parser)
    add("--instances", metavar="I", help="of bbob, as in 1-5,71-80 (default: 1 to --trials)")
    add("--max-evals", type=arguments.number, metavar="N", help="a cap on each trial's evaluations")
    add(
        "--target",
        type=float,
        metavar="F",
        help="stop a trial once its value (for bbob, its error) is at most F",
    )
    add("--float32", action="store_true", help="work in float32 instead of float64")
    add("--out", metavar="FOLDER", help="store each cell there, and go on from those stored")
    add(
        "--format",
        choices=("text", "csv", "markdown", "latex"),
        default="text",
        help="of the tables (default: text)",
    )
    add(
        "--tables",
        choices=_TABLES,
        nargs="+",
        metavar="T",
        help=f"which to print, of {', '.join(_TABLES)} (default: the first two; as CSV, the first)",
    )
    add("--plot", type=arguments.picture, metavar="FILE", help="draw the convergence")
    add("--ecdf", type=arguments.picture, metavar="FILE", help="draw the share of targets reached")
    add(
        "--ranks", type=arguments.picture, metavar="FILE", help="draw a critical-difference diagram"
    )
    add("--ioh", metavar="FOLDER", help="export the trials for IOHanalyzer")
    parser.set_defaults(handler=handle)


def handle(options: argparse.Namespace) -> int:
    """Run the study and print its tables."""
    names = options.tables or _TABLES[: 1 if options.format == "csv" else 2]
    if options.format == "csv" and len(names) > 1:
        raise ValueError("A CSV file is one table. Give --tables one name.")
    if (options.ranks or "friedman" in names) and len(options.solvers) < 2:
        raise ValueError("Friedman's test and its diagram need two solvers or more.")
    problems = arguments.joined(options.problems) or ["F1-F15"]
    devices = solving.start_jax(not options.float32, options, [*options.solvers, *problems])
    solvers = dict(map(_labelled, options.solvers))
    if len(solvers) < len(options.solvers):
        raise ValueError(f"Two solvers have one name: {' '.join(options.solvers)}.")
    try:
        study = ej.studies.compare(
            solvers,
            [loading.load(word) if ":" in word else word for word in problems],
            arguments.joined(options.dim) or 30,
            trials=options.trials,
            seed=options.seed,
            max_evals=options.max_evals,
            target=options.target,
            out=options.out,
            progress=not options.quiet,
            devices=devices,
            instances=options.instances,
        )
        if solving.is_leader() and study.cells:
            _print(study, names, options)
            _write(study, options)
    except OSError as error:
        return solving.report_os_error(error)
    if not solving.is_leader():
        return int(bool(study.failures))
    return solving.report_failures([study])


def _print(study: Any, names: Sequence[str], options: argparse.Namespace) -> None:
    """One table at a time, so that one which cannot be made does not cost those before it."""
    render = str if options.format == "text" else getattr(ej.studies.Table, options.format)
    gap = ""
    for name in names:
        made = study.ert(_ERT_TARGETS) if name == "ert" else getattr(study, name)()
        tables = [made]
        if name == "friedman":
            tables = made._tables()[-1:] if options.format == "csv" else made._tables()
        for table in tables:
            if table.rows:
                print(gap + render(table), flush=True)
                gap = "\n"


def _write(study: Any, options: argparse.Namespace) -> None:
    if options.ioh:
        study.to_ioh(options.ioh)
    if options.plot or options.ecdf or options.ranks:
        from esta_jax.plots import curves, evidence, style

        if options.plot:
            style.save(curves.of_study(study), options.plot)
        if options.ecdf:
            style.save(evidence.ecdf(study, ax=style.lone_axes()).figure, options.ecdf)
        if options.ranks:
            axes = evidence.ranks(study, ax=style.lone_axes())
            style.save(evidence.fitted(axes).figure, options.ranks)


def _labelled(word: str) -> tuple[str, Any]:
    if ":" not in word:
        return word.lower(), word
    solver = loading.load(word)
    is_class = isinstance(solver, type) and issubclass(solver, ej.Solver)
    return word.rpartition(":")[2], solver() if is_class else solver
