"""What can be checked of a GPU or TPU without one: its plan runs on a CPU, and lowers for both."""

import re

import jax
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.runners import stepped
from esta_jax.runners.solver_programs import SolverPrograms
from esta_jax.solvers import registry
from tests.landscapes import bowl
from tests.runners.test_long_runs import valley


@pytest.fixture
def accelerators_plan(monkeypatch):
    """All trials under one vmap, and a block of rounds to each test."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.mark.thorough
def test_a_new_objective_compiles_only_itself_and_the_host_waits_once_a_block(
    accelerators_plan, compilations, monkeypatch
):
    ej.minimize(bowl, (-5, -5, -5), 5, trials=5, max_evals=9)
    rounds, waits, step = [], [], SolverPrograms.step

    class Watched:
        def __getattr__(self, name):
            waits.extend([name] * (name == "asarray"))
            return getattr(np, name)

    monkeypatch.setattr(SolverPrograms, "step", lambda *args: rounds.append(args[0]) or step(*args))
    monkeypatch.setattr(stepped, "np", Watched())
    compilations.clear()
    result = ej.minimize(lambda x: valley(x + 1), (-5, -5, -5), 5, trials=5)
    assert len(compilations) <= 2 and rounds[0].capacity == 5
    assert 0 < len(waits) < len(rounds) / 6
    assert result.success.all()
    np.testing.assert_allclose(result.x, 0, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("limits", [(), ej.Constraint(lambda x: x @ x, upper=4)])
def test_the_plan_runs_inside_jit(accelerators_plan, limits):
    def search(key):
        return ej.minimize(valley, (-5, -5, -5), 5, key=key, trials=3, constraints=limits)

    result = jax.jit(search)(jax.random.key(0))
    assert result.success.all()
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("name", registry.SOLVERS)
def test_it_lowers_with_no_callback_and_no_float64(name, float32, accelerators_plan):
    box = np.ones(20, np.float32)

    def run(key):
        return ej.minimize(lambda x: bowl(x), -box, box, solver=name, key=key, trials=7).fun

    exported = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(np.zeros(2, np.uint32))
    program = exported.mlir_module()
    assert "stablehlo.while" in program
    assert re.search(r"tensor<7x\d+x20xf32>", program)
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)", program)
    assert not re.search(r"[x<]f64>", program)
