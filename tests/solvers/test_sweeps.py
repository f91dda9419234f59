"""A solver's real-valued settings are inputs of its program."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.solvers.sweeping import read_tuning

LOWER, UPPER = np.full(3, -5.0), np.full(3, 5.0)


def bowl(x):
    return jnp.sum((x - 1) ** 2 * jnp.arange(1.0, 4.0))


def run(solver, **options):
    return ej.minimize(bowl, LOWER, UPPER, solver=solver, **{"max_evals": 600} | options)


class Walk(NamedTuple):
    phase: jax.Array
    nit: jax.Array
    x: jax.Array


@dataclasses.dataclass(frozen=True)
class Stride(ej.Solver):
    """Walks from its start along the diagonal, until it has gone as `far` as it is told."""

    length: float = 0.125
    far: float = 1.0
    rows: int = 1
    stops_itself = True

    def start(self, key, x, fx, task):
        return Walk(jnp.int32(0), jnp.int32(0), x)

    def phases(self, task):
        step = self.stride()

        def ask(key, walk, task):
            return ej.Ask(jnp.tile(walk.x + step, (self.rows, 1)))

        return [ej.Phase(ask, lambda key, w, batch, task: w._replace(nit=w.nit + 1, x=batch.best))]

    def stride(self):
        return self.length

    def done(self, walk):
        return walk.nit.astype(walk.x.dtype) * self.stride() >= self.far


@dataclasses.dataclass(frozen=True)
class Branching(Stride):
    def stride(self):
        return self.length if self.length < 0.5 else 0.5


@dataclasses.dataclass(frozen=True)
class Deriving(Stride):
    def __post_init__(self):
        object.__setattr__(self, "parts", math.ceil(1 / self.length))

    def stride(self):
        return 1 / self.parts


@dataclasses.dataclass(frozen=True)
class Typing(Stride):
    def stride(self):
        return min(self.length, 0.5) if isinstance(self.length, float) else 1.0


def walk(solver):
    return run(solver, x0=np.zeros(3))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        (ej.ESTA, "beta", [0.5, 3.0]),
        pytest.param(ej.ESTA, "delta", [0.01, 3.0], marks=pytest.mark.thorough),
        pytest.param(ej.EXSTA, "tol", [0.1, 1e-8], marks=pytest.mark.thorough),
        pytest.param(ej.DaSTA, "risk", [0.0, 1.0], marks=pytest.mark.thorough),
        pytest.param(ej.CMAES, "sigma", [0.01, 0.3], marks=pytest.mark.thorough),
    ],
)
def test_a_sweep_equals_separate_calls_of_which_one_compiles(kind, name, values, compilations):
    def solve(value):
        return run(kind(**{name: value}), trials=2).fun

    swept, first = jax.vmap(solve)(np.array(values)), solve(values[0])
    compilations.clear()
    second = solve(values[1])
    assert not compilations
    np.testing.assert_allclose(swept, [first, second], rtol=1e-3, atol=1e-8)
    assert np.any(first != second)


def test_the_default_compiles_nothing_for_new_values(compilations):
    hasty = run(ej.Auto(patience=0.5), max_evals=None)
    compilations.clear()
    patient = run(ej.Auto(tol=1e-9, patience=20.0), max_evals=None)
    assert not compilations
    assert patient.success and hasty.success and patient.nfev > hasty.nfev


@pytest.mark.thorough
@pytest.mark.parametrize("more", [{}, {"minima": 2}, {"constraints": [ej.Constraint(jnp.sum, 4)]}])
def test_the_default_is_swept_with_its_features(more):
    def solve(patience):
        return run(ej.Auto(tol=1e-10 * patience, patience=patience), max_evals=None, **more)

    swept = jax.vmap(solve)(np.array([0.5, 20.0]))
    assert swept.success.all() and swept.nfev[1] > swept.nfev[0]
    np.testing.assert_allclose(swept.fun, 6 / 11 * ("constraints" in more), atol=1e-6)


def test_a_traced_value_out_of_range_fails_its_own_trials_alone():
    swept = jax.vmap(lambda beta: run(ej.ESTA(beta=beta), trials=2))(np.array([-1.0, 2.0]))
    assert (swept.status[0] == ej.Status.INVALID_INPUT).all()
    assert (swept.status[1] == ej.Status.MAX_EVALS).all()


@pytest.mark.parametrize(
    ("kind", "name"),
    [(ej.ESTA, "samples"), (ej.EXSTA, "archive"), (ej.Auto, "width"), (ej.GWO, "population")],
)
def test_a_setting_that_fixes_a_shape_is_refused_by_name(kind, name):
    with pytest.raises(TypeError, match=f"{name} cannot be traced, since it fixes a shape"):
        jax.vmap(lambda value: kind(**{name: value}))(np.array([10, 20]))


@pytest.mark.parametrize("kind", [ej.ESTA, ej.EXSTA])
def test_the_archive_has_the_size_that_is_asked_for(kind):
    state = kind(archive=7).init(jax.random.key(0), bowl, ej.Box.create(LOWER, UPPER))
    assert state.archive.capacity == 7


@pytest.mark.thorough
def test_a_users_solver_is_swept_and_compiles_once(compilations):
    lengths = np.array([0.125, 0.25])
    np.testing.assert_array_equal(jax.vmap(lambda a: walk(Stride(a)).nit)(lengths), [8, 4])
    first, second = (Stride(*jnp.asarray(pair)) for pair in ([0.125, 0.75], [0.25, 0.5]))
    assert walk(first).nit == 6
    compilations.clear()
    assert walk(second).nit == 2 and not compilations


@dataclasses.dataclass(frozen=True)
class Variant(ej.ESTA):
    rate: float = 0.5


def test_inherited_floats_and_arrays_are_inputs_and_a_users_floats_are_not():
    ours = read_tuning(ej.ESTA(), np.dtype(float))[1].keys()
    assert "beta" in ours and read_tuning(Variant(), np.dtype(float))[1].keys() == ours
    assert read_tuning(Variant(rate=jnp.asarray(0.5)), np.dtype(float))[1].keys() == {*ours, "rate"}


@pytest.mark.parametrize("kind", [Branching, Deriving, Typing])
def test_a_users_solver_may_read_a_plain_setting_in_python(kind):
    assert [int(walk(kind(length)).nit) for length in (0.25, 0.75)] == [4, 2]


def test_a_users_solver_that_cannot_be_swept_is_told_how():
    with pytest.raises(TypeError, match=r"Branching cannot run with length traced.*jnp\.where"):
        jax.vmap(lambda a: walk(Branching(a, far=a)))(np.array([0.25, 0.75]))
    with pytest.raises(TypeError, match=r"with rows traced\. A setting that fixes a shape"):
        jax.vmap(lambda rows: walk(Stride(rows=rows)))(np.array([1, 2]))


def test_a_checkpoint_knows_the_values(tmp_path):
    run(ej.ESTA(beta=0.5), trials=2, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="beta"):
        run(ej.ESTA(beta=0.6), trials=2, checkpoint=tmp_path / "run")
