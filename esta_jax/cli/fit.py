"""`esta-jax fit`: fit the user's curve to a table by least squares."""

import argparse
import contextlib
import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import esta_jax as ej
from esta_jax.cli import arguments, loading, solving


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
    add("--loss", choices=("linear", "poisson"), default="linear", help="poisson if y are counts")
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
    if len(bounds) < len(options.param):
        raise ValueError("Two --param have one name.")
    arguments.spare(options.out, options.data, options.checkpoint, options.curve.rpartition(":")[0])
    solving.start_jax(float64=True, names=[options.curve])
    import numpy as np

    from esta_jax.tables.observations import read_observations

    data = read_observations(
        options.data, options.x, options.y, options.sigma, **arguments.table_options(options)
    )
    for note in data.notes:
        print(note, file=sys.stderr)
    with contextlib.redirect_stdout(sys.stderr):  # Standard output is for the result.
        curve = loading.load(options.curve)
        if not callable(curve):
            raise TypeError(f"{options.curve} must be a function curve(x, params).")
        example, other = (
            {name: np.float64(low + share * (high - low)) for name, (low, high) in bounds.items()}
            for share in (0.618, 0.271)
        )
        jit = not options.no_jit and loading.is_traceable(
            curve, data.x, example, others=[(data.x, other)]
        )

        def model(x: Any, vector: Any) -> Any:
            return curve(x, dict(zip(bounds, vector, strict=True)))

        result = _fit(model, data, bounds, options, jit)
    _report(result, data, bounds, options)
    if options.plot:
        from esta_jax import plots

        axes, labels = plots.style.panels(1, 1, (6.4, 4.4))[1][0], (data.x_names[0], data.y_name)
        with contextlib.redirect_stdout(sys.stderr), np.errstate(all="ignore"):
            plots.fit(model, data.x, data.y, result, sigma=data.sigma, labels=labels, ax=axes)
        plots.style.save(axes.figure, options.plot)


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
    result = ej.curve_fit(model, data.x, data.y, lower, upper, intervals=options.intervals, **given)
    result = jax.device_get(result)
    if not np.isfinite(result.best().fun):
        raise ValueError("The curve is NaN or infinite on some row, for all parameters tried.")
    return result


def _by_name(fit: Any, names: Iterable[str]) -> Any:
    x, stderr = (dict(zip(names, values.T, strict=True)) for values in (fit.x, fit.stderr))
    return fit.replace(x=x, stderr=stderr)


def _report(result: Any, data: Any, bounds: dict[str, Any], options: argparse.Namespace) -> None:
    from esta_jax.files import write_atomically
    from esta_jax.results import fits, summary
    from esta_jax.studies.table import Table, printable

    best = result.best()
    columns = {"parameter": list(bounds), "value": best.x.tolist()}
    columns["standard_error"], shown = (
        best.stderr.tolist(),
        [row[1:] for row in fits.table(best, None)],
    )
    if best.interval is not None:
        columns |= {"lower": best.interval.lower.tolist(), "upper": best.interval.upper.tolist()}
    columns["note"], is_poisson = fits.notes(best), options.loss == "poisson"
    rivals = fits.rivals(_by_name(result, bounds), _by_name(best, bounds))
    if options.json:
        keys = {"value": "parameters", "standard_error": "standard_errors", "note": "notes"}
        report: dict[str, Any] = {
            keys.get(name, name): dict(zip(bounds, column, strict=True))
            for name, column in list(columns.items())[1:]
        }
        report |= {"deviance" if is_poisson else "rss": best.fun, "degrees_of_freedom": best.dof}
        report["other_fits"] = rivals
        report |= {"rows": len(data.y), "status": best.status, "success": best.success}
        solving.print_json(
            report | {"is_local_minimum": best.is_local_minimum, "unseen": best.unseen}
        )
    else:
        header = ("parameter", "value", "standard_error", *shown[0][2:-1], "note")
        print(printable(f"{data.y_name} against {', '.join(data.x_names)}, {len(data.y)} rows"))
        print(Table(header, [(name, *row) for name, row in zip(bounds, shown[1:], strict=True)]))
        measure = "Deviance" if is_poisson else "Residual sum of squares"
        print(f"{measure} {best.fun:.10g}, with {best.dof} degrees of freedom.")
        for line in summary.evidence(best, "This fit"):
            print(line)
        # Trials that agree on the value alone have not found one minimum.
        agreement = solving.agreement(result)
        print(agreement.replace("this minimum", "this value") if rivals else agreement)
        for line in rivals:
            print(printable(line))
    if options.out:
        table = Table(tuple(columns), list(zip(*columns.values(), strict=True)))
        write_atomically(options.out, f"{table.csv()}\n".encode())
