"""The command writes over no file of another kind."""

import os
import shutil
from pathlib import Path

import pytest
import xlsxwriter

import esta_jax as ej
from esta_jax.cli import main
from tests.cli.test_command import RUN

STORED = Path(__file__).parents[1] / "stored"
FIT = ["fit", "model.py:curve", "data.csv", "--param", "a=0:1"]
LOCATE = ["locate", "anchors.csv", "distances.csv"]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with xlsxwriter.Workbook("book.xlsx") as book:
        book.add_worksheet().write_row(0, 0, ["x", "y"])
    shutil.copy("book.xlsx", "book")
    shutil.copy(STORED / "checkpoint_format_2_esta.npz", "checkpoint.npz")
    shutil.copy(STORED / "result_format_1.npz", "result.npz")
    shutil.copy(next(STORED.glob("study_format_1/cells/*")), "cell.npz")
    Path("data.csv").write_text("x,y\n1,2\n")
    Path("other.py").write_text("a = 1\n")
    os.link("data.csv", "twin.csv")
    for link, target in {
        "book.csv": "book.xlsx",
        "book.png": "book",
        "data.svg": "data.csv",
    }.items():
        Path(link).symlink_to(target)
    return lambda: {path.name: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("command", "option", "name"),
    [
        *[(one, "--out", "book.xlsx") for one in (RUN, FIT, LOCATE)],
        *[(RUN, "--out", name) for name in ("book", "checkpoint.npz", "cell.npz", "data.csv")],
        *[(FIT, "--out", name) for name in ("book", "book.csv", "checkpoint.npz", "result.npz")],
        *[(FIT, "--out", name) for name in ("new.XLSX", "other.py", "twin.csv")],
        *[(RUN, "--plot", name) for name in ("book.png", "data.svg")],
    ],
)
def test_another_kind_of_file_is_refused_and_kept(command, option, name, files, capsys):
    before = files()
    with pytest.raises(SystemExit) as ending:
        main([*command, option, name])
    assert ending.value.code == 2 and "would destroy" in capsys.readouterr().err
    assert files() == before


@pytest.mark.thorough
def test_an_earlier_result_or_picture_is_replaced(files):
    shutil.copy("result.npz", "any.name")
    for seed in ("1", "2"):
        assert main([*RUN, "--seed", seed, "--out", "any.name", "--plot", "curve.png"]) == 0
    assert ej.Result.load("any.name").x.shape == (3, 2)
