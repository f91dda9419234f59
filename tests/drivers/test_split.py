"""The default solver's programs, apart from the objective's."""

import jax
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.drivers.programs import split, steps
from esta_jax.xla.stores import folder
from esta_jax.xla.stores.cache import Recent
from tests.api.test_ask_tell import assert_same
from tests.drivers.test_long_runs import valley


def solve(fun=valley, **options):
    return ej.minimize(fun, (-5, -5, -5), 5, **options)


@pytest.mark.quick
def test_a_new_objective_compiles_only_itself(compilations):
    solve(trials=2)
    compilations.clear()
    result = solve(lambda x: valley(x + 1), trials=5)
    assert 1 <= len(compilations) <= 2 and result.success.all()


def test_a_new_process_traces_no_solver_and_gets_the_same_bits(monkeypatch):
    if not folder.is_on():
        pytest.skip("pytest has no cache folder")
    monkeypatch.setattr(steps, "_known", Recent(2))
    first = solve()
    monkeypatch.setattr(steps, "_known", Recent(2))
    monkeypatch.setattr(ej.Auto, "start", None)
    assert_same(solve(), first)


@pytest.mark.thorough
def test_a_long_run_changes_over_at_the_same_round_resumed_or_not(monkeypatch, tmp_path):
    fusions, build = [], split.fused.FusedPrograms
    monkeypatch.setattr(split, "_STEPS_APART", 100)
    monkeypatch.setattr(split.fused, "FusedPrograms", lambda *a: fusions.append(a) or build(*a))
    solve(max_evals=200, checkpoint=tmp_path / "run")
    assert not fusions
    whole = solve()
    is_cheap = split.fused.fits_one_kernel(jax.make_jaxpr(valley)(np.ones(3)), "cpu")
    assert whole.success and len(fusions) == is_cheap
    assert_same(solve(checkpoint=tmp_path / "run"), whole)
