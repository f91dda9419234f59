"""The BBOB suite and NumPy problems in a study."""

import dataclasses
import math
import os
import signal
import threading

import jax
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.cli import main
from esta_jax.problems import Problem, bbob
from esta_jax.studies import compare, load, runner
from tests.studies.own_study import Blind

CALL = {"solvers": Blind(), "dims": 2, "trials": 4, "max_evals": 200, "progress": False}


def assert_ran_on(cell, function, numbers):
    assert cell.instances.tolist() == numbers
    for x, fun, error, number in zip(cell.result().x, cell.fun, cell.error, numbers, strict=True):
        problem = bbob(function, 2, number)
        assert fun == pytest.approx(problem.fun(x)) and error == fun - problem.f_min


def test_each_trial_has_its_instance_and_all_share_one_program(tmp_path, compilations):
    compare(**CALL, problems="bbob_f1")
    compilations.clear()
    compare(**CALL, problems="bbob_f20-f21,bbob_f3", instances="7-8", out=tmp_path)
    assert not compilations
    study = load(tmp_path)
    assert [cell.problem for cell in study.cells] == ["bbob_f20", "bbob_f21", "bbob_f3"]
    assert_ran_on(study.cells[1], 21, [7, 8, 7, 8])
    assert len(set(study.cells[1].fun)) == 4
    with pytest.raises(ValueError, match="other settings"):
        compare(**CALL, problems="bbob_f3", out=tmp_path)


def test_the_suite_gives_no_gradient():
    (cell,) = compare(**CALL, problems="bbob_f1").cells
    assert np.isnan(cell.grad_norm).all()


def test_the_target_is_an_error_at_which_trials_tie():
    solvers = {"solvers": dict.fromkeys("ab", Blind()), "max_evals": 10_000}
    study = compare(**CALL | solvers, problems="bbob_f1,bbob_f21", target=0.5)
    assert all(np.all(cell.error <= 0.5) and cell.evals.max() < 10_000 for cell in study.cells)
    lower = [dataclasses.replace(cell, fun=cell.f_min) for cell in study.cells[::2]]
    assert ej.studies.Study([*lower, *study.cells[1::2]]).friedman().p == 1


def test_cells_that_share_a_program_count_once_towards_clearing_the_caches(monkeypatch):
    monkeypatch.setattr(runner, "_ROUND", 1)
    monkeypatch.setattr(runner.jax, "clear_caches", pytest.fail)
    assert len(compare(**CALL, problems="bbob_f1-f3").cells) == 3


@pytest.mark.thorough
@pytest.mark.parametrize("route", ["vmap", "devices"])
def test_the_other_routes_give_the_same_trials(route, monkeypatch):
    call = CALL | {"problems": "bbob_f8", "target": 5}
    (singly,) = compare(**call).cells
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    (other,) = compare(**call, devices=jax.devices() if route == "devices" else None).cells
    assert_ran_on(other, 8, [1, 2, 3, 4])
    np.testing.assert_allclose(other.fun, singly.fun)
    np.testing.assert_array_equal(other.evals, singly.evals)


@pytest.fixture
def accelerators_plan(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.mark.thorough
@pytest.mark.parametrize("problem", ["bbob_f21", "bbob_f21_i2"])
def test_an_accelerators_rounds_hold_no_branch(problem, accelerators_plan, tmp_path):
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        (cell,) = compare(**CALL, problems=problem).cells
    finally:
        jax.config.update("jax_dump_ir_to", "")
    programs = [path.read_text() for path in tmp_path.glob("*.mlir")]
    # Gallagher's function holds this operation. Only the gradient at the answer may branch.
    rounds = [text for text in programs if "exponential_minus_one" in text and "jvp" not in text]
    assert rounds and not any("stablehlo.case" in text for text in rounds)
    if cell.instances is not None:
        assert_ran_on(cell, 21, [1, 2, 3, 4])


@pytest.mark.thorough
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_ctrl_c_ends_an_endless_cell_and_its_threads(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    compare(**CALL, problems="bbob_f21")
    before = set(threading.enumerate())
    threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        compare(**CALL | {"max_evals": 10**15}, problems="bbob_f21")
    for thread in set(threading.enumerate()) - before:
        if not thread.daemon:
            thread.join()


def test_the_command_prints_draws_and_exports(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text("from tests.studies.own_study import Blind\na = b = Blind()")
    line = "compare own.py:a own.py:b --problems bbob_f1-f2 --dim 2 --trials 2 --instances 3,9 "
    line += "--max-evals 200 --tables friedman ecdf ert --ecdf e.svg --ranks r.svg --ioh ioh"
    assert main(line.split()) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("chi_squared", "p_holm", "share", "reached"))
    assert "share of targets" in (tmp_path / "e.svg").read_text()
    assert "a (1.50)" in (tmp_path / "r.svg").read_text()
    assert len(list(tmp_path.glob("ioh/*/*.json"))) == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problems": "bbob_f25"}, "functions 1 to 24"),
        ({"problems": "bbob_f3-f1"}, "functions 1 to 24"),
        ({"dims": 1}, "dim must be"),
        ({"instances": "5-1"}, "Write instances as"),
        ({"instances": [0]}, "instance must be"),
        ({"instances": "1-9999999"}, "limit of 100,000"),
        ({"instances": range(1, 10**12)}, "limit of 100,000"),
        ({"instances": [10**30]}, "limit of 1,000,000"),
        ({"trials": 10**6}, "limit of 100,000"),
        ({"dims": 2000}, "limit of 1,000"),
        ({"dims": 1000, "trials": 30}, "limit of 100,000,000"),
        ({"instances": range(1, 4)}, "4 trials cannot be shared"),
        ({"instances": 1, "problems": "F1"}, "not among the problems"),
        ({"problems": Problem("p", sum, [0], 1, f_min=math.nan)}, "f_min of 'p'"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        compare(**CALL | {"problems": "bbob"} | change)


def test_a_numpy_problem_is_called_only_by_its_search(tmp_path):
    calls = []

    def distance(x):
        calls.append(math.hypot(*x))
        return calls[-1]

    problem = Problem("distance", distance, [-1, -1], 1, f_min=0)
    (cell,) = compare(**CALL, problems=problem).cells
    assert len(calls) == cell.evals.sum() == 800 and cell.error.min() == min(calls)
    compare(**CALL, problems=problem, out=tmp_path)
    with pytest.raises(ValueError, match="other settings"):
        compare(**CALL, problems=dataclasses.replace(problem, fun=math.prod), out=tmp_path)


def test_a_problem_may_ask_not_to_be_traced():
    kinds = set()
    problem = Problem("sum", lambda x: kinds.add(type(x)) or x.sum(), [0, 0], 1, jit=False)
    assert not compare(**CALL, problems=problem).failures
    assert kinds == {np.ndarray}


@pytest.mark.thorough
def test_the_solvers_of_a_sweep_compile_once(compilations):
    def count(betas):
        problem = Problem("own", lambda x: len(betas) * x @ x, [0, 0], 1)
        compilations.clear()
        compare(**CALL | {"solvers": [ej.ESTA(beta=beta) for beta in betas]}, problems=problem)
        return len(compilations)

    assert count([1]) >= count([1, 2, 3]) > 0
