"""Parameters that span decades: declared by `log`, or found by the default solver itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from benchmarks.problems.decades import FITS

BOX, LOG, BEST = ([1e-12, -5, 1e-3], [1e3, 5, 1e9]), [True, False, True], np.array([3e-9, -2, 1e9])


def valley(x):
    """Its last coordinate is lowest on its upper bound."""
    return (jnp.log(x[0] / 3e-9) - x[1] - 2) ** 2 + (x[1] + 2) ** 2 + jnp.log(1e10 / x[2])


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["auto", "cma-es", "lshade"])
def test_every_solver_searches_the_logarithms_and_answers_in_the_users_units(solver):
    result = ej.minimize(valley, *BOX, log=LOG, solver=solver, max_evals=6000)
    np.testing.assert_allclose(result.x, BEST, 1e-3)
    np.testing.assert_allclose(result.fun, valley(result.x))
    assert solver != "auto" or result.x[2] == 1e9


def test_ask_and_tell_spreads_its_points_over_the_decades_and_starts_at_x0():
    search = ej.AskTell(*BOX, log=LOG, solver="lshade", x0=[0.3, 1, 7])
    assert search.ask().tolist() == [[0.3, 1, 7]]
    search.tell(search.ask(), [1.0])
    assert -8 < np.median(np.log10(search.ask()[:, 0])) < -1


@pytest.mark.thorough
def test_errors_and_minima_stay_in_the_users_units():
    x = np.linspace(1, 9, 20)
    y = 2e-6 * x + 1e-7 * np.random.default_rng(0).normal(size=20)
    plain, logged = (
        ej.curve_fit(lambda x, p: p[0] * x + p[1], x, y, [1e-12, -1], 1, log=log, minima=1)
        for log in (None, [True, False])
    )
    for field in (lambda r: r.x, lambda r: r.stderr, lambda r: r.minima.x):
        np.testing.assert_allclose(field(logged), field(plain), 1e-5)


@pytest.mark.thorough
def test_derivatives_stay_in_the_users_units():
    def answer(centre):
        return ej.minimize(lambda x: jnp.log(x / centre) ** 2, 1e-9, 1e3, log=True).x

    np.testing.assert_allclose(jax.grad(answer)(2e-4), 1, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"log": True}, r"x\[1\].*above 0"), ({"log": LOG, "integrality": LOG}, "whole number too")],
)
def test_a_side_without_a_logarithm_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ej.minimize(valley, *BOX, **options)


def test_a_checkpoint_knows_its_logarithms(tmp_path):
    ej.AskTell(*BOX, solver="lshade", checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="differs in its log"):
        ej.AskTell(*BOX, solver="lshade", checkpoint=tmp_path / "run.npz", log=LOG)


@pytest.mark.thorough
def test_the_default_finds_the_decades_of_a_circuit_by_itself():
    fit = FITS["circuit"]
    y, sigma = fit.data(seed=5)
    options = {"sigma": sigma, "target": fit.goal(y, sigma), "max_evals": 150_000, "trials": 2}
    assert np.all(ej.curve_fit(fit.model, fit.x, y, fit.lower, fit.upper, **options).status == 1)
