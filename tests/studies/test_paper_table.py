"""The table and the figure of a paper, on worked examples."""

import csv
import shutil
import string
import subprocess

import numpy as np
import pytest
from matplotlib import pyplot

import esta_jax as ej
from esta_jax.studies import Study
from tests.studies.test_evidence import cell

LOW, HIGH = np.arange(1.0, 6)[:, None], np.arange(11.0, 16)[:, None]
WORKED = Study(
    [
        cell("a", "p", 100 + HIGH, f_min=100),
        cell("b", "p", 100 + LOW, f_min=100),
        cell("a", "q", -HIGH),
        cell("b", "q", -LOW),
        cell("a", "r", LOW),
        cell("b", "r", LOW[::-1]),
        cell("b", "s", [[7]]),
    ]
)
LABELS = [
    *("[3pt] a", "* a", string.punctuation, r"\input{x}\\ \end{tabular}", "a\nb\n\nc\x00\x7f", " "),
    *("", "αβγ-Ω µ ≤", "Müller ïíçåßł ąðþ«", "粒子群 Рой 🙂 e\u0301\u0301", "!`?`--", "^^M"),
    "x" * 300,
]  # fmt: skip


def test_entries_marks_and_totals():
    """1 to 5 have the deviation √2.5, and five values all below five others have p = 2/252."""
    assert [" ".join(line.split()) for line in str(WORKED.table()).splitlines()] == [
        "problem dim a b",
        "p 2 1.30e+01 ± 1.58e+00 3.00e+00 ± 1.58e+00 * (+)",
        "q 2 -1.30e+01 ± 1.58e+00 * -3.00e+00 ± 1.58e+00 (-)",
        "r 2 3.00e+00 ± 1.58e+00 * 3.00e+00 ± 1.58e+00 * (=)",
        "s 2 7.00e+00 *",
        "wins/ties/losses reference 1/1/1",
    ]
    assert WORKED.table("b", level=0.005).rows[-1][2:] == ("0/3/0", "reference")


def test_each_format_has_its_bold():
    table = WORKED.table()
    assert (
        r"\textbf{$-$1.30e+01 $\pm$ 1.58e+00} & $-$3.00e+00 $\pm$ 1.58e+00 ($-$)" in table.latex()
    )
    assert "| **3.00e+00 ± 1.58e+00** (+) |" in table.markdown()
    assert "<td><b>3.00e+00 ± 1.58e+00</b> (+)</td>" in table._repr_html_()
    assert list(csv.reader(table.csv().splitlines()))[1][3] == f"3.0 ± {2.5**0.5} (+)"


def test_close_means_get_more_digits_and_nan_is_never_best():
    means = {"a": np.nan, "b": 229.31, "c": 229.28, "d": np.inf}
    row = Study([cell(name, "p", [[mean]]) for name, mean in means.items()]).table("b").rows[0]
    assert list(map(str, row[2:])) == ["nan (=)", "2.2931e+02", "2.2928e+02 * (=)", "inf (=)"]


def test_errors_below_tol_tie():
    study = Study([cell("a", "p", 3 + 1e-12 * HIGH, 3), cell("b", "p", 3 + 1e-12 * LOW, 3)])
    assert study.table().rows[-1][-1] == "1/0/0"
    assert str(study.table(tol=1e-8).rows[0][-1]) == "0.00e+00 ± 0.00e+00 * (=)"


def labelled():
    values = [LOW, -HIGH, LOW * np.nan, LOW * np.inf, LOW * -np.inf, LOW[:1], LOW * 1e-300]
    return Study(
        [
            cell(solver, problem, values[(i + j) % len(values)], f_min=0)
            for i, problem in enumerate(LABELS)
            for j, solver in enumerate(LABELS)
        ]
    )


def test_labels_stay_text():
    table = labelled().table()
    assert {len(row) for row in csv.reader(table.csv().splitlines())} == {len(LABELS) + 2}
    assert len(table.markdown().splitlines()) == len(LABELS) + 3
    assert r"$\alpha$$\beta$$\gamma$-$\Omega$" in table.latex() and r"M\"{u}ller" in table.latex()


@pytest.mark.parametrize("engine", ["pdflatex", "lualatex"])
def test_the_latex_compiles_whatever_the_labels_hold(engine, tmp_path):
    if shutil.which(engine) is None:
        pytest.skip(f"{engine} is not installed")
    study = labelled()
    tables = [study.table(), study.ranksum(), Study(study.cells[:40]).summary(), Study([]).table()]
    body = "\n\n".join(table.latex() for table in tables)
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    command = [engine, "-halt-on-error", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-1000:]


def test_convergence_has_a_panel_for_each_problem():
    grid = ej.plots.convergence(WORKED)
    pyplot.close(grid[0].figure)
    assert [axes.get_title() for axes in grid.flat] == [f"{name}, n = 2" for name in "pqrs"]
    assert [line.get_ydata()[-1] for line in grid[0].lines] == [13, 3]
    with pytest.raises(TypeError, match="own minima"):
        ej.plots.convergence(WORKED, f_min=0)
