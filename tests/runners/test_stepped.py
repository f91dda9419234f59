"""The default solver's programs, apart from the objective's."""

import pytest

import esta_jax as ej
from esta_jax.runners import solver_programs
from esta_jax.xla.stores import disk
from esta_jax.xla.stores.cache import Recent
from tests.api.test_ask_tell import assert_same
from tests.runners.test_long_runs import valley


def solve(fun=valley, **options):
    return ej.minimize(fun, (-5, -5, -5), 5, **options)


@pytest.mark.quick
def test_a_new_objective_compiles_only_itself(compilations):
    solve(trials=2)
    compilations.clear()
    result = solve(lambda x: valley(x + 1), trials=5)
    assert 1 <= len(compilations) <= 2 and result.success.all()


def test_a_new_process_traces_no_solver_and_gets_the_same_bits(monkeypatch):
    if not disk.is_on():
        pytest.skip("pytest has no cache folder")
    monkeypatch.setattr(solver_programs, "_known", Recent(2))
    first = solve()
    monkeypatch.setattr(solver_programs, "_known", Recent(2))
    monkeypatch.setattr(ej.Auto, "start", None)
    assert_same(solve(), first)
