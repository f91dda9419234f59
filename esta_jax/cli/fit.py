"""`esta-jax fit`: fit the user's curve to a table by least squares."""

import argparse
import collections
import contextlib
import gc
import math
import sys
import warnings
from pathlib import Path
from typing import Any

import esta_jax as ej
from esta_jax.cli import arguments, loading, solving

_ROBUST_LOSSES = ("soft_l1", "huber", "cauchy", "arctan")
_GROUPS_TRIED = 4
# Imports and traces make many objects and little garbage. Python's 700 costs a tenth more time.
_OBJECTS_PER_COLLECTION = 20_000


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "fit",
        help="fit your curve to a table",
        description="Fit curve(x, params) to a table by least squares, from bounds alone. "
        "params is a dict by name. The curve may use JAX or NumPy.",
        epilog="Example: esta-jax fit model.py:curve data.csv --param a=0:1e3 --param rate=0:1",
    )
    add = parser.add_argument
    add("curve", help="file.py:function")
    add("data", type=Path, help="a CSV file or another text table; or BOOK.xlsx[:SHEET]")
    add(
        "--param",
        type=parameter,
        action="append",
        required=True,
        metavar="NAME=LOW:HIGH",
        help="a parameter and its bounds, once for each. NAME=VALUE fixes it",
    )
    add("--x", action="append", metavar="COLUMN", help="the predictor, once for each (default: x)")
    add(
        "--y",
        action="append",
        metavar="COLUMN",
        help="the response, or each replicate (default: y)",
    )
    add("--sigma", action="append", metavar="COLUMN", help="the standard deviation of the response")
    add("--group", metavar="COLUMN", help="fit the rows of each label in this column separately")
    by_name: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME"}
    add("--shared", help="a parameter that all groups have in common, once for each", **by_name)
    add("--log", help="a parameter to search in logarithms, once for each", **by_name)
    add(
        "--loss",
        choices=("linear", "poisson", *_ROBUST_LOSSES),
        default="linear",
        help="poisson if y are counts. The last four resist outliers",
    )
    add("--f-scale", type=float, metavar="SIZE", help="where an outlier begins (default: 1)")
    add(
        "--intervals", type=float, metavar="LEVEL", help="profile intervals at a level such as 0.95"
    )
    arguments.add_table_options(parser)
    add("--no-jit", action="store_true", help="call the curve from Python, even if JAX could")
    arguments.add_search_options(parser, trials=4)
    add("--json", action="store_true", help="print one JSON object instead of the table")
    add("--out", type=arguments.output, metavar="FILE", help="write the parameters as CSV")
    add("--plot", type=arguments.picture, metavar="FILE", help="draw the data and the fit")
    parser.set_defaults(handler=handle)


def parameter(text: str) -> tuple[str, tuple[float, float]]:
    """`a=0:1` as a name and its bounds."""
    name, _, limits = text.rpartition("=")
    with contextlib.suppress(ValueError):
        low, high = map(float, limits.split(":") if ":" in limits else [limits] * 2)
        if name and -math.inf < low <= high < math.inf:
            return name, (low, high)
    raise argparse.ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH with finite LOW <= HIGH.")


def handle(options: argparse.Namespace) -> None:
    """Fit the curve and print its parameters."""
    bounds = dict(options.param)
    _check(options, bounds)
    arguments.spare(options.out, options.data, options.checkpoint, options.curve.rpartition(":")[0])
    if "jax" not in sys.modules:  # Otherwise a program calls, and its settings are its own.
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
    solving.start_jax(float64=True, names=[options.curve])
    from esta_jax.cli import fit_report
    from esta_jax.tables.observations import read_observations

    columns, settings = (options.x, options.y, options.sigma), arguments.table_options(options)
    data = read_observations(options.data, *columns, group=options.group, **settings)
    for note in data.notes:
        print(note, file=sys.stderr)
    with contextlib.redirect_stdout(sys.stderr):  # Standard output is for the result.
        curve = loading.load(options.curve)
        if not callable(curve):
            raise TypeError(f"{options.curve} must be a function curve(x, params).")
        jit = not options.no_jit and _is_traceable(curve, data, bounds)

        def model(x: Any, vector: Any) -> Any:
            return curve(x, dict(zip(bounds, vector, strict=True)))

        result = _fit(model, data, bounds, options, jit)
    fit_report.report(result, data, list(bounds), options)
    if options.plot:
        _draw(model, data, result, options.plot)


def _check(options: argparse.Namespace, bounds: dict[str, Any]) -> None:
    if len(bounds) < len(options.param):
        raise ValueError("Two --param have one name.")
    for option, names in (("--shared", options.shared), ("--log", options.log)):
        for name in names:
            if name not in bounds:
                raise ValueError(f"{option} {name} is no --param. Those are {', '.join(bounds)}.")
    for name in options.log:
        if bounds[name][0] <= 0:
            raise ValueError(f"--log {name} needs a lower bound above 0, not {bounds[name][0]:g}.")
    if options.shared and options.group is None:
        raise ValueError("--shared needs --group, the column of each row's label.")
    if options.checkpoint and options.group is not None:
        raise ValueError("--checkpoint cannot be combined with --group. Leave one of them out.")
    if options.f_scale is not None and options.loss not in _ROBUST_LOSSES:
        raise ValueError(f"--f-scale needs a robust --loss: {', '.join(_ROBUST_LOSSES)}.")


def _is_traceable(curve: Any, data: Any, bounds: dict[str, Any]) -> bool:
    """The curve is written for one group. It may fail on some, so a few are tried."""
    import numpy as np

    example, other = (
        {name: np.float64(low + share * (high - low)) for name, (low, high) in bounds.items()}
        for share in (0.618, 0.271)
    )
    xs = [data.x]
    if data.groups is not None:
        longest = collections.Counter(data.groups).most_common(_GROUPS_TRIED)
        xs = [data.x[..., data.groups == label] for label, _ in longest]
    for x in xs[:-1]:
        with contextlib.suppress(Exception):
            return loading.is_traceable(curve, x, example, others=[(x, other)])
    return loading.is_traceable(curve, xs[-1], example, others=[(xs[-1], other)])


def _fit(
    model: Any, data: Any, bounds: dict[str, Any], options: argparse.Namespace, jit: bool
) -> Any:
    import jax
    import numpy as np

    lower, upper = np.array(list(bounds.values())).T
    if len(data.y) < (free := np.sum(lower < upper)):
        raise ValueError(f"{len(data.y)} rows of data cannot fix {free} parameters.")
    given: dict[str, Any] = arguments.search_options(options) | {"jit": jit, "history": False}
    given |= {"sigma": data.sigma, "absolute_sigma": data.sigma is not None, "loss": options.loss}
    for keyword, names in (("log", options.log), ("shared", options.shared)):
        if names:
            given[keyword] = np.array([name in names for name in bounds])
    if options.f_scale is not None:
        given["f_scale"] = options.f_scale
    if data.groups is not None:
        given |= {"groups": data.groups, "nan_policy": "omit"}
    given["intervals"] = options.intervals
    with warnings.catch_warnings():
        warnings.showwarning = _print_warning
        result = jax.device_get(ej.curve_fit(model, data.x, data.y, lower, upper, **given))
    if not np.isfinite(result.best().fun).any():
        raise ValueError("The curve is NaN or infinite on some row, for all parameters tried.")
    return result


def _print_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """In the command's terms, and without the library's own file and line."""
    text = str(message).replace("f_scale=", "--f-scale ")
    print(f"esta-jax fit: warning: {text}", file=sys.stderr)


def _draw(model: Any, data: Any, result: Any, path: Path) -> None:
    import numpy as np

    from esta_jax.plots import fits, style

    if data.groups is None:
        axes: Any = style.panels(1, 1, (6.4, 4.4))[1][0]
    else:
        axes = fits.group_panels(len(result.groups))
    given = {"sigma": data.sigma, "labels": (data.x_names[0], data.y_name), "groups": data.groups}
    with contextlib.redirect_stdout(sys.stderr), np.errstate(all="ignore"):
        drawn = fits.fit(model, data.x, data.y, result, ax=axes, **given)
    style.save(np.ravel(drawn)[0].figure, path)
