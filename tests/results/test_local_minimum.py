"""`is_local_minimum`: whether the `x` that is returned has passed, whatever ended the run."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.core.protocol import Report
from tests.api.test_ask_tell import BOX, bowl
from tests.api.test_warm_start import OUTSIDE, compiled_bowl

ENDLESS = ej.Auto(tol=None)


def until_it_passes(search):
    while not search.result().is_local_minimum:
        search.tell(search.ask(), bowl(search.ask()))
    return search.result()


def test_it_holds_before_the_run_ends_and_only_until_x_moves_on():
    search = ej.AskTell(*BOX, history=False)
    passed = until_it_passes(search)
    assert not passed.success and passed.fun < 1e-12
    while np.all(bowl(search.ask()) < 1):
        search.tell(search.ask(), bowl(search.ask()))
    far = max(search.ask(), key=bowl)
    search.tell(far, -1.0)
    np.testing.assert_array_equal(search.result().x, far)
    assert not search.result().is_local_minimum


def test_a_converged_run_has_it_and_one_that_was_cut_off_lacks_it():
    assert ej.minimize(bowl, *BOX, **OUTSIDE).is_local_minimum
    assert not ej.minimize(bowl, *BOX, max_evals=3, **OUTSIDE).is_local_minimum


def test_a_solver_without_a_local_test_has_none():
    result = ej.minimize(bowl, *BOX, solver="esta", **OUTSIDE)
    assert result.success and result.is_local_minimum is None and result.unseen is None


@dataclasses.dataclass(frozen=True)
class Reporting(ej.GWO):
    """Every point passes its test, and each iteration halves what is unseen."""

    def _report(self, state, task):
        return Report(is_local_minimum=state.nit > 0, unseen=0.5 ** state.nit.astype(float))


@pytest.mark.thorough
@pytest.mark.parametrize("jit", [True, False])
def test_a_solvers_report_reaches_the_result_the_callback_and_the_checkpoint(jit, tmp_path):
    seen, path = [], tmp_path / "run.npz"
    options = {"solver": Reporting(10), "target": 0.01, "max_evals": 900, "trials": 2, "jit": jit}
    first = ej.minimize(compiled_bowl, *BOX, checkpoint=path, callback=seen.append, **options)
    for result in (first, seen[-1], ej.minimize(compiled_bowl, *BOX, checkpoint=path, **options)):
        assert result.is_local_minimum.all()
        np.testing.assert_allclose(result.unseen, 0.5**first.nit)


@pytest.mark.thorough
@pytest.mark.parametrize("value", [1.0, np.nan, -np.inf])
def test_a_value_that_never_varies_shows_no_minimum(value):
    assert not ej.minimize(lambda x: value + 0 * x.sum(), *BOX).is_local_minimum


@pytest.mark.thorough
@pytest.mark.parametrize("jit", [True, False])
def test_it_holds_on_a_constraint(jit):
    circle = ej.Constraint(lambda x: x @ x, upper=1)
    options = {"constraints": circle, "solver": ENDLESS, "jit": jit, "trials": 3}
    result = ej.minimize(compiled_bowl if jit else bowl, *BOX, max_evals=2000, **options)
    assert np.all(result.status == ej.Status.MAX_EVALS) and result.is_local_minimum.all()
    np.testing.assert_allclose(result.x, 0.5**0.5, 1e-3)


@pytest.mark.thorough
def test_a_local_minimum_has_derivatives_though_the_budget_ended_the_run():
    def answer(a):
        options = {"args": (a,), "solver": ENDLESS, "max_evals": 3000}
        result = ej.minimize(lambda x, a: jnp.sum((x - a**2) ** 2), *BOX, **options)
        return result.x[0], result.status

    slope, status = jax.grad(answer, has_aux=True)(1.5)
    assert status == ej.Status.MAX_EVALS and slope == pytest.approx(3)


@pytest.mark.thorough
def test_a_fit_at_a_local_minimum_has_its_errors():
    line = lambda x, p: p[0] * x + p[1], [1, 2, 3, 4], [2.1, 3.9, 6.0, 8.2], *BOX
    whole, cut = ej.curve_fit(*line), ej.curve_fit(*line, solver=ENDLESS, max_evals=3000)
    assert whole.is_local_minimum and cut.is_local_minimum and not cut.success
    np.testing.assert_allclose(cut.stderr, whole.stderr, 1e-6)
