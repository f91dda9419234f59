"""A slip in a user's solver neither hangs the run nor crashes it."""

import dataclasses

import jax
import numpy as np
import pytest

import esta_jax as ej
from tests.landscapes import bowl

BOX = (-5, -5, -5), 5


class Shortened(ej.ESTA):
    def phases(self, task):
        return super().phases(task)[:-1]


@pytest.mark.parametrize(
    "route",
    [
        pytest.param(lambda call: call(trials=2), id="plain"),
        pytest.param(lambda call: call(jit=False), id="jit=False"),
        pytest.param(lambda call: jax.jit(call)(), id="in jit", marks=pytest.mark.thorough),
        pytest.param(
            lambda call: call(constraints=ej.Constraint(lambda x: x @ x, upper=2)),
            id="constraints",
            marks=pytest.mark.thorough,
        ),
    ],
)
def test_a_phase_past_the_last_ends_the_run(route):
    result = route(lambda **options: ej.minimize(bowl, *BOX, solver=Shortened(), **options))
    assert np.all(result.status == ej.Status.INVALID_PHASE) and not np.any(result.success)
    assert "phase" in ej.Status.INVALID_PHASE.message


def test_a_phase_past_the_last_ends_a_step_of_your_own_loop():
    solver, key, box = Shortened(), jax.random.key(0), ej.Box.create(-np.ones(3), 5)
    state = solver.step(key, solver.init(key, bowl, box), bowl, box)
    assert state.nit == 0 and state.phase == len(solver.phases(ej.Task(box, 0.0)))


class Widening(ej.ESTA):
    def phases(self, task):
        def widened(phase):
            def tell(*arguments):
                state = phase.tell(*arguments)
                return dataclasses.replace(state, beta=state.beta * np.float64(1))

            return phase._replace(tell=tell)

        return [widened(phase) for phase in super().phases(task)]


def test_a_numpy_number_in_a_step_leaves_a_float32_search_in_float32():
    result = ej.minimize(bowl, np.full(3, -5, np.float32), 5, solver=Widening(), jit=False)
    assert result.success and result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, 0, atol=1e-3)
