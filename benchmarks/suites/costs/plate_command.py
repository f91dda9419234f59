"""From the CSV of a plate to a table and a picture: `esta-jax fit`, and a script with lmfit.

    python -m benchmarks plate_command [--compounds 4] [--repeats 3] [--seed 0]

The figures are the CPU seconds of whole processes. A first run of each is not counted. It fills
the caches of programs and of Python's bytecode.
"""

import argparse
import csv
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness.bars import holds
from benchmarks.harness.processes import THIS_CHECKOUT
from benchmarks.harness.tables import Table
from benchmarks.problems.everyday import PLATE_BOX, plate

_MODEL = """
def curve(dose, p):
    return p["floor"] + (p["top"] - p["floor"]) / (1 + (dose / p["ic50"]) ** p["slope"])
"""
_SCRIPT = f"""
import csv
import lmfit
import numpy as np
from matplotlib.figure import Figure
from model import curve

lower, upper = {PLATE_BOX}
wells = {{}}
for row in csv.DictReader(open("plate.csv")):
    wells.setdefault(row["compound"], []).append((float(row["dose"]), float(row["response"])))
side = int(np.ceil(len(wells) ** 0.5))
figure = Figure((3.2 * side, 2.5 * side + 0.8), layout="constrained")
model = lmfit.Model(
    lambda dose, floor, top, ic50, slope: curve(dose, locals()), independent_vars=["dose"]
)
with open("lmfit.csv", "w") as file:
    print("group", *(f"{{n}},{{n}}_error" for n in lower), "rss,r_squared", sep=",", file=file)
    for place, (label, rows) in enumerate(wells.items(), start=1):
        dose, y = np.array(rows).T
        start = dict(floor=min(y.min(), 45), top=y.max(), ic50=np.median(dose), slope=1)
        settings = {{n: dict(value=start[n], min=lower[n], max=upper[n]) for n in lower}}
        fit = model.fit(y, model.make_params(**settings), dose=dose)
        estimates = [v for n in lower for v in (fit.params[n].value, fit.params[n].stderr)]
        print(label, *estimates, fit.chisqr, fit.rsquared, sep=",", file=file)
        axes, least = figure.add_subplot(side, side, place), dose[dose > 0].min()
        grid = np.append(0, np.geomspace(least / 10, dose.max(), 400))
        line, band = fit.eval(dose=grid), fit.eval_uncertainty(sigma=0.95, dose=grid)
        axes.set_xscale("symlog", linthresh=least)
        axes.plot(dose, y, "o", grid, line)
        axes.fill_between(grid, line - band, line + band, alpha=0.25)
        axes.set_title(label)
figure.savefig("lmfit.png", dpi=120)
"""
_OURS = [
    *("-m", "esta_jax", "fit", "model.py:curve", "plate.csv", "--group", "compound"),
    *(f"--param={name}={low}:{PLATE_BOX[1][name]}" for name, low in PLATE_BOX[0].items()),
    *("--out", "esta-jax.csv", "--plot", "esta-jax.png"),
]
_COMMANDS = {"esta-jax": _OURS, "lmfit": ["script.py"]}
_MOST_RATIO, _TOLERANCE = 5, 1e-3


def cpu_seconds(arguments: list[str], folder: Path) -> float:
    def so_far() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    # Idle threads of BLAS would be charged to the peer alone, since the command turns them off.
    settings = {"ESTA_JAX_CACHE": str(folder / "cache"), "OPENBLAS_NUM_THREADS": "1"}
    settings = {**os.environ, **settings, "PYTHONPATH": str(THIS_CHECKOUT)}
    settings["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")
    for name in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
        settings.pop(name, None)
    before = so_far()
    subprocess.check_output([sys.executable, *arguments], cwd=folder, env=settings)
    return so_far() - before


def misfits(path: Path) -> list[float]:
    return [float(row["rss"]) for row in csv.DictReader(path.read_text().splitlines())]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--compounds", type=int, default=4)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)


def run(options: argparse.Namespace) -> bool:
    with tempfile.TemporaryDirectory() as name:
        folder, wells = Path(name), zip(*plate(options.compounds, options.seed), strict=True)
        rows = "".join(f"{label},{dose:.6g},{y:.2f}\n" for dose, y, label in wells)
        (folder / "plate.csv").write_text(f"compound,dose,response\n{rows}")
        (folder / "model.py").write_text(_MODEL)
        (folder / "script.py").write_text(_SCRIPT)
        rounds = [
            [cpu_seconds(arguments, folder) for arguments in _COMMANDS.values()]
            for _ in range(1 + options.repeats)
        ]
        found = [misfits(folder / f"{program}.csv") for program in _COMMANDS]

    table = Table({"program": "<9", "right": "", "CPU s": ".2f"})
    lowest, later, right = list(map(min, *found)), [], []
    for program, own, *times in zip(_COMMANDS, found, *rounds[1:], strict=True):
        later.append(statistics.median(times))
        right.append(sum(a <= (1 + _TOLERANCE) * b for a, b in zip(own, lowest, strict=True)))
        table.row(program, right[-1], later[-1])
    ratio = later[0] / later[1]
    claim = f"the command takes {ratio:.2f} times as long, with {right[0]} of {len(lowest)} right"
    return holds(claim, ratio <= _MOST_RATIO and right[0] == len(lowest))
