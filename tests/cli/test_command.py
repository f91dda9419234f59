"""The `esta-jax` command."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.cli import main

# One shape for most tests, so that they share a compiled program.
RUN = ["run", "F1", "--dim", "2", "--trials", "3", "--solver", "esta"]


@pytest.fixture
def report(capsys):
    def run(*arguments):
        assert main([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


def launch(*arguments, **streams):
    return subprocess.run(
        [sys.executable, *arguments], cwd=Path(ej.__file__).parents[1], text=True, **streams
    )


@pytest.mark.quick
def test_run_prints_a_summary(capsys):
    assert main([*RUN, "--solver", "ESTA"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[:2] == ["sphere, n = 2, esta, float64", "3 trials: 3 CONVERGED"]


def test_json_holds_what_minimize_returns_in_float64(report, float32):
    printed = report(*RUN, "--seed", "5")
    problem = ej.problems.get("sphere", 2)
    box = problem.lower, problem.upper
    result = ej.minimize(problem.fun, *box, solver="esta", key=5, trials=3, history=False)
    assert result.fun.dtype == np.float64
    for name in ("x", "fun", "grad_norm", "status", "success", "nit", "nfev", "ngev"):
        assert printed[name] == getattr(result, name).tolist()
    assert (printed["problem"], printed["dim"], printed["seed"]) == ("sphere", 2, 5)


def test_the_budget_and_the_target_reach_the_solver(report):
    capped = report(*RUN, "--max-evals", "1e2", "--target", "-1e3")
    assert (capped["nfev"], capped["status"]) == ([100] * 3, [ej.Status.MAX_EVALS] * 3)
    assert report(*RUN, "--target", "0.01")["status"] == [ej.Status.TARGET_REACHED] * 3


def test_one_float32_trial_that_overflows_prints_null(report):
    printed = report(
        "run", "F12", "--dim", "200", "--float32", "--max-evals", "3", "--solver", "esta"
    )
    assert (printed["fun"], printed["grad_norm"], printed["success"]) == (None, None, False)
    assert printed["x"] == np.float32(printed["x"]).tolist()


def test_list_names_the_solvers_and_problems(capsys):
    assert main(["list"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["exsta"] in rows
    assert ["rosenbrock", "F2"] in rows
    assert sum(row[1:] == ["default"] for row in rows) == 1


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ("", "run"),
        ("solve", "solve"),
        ("run", "problem"),
        ("run rosenbrok", "'rosenbrock'"),
        ("run F1 --solver newton", "exsta"),
        ("run F1 --dim 0", "dim"),
        ("run F1 --dim many", "--dim"),
        ("run F1 --trials -2", "trials"),
        ("run F1 --max-evals 0", "max_evals"),
        ("run F1 --max-evals lots", "--max-evals"),
        ("run F1 --max-evals 1e12 --float32", "limit"),
        ("run F1 --target nan", "target"),
        ("run F1 --seed 99999999999999999999999", "seed"),
        ("run F1 --colour", "--colour"),
        ("run F1 --trials 1000000000", "limit"),
        ("run sphere --dim 1000000000", "limit"),
        ("run lennard_jones --dim 300000", "limit"),
        ("run localization --dim 1000000", "limit"),
        ("run bbob_f10 --dim 2000", "limit"),
        ("compare esta --problems cec2022", "dimensions 2, 10, 20"),
        ("run bbob_f10_i99999999999 --dim 2", "limit"),
        ("compare esta --problems bbob --instances 1-9999999", "limit"),
        ("compare esta --trials 1000000000", "limit"),
        ("reproduce all --dim 1000000000", "limit"),
        ("reproduce snl --trials 1000000000", "limit"),
    ],
)
def test_a_usage_error_is_one_line_and_status_2(arguments, word, capsys):
    with pytest.raises(SystemExit) as ending:
        main(arguments.split())
    printed = capsys.readouterr()
    assert (ending.value.code, printed.out, printed.err.count("\n")) == (2, "", 1)
    assert word in printed.err


@pytest.mark.parametrize("arguments", ["--help", "run --help", "--version"])
def test_help_answers_without_jax(arguments):
    done = launch("-X", "importtime", "-m", "esta_jax", *arguments.split(), capture_output=True)
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "esta-jax" in done.stdout
    assert "esta_jax.cli" in imported
    assert "jax" not in imported


@pytest.mark.thorough
def test_a_closed_pipe_is_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    done = launch("-m", "esta_jax", "list", stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, "")


@pytest.mark.thorough
def test_a_tpu_gets_float32_and_is_told_so(monkeypatch, capsys):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert main([*RUN, "--max-evals", "9"]) == 0
    printed = capsys.readouterr()
    assert "esta, float32" in printed.out and "TPU has no float64" in printed.err
    with pytest.raises(SystemExit):
        main(["reproduce", "snl"])
    assert "JAX_PLATFORMS=cpu" in capsys.readouterr().err


@pytest.mark.thorough
def test_no_data_of_the_users_reaches_the_cache(tmp_path, monkeypatch):
    data = np.random.default_rng(0).random(200_000)
    np.save(tmp_path / "data.npy", data)
    (tmp_path / "own.py").write_text(
        f"import jax.numpy as jnp, numpy as np; data = np.load({str(tmp_path / 'data.npy')!r})\n"
        "def loss(x): return jnp.mean(jnp.sin(data * x[0]) ** 2)"
    )
    monkeypatch.setenv("ESTA_JAX_CACHE", str(tmp_path / "cache"))
    line = "--lower 1 --upper 2 --max-evals 9 --solver esta"
    launch("-m", "esta_jax", "run", f"{tmp_path}/own.py:loss", *line.split(), check=True)
    kept = [path.stat().st_size for path in tmp_path.glob("cache/**/*") if path.is_file()]
    assert sum(kept) < data.nbytes / 2
