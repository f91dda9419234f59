"""A folder refuses edited problems and solvers, and goes on with unchanged ones."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.problems import Problem
from esta_jax.studies import compare
from tests.studies.own_study import Blind, lucky

CALL = {"trials": 4, "max_evals": 200, "progress": False}


def well(depth, centre=0.0, xp=jnp):
    """`lucky` finds it at the origin, and no fixed point lies in it."""

    def fun(x):
        return xp.sum(x**2) - depth * xp.exp(-1e4 * xp.sum((x - centre) ** 2))

    return Problem("well", fun, [-5, -5], 5, jit=xp is jnp)


def run(problem, folder, solver=lucky):
    study = compare({"own": solver}, problem, **CALL, out=folder)
    assert not study.failures
    return study.cells[0]


def assert_refused(what, *call):
    with pytest.raises(ValueError, match=f"other settings. There, {what}"):
        run(*call)


def as_released(folder):
    """Keep only what earlier releases stored of a problem: its box and four values."""
    for path in folder.glob("cells/*"):
        arrays = dict(np.load(path))
        about = json.loads(str(arrays.pop("about")))
        about["settings"] = {k: v for k, v in about["settings"].items() if "traced" not in k}
        del about["settings"]["problem well at n = 2"]["probes"][4:]
        np.savez(path, about=json.dumps(about), **arrays)


@pytest.mark.parametrize("xp", [jnp, np])
def test_a_deeper_well_is_refused_by_the_stored_answers(xp, tmp_path):
    first = run(well(1, xp=xp), tmp_path)
    as_released(tmp_path)
    assert run(well(1, xp=xp), tmp_path).finished == first.finished
    assert_refused("problem well", well(50, xp=xp), tmp_path)
    other = {"other": Blind()}
    with pytest.raises(ValueError, match="problem well"):
        compare(other, well(50, xp=xp), **CALL, out=tmp_path)


def test_a_well_that_no_trial_found_is_known_by_its_constants(tmp_path):
    first = run(well(1, centre=3.0), tmp_path)
    assert_refused("problem well", well(50, centre=3.0), tmp_path)
    assert_refused("problem well", well(1, centre=-3.0), tmp_path)
    rewritten = lambda x: x @ x - jnp.exp(-1e4 * (x - 3) @ (x - 3))  # noqa: E731
    assert run(Problem("well", rewritten, [-5, -5], 5), tmp_path).finished == first.finished
    cut = lambda x: jnp.where(x[0] > 4, 0, rewritten(x))  # noqa: E731
    assert_refused("problem well", Problem("well", cut, [-5, -5], 5), tmp_path)


def test_a_noisy_function_is_checked_within_its_noise_by_four_calls(tmp_path):
    rng, calls = np.random.default_rng(0), []

    def noisy(depth):
        exact = well(depth, xp=np)
        fun = lambda x: calls.append(x) or exact.fun(x) + 0.01 * rng.normal()  # noqa: E731
        return dataclasses.replace(exact, fun=fun)

    first = run(noisy(1), tmp_path)
    calls.clear()
    assert {run(noisy(1), tmp_path).finished for _ in range(20)} == {first.finished}
    assert len(calls) == 20 * 4
    assert_refused("problem well", noisy(2), tmp_path)


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "x64"), [("trid", False), ("ackley", True)])
def test_rounding_at_the_minimum_is_no_edit(name, x64, tmp_path):
    jax.config.update("jax_enable_x64", x64)
    problem = dataclasses.replace(ej.problems.get(name, 5), name="own")
    call = {"trials": 8, "max_evals": 20_000, "out": tmp_path, "progress": False}
    first, again = (compare("cma-es", problem, **call).cells[0] for _ in range(2))
    assert again.finished == first.finished


def test_the_fingerprint_has_full_matrix_products(tmp_path):
    seen = set()

    def fun(x):
        seen.add(jax.config.jax_default_matmul_precision)
        return x @ x

    run(Problem("product", fun, [-5, -5], 5), tmp_path)
    assert seen == {"highest"}


def edited(spread=lambda points: points, late=1.0):
    """The same class name and fields, with other code in a helper or in a late branch."""

    @dataclasses.dataclass(frozen=True)
    class Own(Blind):
        def phases(self, task):
            def ask(key, state, task):
                points = spread(task.box.sample(key, (10,)))
                return ej.Ask(jnp.where(state.nit > 1000, late, 1.0) * points)

            return [super().phases(task)[0]._replace(ask=ask)]

    return Own()


def test_an_edit_to_a_solvers_code_is_refused(tmp_path):
    problem = ej.problems.get("sphere", 2)
    first = run(problem, tmp_path, edited())
    assert run(problem, tmp_path, edited()).finished == first.finished
    for solver in (edited(spread=jnp.abs), edited(late=0.5)):
        assert_refused("the code of solver own", problem, tmp_path, solver)


@pytest.mark.thorough
def test_another_process_knows_unchanged_code(tmp_path):
    (tmp_path / "own.py").write_text("from tests.studies.own_study import Blind, bowl")
    line = f"compare {tmp_path}/own.py:Blind --problems {tmp_path}/own.py:bowl --max-evals 99"
    command = [sys.executable, "-m", "esta_jax", *line.split(), "--out", str(tmp_path)]
    for _ in range(2):
        done = subprocess.run(
            command, cwd=Path(__file__).parents[2], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
    assert "1 of 1 cells are stored" in done.stderr
