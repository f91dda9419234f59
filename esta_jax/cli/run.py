"""`esta-jax run`: solve one problem."""

import argparse
import contextlib
import dataclasses
import sys
from typing import Any

import esta_jax as ej
from esta_jax.cli import arguments, loading, solving

_DEFAULT_DIM = 30

_UNPRINTED = ("history", "_axes", "_groups")


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "run",
        help="solve a built-in problem or your own function",
        description="Solve a built-in problem, or minimize a function in your file.",
        epilog="Example: esta-jax run model.py:loss --lower 0,0 --upper 1e3,1",
    )
    add = parser.add_argument
    add("problem", help="from `esta-jax list`, such as rosenbrock or F2; or file.py:function")
    add("--dim", type=int, metavar="N", help=f"coordinates (built in: {_DEFAULT_DIM})")
    add("--lower", type=numbers, metavar="A,B", help="your function's bounds, or one for all")
    add("--upper", type=numbers, metavar="A,B", help="likewise")
    add("--x0", type=numbers, metavar="A,B", help="the start (default: a random point)")
    add("--integrality", type=numbers, metavar="1,0", help="1 for each integer coordinate")
    add("--no-jit", action="store_true", help="call your function from Python, even if JAX could")
    arguments.add_search_options(parser, trials=None)
    arguments.add_device_options(parser)
    add("--target", type=float, metavar="F", help="stop a trial once its value is at most F")
    add("--float32", action="store_true", help="work in float32 instead of float64")
    add("--json", action="store_true", help="print one JSON object instead of the summary")
    add(
        "--out", type=arguments.result_file, metavar="FILE", help="save the result, for Result.load"
    )
    add("--plot", type=arguments.picture, metavar="FILE", help="draw the convergence")
    parser.set_defaults(handler=handle)


def numbers(text: str) -> list[float]:
    """`1,2e3` as a list."""
    return [float(word) for word in text.split(",")]


def handle(options: argparse.Namespace) -> None:
    """Solve the problem and print the result, or the best so far after Ctrl-C or an error."""
    arguments.spare(options.out, options.checkpoint, options.problem.rpartition(":")[0])
    devices = solving.start_jax(not options.float32, options, [options.problem])
    try:
        with contextlib.redirect_stdout(sys.stderr):  # Standard output is for the result.
            problem, given = _read_problem(options)
            result = ej.minimize(
                problem.fun,
                **given,
                **arguments.search_options(options),
                target=options.target,
                history=bool(options.plot or options.out or options.checkpoint),
                devices=devices,
            )
    except (ej.Interrupted, Exception) as stop:
        if isinstance(kept := getattr(stop, "result", None), ej.Result) and kept.best().nfev:
            _report(kept, problem, options)
        raise
    _report(result, problem, options)


def _read_problem(options: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """The problem, and the keywords of `minimize` that describe it."""
    import numpy as np

    from esta_jax.inputs.space import read_space, with_integrality
    from esta_jax.studies.traceability import sample_calls

    is_own = ":" in options.problem or options.problem.endswith(".py")
    dim = _DEFAULT_DIM if options.dim is None else options.dim
    found = loading.load(options.problem) if is_own else ej.problems.get(options.problem, dim)
    names = ("lower", "upper", "x0", "integrality")
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    if isinstance(found, ej.problems.Problem):
        given, size = {"lower": found.lower, "upper": found.upper} | given, np.size(found.lower)
    elif not callable(found):
        raise TypeError(f"{options.problem} must be a function of x, but it is {found!r}.")
    elif "x0" not in given and not given.keys() >= {"lower", "upper"}:
        raise ValueError(f"{options.problem} needs --lower and --upper, or a start --x0.")
    else:
        size = max(map(len, given.values())) if options.dim is None else max(dim, 0)
        found = argparse.Namespace(name=options.problem, fun=found, f_min=None)
    for name, values in given.items():
        if isinstance(values, list):
            if len(values) not in (1, size):
                raise ValueError(
                    f"--{name} has {len(values)} numbers. Give {size}, or one for all."
                )
            given[name] = np.broadcast_to(values, size)
    jit = not options.no_jit and getattr(found, "jit", True)
    if jit and is_own and size:
        layout, space = read_space(given.get("lower"), given.get("upper"), given.get("x0"))
        space = with_integrality(layout, space, given.get("integrality"))
        example, *others = sample_calls(layout, space)
        jit = loading.is_traceable(found.fun, *example, others=others)
    return found, given | {"jit": jit}


def _report(result: Any, problem: Any, options: argparse.Namespace) -> None:
    if not solving.is_leader():
        return
    dim, solver = result.best().x.size, options.solver.lower()
    if options.json:
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        about = {"problem": problem.name, "dim": dim, "solver": solver, "seed": options.seed}
        shown = {name: v for name, v in fields.items() if v is not None and name not in _UNPRINTED}
        solving.print_json(about | shown)
    else:
        print(f"{problem.name}, n = {dim}, {solver}, {result.fun.dtype}\n{result}")
    if options.out:
        result.save(options.out)
    if options.plot:
        from esta_jax.plots import style

        axes = ej.plots.convergence({solver: result}, f_min=problem.f_min, ax=style.lone_axes())
        axes.set_title(f"{problem.name}, n = {dim}", parse_math=False)
        style.save(axes.figure, options.plot)
