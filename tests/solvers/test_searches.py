"""`Auto(searches=...)`, and a search of one's own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import esta_jax as ej
from esta_jax.core.limits import Limits
from esta_jax.core.protocol import Features
from esta_jax.solvers.auto.samplers import cma_es
from esta_jax.solvers.auto.search import Runs, Search, Summary
from esta_jax.solvers.auto.solver import SEARCHES
from esta_jax.solvers.auto.stopping import Patience
from esta_jax.storage.identity import describe
from esta_jax.xla.settings import library_settings

BOX, CENTRE = (np.full(3, -5.0), 5), np.array([1.0, -2.0, 0.5])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
# Each is lowest at z = 0, and has no other local minimum.
SHAPES = (
    lambda z: 1 + z @ z,
    lambda z: jnp.sum((np.logspace(0, 5, 3) * (TURN @ z)) ** 2),
    lambda z: jnp.sum(np.logspace(0, 3, 3) * jnp.abs(TURN @ z)),
)


def objective(x, shape):
    return lax.switch(shape, SHAPES, x - CENTRE)


def bowl(x):
    return 1 + ((x - CENTRE) ** 2).sum()


@pytest.mark.quick
def test_equal_choices_are_equal_and_none_is_as_it_was():
    one, other = ej.Auto(searches=["sweeps", "descents", "sweeps"]), ej.Auto(searches="CMA-ES")
    assert one == ej.Auto(searches=("descents", "sweeps")) and other.searches == ("cma-es",)
    assert len({one, other, dataclasses.replace(one)}) == 2
    assert "searches" in describe(one) and "searches" not in describe(ej.Auto())


@pytest.mark.quick
@pytest.mark.parametrize(
    ("searches", "options", "message"),
    [
        (["descent"], {}, "Did you mean 'descents'"),
        ([], {}, "searches is empty"),
        (["model"], {}, '"model" needs values from Python'),
        (["model"], {"jit": False, "x0": np.zeros(25)}, '"model" needs at most 24 coordinates'),
        (["sweeps"], {"minima": 3}, 'minima needs "descents"'),
        (["cma-es"], {"stochastic": True}, "stochastic=True .* searches=.'cma-es'"),
    ],
)
def test_a_choice_that_cannot_serve_is_refused_by_name(searches, options, message):
    options = {"x0": np.zeros(2)} | options
    with pytest.raises(ValueError, match=message):
        ej.minimize(lambda x: x @ x, -5, 5, solver=ej.Auto(searches=searches), **options)


@pytest.mark.parametrize("name", ["descents", "sweeps", "cma-es", "evolution"])
def test_a_search_alone_stops_and_claims_only_a_minimum(name):
    options = {"solver": ej.Auto(searches=[name]), "trials": 4, "max_evals": 300_000}
    easy, *hard = (ej.minimize(objective, *BOX, args=(np.int32(i),), **options) for i in range(3))
    assert easy.success.all() and np.all((easy.ngev > 0) == (name == "descents"))
    for result in (easy, *hard):
        assert np.all(np.abs(result.x - CENTRE)[np.asarray(result.success)] < 1e-4)
    if name == "cma-es":
        assert all(result.success.all() for result in hard)


@pytest.mark.thorough
def test_the_model_alone_stops_or_else_spends_its_budget():
    result = ej.minimize(bowl, *BOX, jit=False, solver=ej.Auto(searches=["model"]))
    assert result.success and result.nfev < 1000
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)
    endless = ej.Auto(tol=None, searches=["model"])
    result = ej.minimize(bowl, *BOX, jit=False, solver=endless, max_evals=1500)
    assert result.status == ej.Status.MAX_EVALS


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["descents", "cma-es"])
def test_a_search_alone_under_constraints(name):
    limit = ej.Constraint(jnp.sum, lower=2.5)
    result = ej.minimize(bowl, *BOX, constraints=limit, solver=ej.Auto(searches=[name]))
    assert result.success
    np.testing.assert_allclose(result.x, CENTRE + 1, atol=1e-3)


@pytest.mark.parametrize("constraints", [None, ej.Constraint(jnp.sum, 0)], ids=["free", "limited"])
def test_a_search_that_is_left_out_is_not_traced(constraints, monkeypatch):
    for name in SEARCHES.keys() - {"descents"}:
        monkeypatch.setitem(SEARCHES, name, type(name, (), {}))
    for name in ("init", "ask", "tell"):
        monkeypatch.delattr(cma_es, name)

    def solve(key):
        solver = ej.Auto(searches=["descents"])
        return ej.minimize(bowl, *BOX, key=key, solver=solver, constraints=constraints).x

    assert jax.eval_shape(solve, 0).shape == (3,)


class Rounding(Search):
    """It tries random points with integer coordinates."""

    def patience(self, context):
        return Patience(least=20)

    def init(self, context):
        return context.best.best, jnp.full_like(context.best.fbest, jnp.inf)

    def ask(self, key, state, context):
        return ej.Ask(jnp.round(context.box.sample(key, (64,))))

    def tell(self, state, answers, context):
        row, (x, f) = jnp.argmin(answers.values), state
        is_lower = answers.values[row] < f
        return jnp.where(is_lower, answers.points[row], x), jnp.minimum(answers.values[row], f)

    def summary(self, state, context):
        return Summary(Runs(*state, has_ended=True))

    def restart(self, key, state, plan, context):
        return self.init(context)


class WithRounding(ej.Auto):
    def _searches(self, task):
        return (*super()._searches(task), Rounding(task, 1))


def test_a_new_search_finds_a_minimum_that_the_others_miss():
    def needle(x):
        square = jnp.sum((x - np.array([-4, 3, 2]) - 1e-4) ** 2)
        return bowl(x) - 100 * jnp.exp(-1e6 * square)

    usual, more = (ej.minimize(needle, *BOX, solver=s, trials=4) for s in ("auto", WithRounding()))
    np.testing.assert_allclose(usual.fun, 1)
    assert more.success.all()
    np.testing.assert_allclose(more.x, np.tile([-4, 3, 2], (4, 1)) + 1e-4, atol=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize(
    "kind",
    [
        {"has_residuals": True, "has_gradient": True},
        {"has_constraints": True, "is_external": True},
        {"minima": 3},
        {"is_stochastic": True},
    ],
    ids=str,
)
@library_settings()
def test_a_subclass_treats_every_kind_of_problem_as_the_default_does(kind):
    class Subclass(ej.Auto):
        pass

    features, zero = Features(3, **kind), jnp.zeros(1)
    limits = Limits(zero, zero, zero) if features.has_constraints else None
    task = ej.Task(ej.Box.create(*BOX), zero[0], features.has_gradient, limits, _features=features)
    own, usual, plain = (
        jax.tree.structure(jax.eval_shape(solver.start, jax.random.key(0), CENTRE, 1.0, given))
        for solver, given in (
            (Subclass(), task),
            (ej.Auto(), task),
            (ej.Auto(), task.replace(_features=Features(3))),
        )
    )
    assert own == usual != plain
    assert Subclass()._traits(features) == ej.Auto()._traits(features)
