"""Studies: their figures, their folder, and what survives a failure."""

import dataclasses
import io
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import esta_jax as ej
from esta_jax.cli import main
from esta_jax.studies import compare, load, runner, statistics
from tests.studies.own_study import Blind, Faulty, bowl, height, lucky

HERE = Path(__file__).parent
STORED = HERE.parent / "stored"
OWN = HERE / "own_study.py"
CALL = {
    "solvers": {"Blind": Blind(), "lucky": lucky},
    "problems": bowl,
    "trials": 6,
    "max_evals": 50,
}
COMMAND = ["compare", f"{OWN}:Blind", f"{OWN}:lucky", "--problems", f"{OWN}:bowl"]
COMMAND += ["--trials", "6", "--max-evals", "50"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return compare(**CALL, out=folder, progress=False), folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[1], tmp_path / "copy")


def contents(folder):
    return {path.name: path.read_bytes() for path in (folder / "cells").iterdir()}


@pytest.mark.quick
def test_a_cell_is_one_call_of_minimize(finished):
    direct = ej.minimize(bowl.fun, bowl.lower, bowl.upper, solver=lucky, trials=6, max_evals=50)
    for study in (finished[0], load(finished[1]), compare(**CALL, progress=False)):
        cell = study["lucky", "bowl", 3]
        result = cell.result()
        np.testing.assert_array_equal(cell.fun, direct.fun)
        np.testing.assert_array_equal(result.x, np.column_stack([direct.x["a"], direct.x["b"]]))
        np.testing.assert_array_equal(result.history.fun, direct.history.fun)
        assert cell.settings["solver lucky"] == {"class": "Blind", "shrink": 1e-3}
        assert cell.environment["esta_jax"] == ej.__version__


def test_the_tables_hold_the_statistics(finished):
    study = finished[0]
    cell, table = study.cells[1], study.summary()
    row = dict(zip(table.columns, table.rows[1], strict=True))
    expected = np.mean(cell.fun), np.std(cell.fun, ddof=1), np.median(cell.fun)
    assert (row["mean"], row["sd"], row["median"]) == expected
    assert (row["grad_norm"], row["evals"]) == (np.mean(cell.grad_norm), 50)
    assert row["ranksum"] == "better"
    assert study.ranksum().rows == [("lucky", "Blind", 3, 1, 0, 0)]
    assert study.ranksum("lucky").rows == [("Blind", "lucky", 3, 0, 0, 1)]
    assert study.ranksum(level=1e-4).rows == [("lucky", "Blind", 3, 0, 1, 0)]


@pytest.mark.parametrize(
    ("values", "reference", "verdict"),
    [
        ([0] * 30, [0] * 30, "same"),
        ([0] * 30, [0] * 23 + [1] * 7, "better"),  # Only with the correction for ties.
        ([0] * 29 + [1e9], [1] * 30, "better"),
        ([np.nan, np.inf] * 5, range(10), "worse"),
        ([1], [2], "same"),
        ([0] * 3, [1] * 3, "same"),
        ([0] * 4, [1] * 4, "better"),
        ([0] * 10, [0] * 6 + [1] * 4, "same"),  # The normal approximation gives p = 0.034.
        ([0] * 30, [0] * 25 + [1] * 5, "better"),  # Large samples keep the approximation.
    ],
)
def test_the_rank_sum_verdict(values, reference, verdict):
    assert statistics.verdict(np.array(values, float), np.array(reference, float)) == verdict


@pytest.mark.parametrize(
    ("values", "reference"),
    [([0, 0, 0], [1, 1, 1]), ([0, 1, 1, 2, 5], [1, 2, 2, 7, 7]), ([3, 3, 9], [0, 1, 1, 3, 3, 4])],
)
def test_small_samples_with_ties_get_the_p_of_all_permutations(values, reference):
    listed = scipy.stats.mannwhitneyu(values, reference, method=scipy.stats.PermutationMethod())
    _, p = statistics.rank_sum(np.array(values), np.array(reference))
    assert p == pytest.approx(listed.pvalue)


def test_every_round_of_a_long_study_is_run(monkeypatch):
    cleared = []
    monkeypatch.setattr(runner, "_ROUND", 1)
    monkeypatch.setattr(runner.jax, "clear_caches", lambda: cleared.append(True))
    study = compare(**CALL | {"solvers": {"a": lucky, "b": Faulty(), "c": lucky}}, progress=False)
    assert (study.solvers, len(study.failures), len(cleared)) == (["a", "c"], 1, 1)


@pytest.mark.thorough
def test_labels_of_their_own_compile_nothing(finished, compilations):
    solvers = {f"shrink {k}": Blind(jnp.asarray(1 / k)) for k in range(1, 46)}
    problems = [bowl, dataclasses.replace(bowl, name="dish")]
    compare(**CALL | {"solvers": solvers["shrink 1"]}, progress=False)
    compilations.clear()
    study = compare(**CALL | {"solvers": solvers, "problems": problems}, progress=False)
    assert len(study.cells) == 90 and not compilations


def test_a_study_keeps_to_the_default_device():
    seen, other = set(), jax.devices()[1]

    def noting(x):
        seen.add(jax.config.jax_default_device)
        return x @ x

    with jax.default_device(other):
        problem = ej.problems.Problem("noting", noting, [0, 0], 1)
        assert not compare(**CALL | {"problems": problem}, progress=False).failures
    assert seen == {other}


def test_the_partial_files_of_a_killed_run_are_removed(folder):
    before = contents(folder)
    (folder / "cells" / f".other-bowl-3.npz.{'0' * 32}.part").write_bytes(b"cut")
    compare(**CALL, out=folder, progress=False)
    assert contents(folder) == before


def test_a_folder_that_denies_writing_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def deny(path, *_, **__):
        tries.append(path)
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(os, "open", deny)
    (tmp_path / "cells").mkdir()
    with pytest.raises(ValueError, match=r"Cannot write to .*Permission denied"):
        compare(**CALL, out=tmp_path, progress=False)
    assert len(tries) == 1


def test_only_missing_cells_are_run(folder, capsys):
    whole = load(folder)
    next(folder.glob("cells/lucky*")).unlink()
    kept = contents(folder)
    resumed = compare(**CALL, out=folder)
    assert kept.items() < contents(folder).items()
    np.testing.assert_array_equal(resumed.cells[1].fun, whole.cells[1].fun)
    printed = capsys.readouterr()
    assert "1 of 2 cells are stored" in printed.err
    assert not printed.out


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"trials": 7}, "trials is 6"),
        ({"seed": 1, "problems": "F1"}, "seed is 0"),
        ({"max_evals": 60, "solvers": "sta"}, "max_evals is 50"),
        ({"target": 0.5}, "target is None"),
        ({"solvers": {"lucky": Blind(0.5)}}, "solver lucky is"),
        ({"problems": dataclasses.replace(bowl, upper=3)}, "problem bowl"),
        ({"problems": dataclasses.replace(bowl, fun=lambda x: height(x) + 1e-6)}, "problem bowl"),
    ],
)
def test_other_settings_are_refused(folder, change, named):
    before = contents(folder)
    with pytest.raises(ValueError, match=f"other settings. There, {named}"):
        compare(**CALL | change, out=folder)
    assert contents(folder) == before


def test_another_precision_is_refused(folder, float32):
    with pytest.raises(ValueError, match="precision is float64"):
        compare(**CALL, out=folder)


def test_failed_cells_are_reported_and_the_rest_go_on(tmp_path, capsys):
    typo = ej.problems.Problem("typo", lambda x: x.missing, 0, 1)
    change = {"solvers": [Faulty(), lucky], "problems": [typo, bowl]}
    study = compare(**CALL | change, out=tmp_path)
    assert [cell.key for cell in study.cells] == [("Blind(shrink=0.001)", "bowl", 3)]
    assert study.failures["Faulty", "bowl", 3] == "ZeroDivisionError: a fault of its own"
    assert "AttributeError" in study.failures["Faulty", "typo", 1]
    assert "a fault of its own" in str(study)
    assert " left: " in capsys.readouterr().err
    assert len(contents(tmp_path)) == 1


def test_a_full_disk_leaves_no_half_written_cell(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        compare(**CALL, out=tmp_path, progress=False)
    assert not contents(tmp_path)


@pytest.mark.thorough
def test_a_killed_command_goes_on(tmp_path, finished, capsys):
    command = [*COMMAND, "--out", str(tmp_path)]
    # It dies with the second cell written, but not yet renamed.
    script = (
        "import os, sys, esta_jax.cli, pathlib; calls, rename = iter([0, 9]), pathlib.Path.replace;"
        "pathlib.Path.replace = lambda *paths: os.kill(os.getpid(), next(calls)) or rename(*paths);"
        "esta_jax.cli.main(sys.argv[1:])"
    )
    killed = subprocess.run([sys.executable, "-c", script, *command], cwd=HERE.parents[1])
    assert killed.returncode == -signal.SIGKILL
    assert load(tmp_path).solvers == ["Blind"]
    assert main([*command, "--format", "csv"]) == 0
    assert not list(tmp_path.rglob("*.part"))
    rows = [line.split(",") for line in capsys.readouterr().out.splitlines()]
    unbroken = [np.mean(cell.fun) for cell in finished[0].cells]
    assert [float(row[3]) for row in rows[1:]] == pytest.approx(unbroken)


def test_the_command_exits_with_1_after_a_failed_cell(capsys):
    assert main(["compare", f"{OWN}:Faulty", "--problems", "F1-F2", "--dim", "2,3"]) == 1
    assert "4 of the cells failed" in capsys.readouterr().err


@pytest.mark.quick
def test_format_1_still_opens():
    (cell,) = load(STORED / "study_format_1").cells
    result = cell.result()
    assert (cell.key, cell.settings["trials"]) == (("sta", "sphere", 2), 2)
    np.testing.assert_allclose(np.sum((result.x - [1, 2]) ** 2, axis=1), cell.fun)
    np.testing.assert_array_equal(result.history.fun[:, -1], cell.fun)
    assert cell.evals.tolist() == [200, 200]


def rewritten(content, **entries):
    file = io.BytesIO()
    np.savez(file, **{**np.load(io.BytesIO(content)), **entries})
    return file.getvalue()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content[:-40], "is damaged"),
        (lambda content: b"", "is damaged"),
        (lambda content: content[:200] + b"damage" + content[206:], "is damaged"),
        (lambda content: rewritten(content, fun=np.array([{}])), "is damaged"),
        (lambda content: rewritten(content, about=json.dumps({"format": 2})), "has format 2"),
    ],
)
def test_an_unreadable_cell_is_refused_by_name_and_left_alone(folder, spoil, message):
    path = next(folder.glob("cells/lucky*"))
    path.write_bytes(spoil(path.read_bytes()))
    before = contents(folder)
    with pytest.raises(ValueError, match=f"{path.name} {message}"):
        compare(**CALL, out=folder)
    assert contents(folder) == before


def test_cells_copied_in_from_other_settings_are_refused(folder):
    shutil.copytree(STORED / "study_format_1", folder, dirs_exist_ok=True)
    with pytest.raises(ValueError, match="other settings"):
        load(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solvers": []}, "solvers is empty"),
        ({"solvers": ["sta", "STA"]}, "Two solvers are called 'sta'"),
        ({"solvers": "esat"}, "Unknown solver"),
        ({"problems": "F3-F1"}, "Write F1-F3"),
        ({"problems": "F1-F16"}, "Unknown problem 'F16'"),
        ({"problems": height}, "A problem is a built-in name"),
        ({"problems": [bowl, dataclasses.replace(bowl)]}, "Two problems"),
        ({"problems": dataclasses.replace(bowl, upper=-2)}, "lower is above upper"),
        ({"dims": 0}, "dim must be"),
        ({"trials": 0}, "trials must be"),
        ({"trials": 10**9}, "limit of 1,000,000"),
        ({"dims": 10**9}, "limit of 1,000,000"),
        ({"dims": range(1, 10**5)}, "sum of dims"),
        (
            {
                "dims": range(1, 1001),
                "problems": "F1",
                "solvers": dict.fromkeys(map(str, range(101)), "sta"),
            },
            "number of cells",
        ),
        ({"max_evals": lambda n: -n}, "max_evals must be"),
        ({"out": OWN}, "Cannot write to"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare(**CALL | change)
