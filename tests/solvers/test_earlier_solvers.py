"""STA, DaSTA and POSTA: their order of steps under scripted values, and their accuracy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej

TASK = ej.Task(ej.Box.create(np.full(2, -9.0), np.full(2, 9.0)), jnp.zeros(()))


def play(solver, values):
    """The states after each batch, from the value 0, if batch `i` has `values[i]` at `(i, i)`."""

    def tell(state, told):
        key, point, value = told
        batch = ej.Batch.create(ej.Ask(jnp.full((1, 2), point)), value[None])
        state = solver.phases(TASK)[0].tell(key, state, batch, TASK)
        return state, state

    def run(values):
        keys = jax.random.split(jax.random.key(0), len(values))
        first = solver.start(keys[0], jnp.full(2, -1.0), jnp.zeros(()), TASK)
        return jax.lax.scan(tell, first, (keys, jnp.arange(len(values), dtype=float), values))[1]

    return jax.device_get(jax.jit(run)(np.array(values, float)))


def next_operators(states):
    return "".join("TERA"[phase] for phase in states.phase)


def test_one_translation_follows_each_success():
    states = play(ej.STA(), [-1, -2, 5, -3, 5, -3])
    assert next_operators(states) == "TRATER"
    assert states.nit.tolist() == [0, 0, 0, 0, 1, 1]
    assert states.best[:, 0].tolist() == [0, 1, 1, 3, 3, 3]
    assert states.previous[[0, 3], 0].tolist() == [-1, 1]


def test_sta_halves_alpha_alone_and_returns_it_below_the_floor():
    states = play(ej.STA(), [1] * 45)
    assert states.alpha[2::3].tolist() == [2.0**-k for k in (*range(1, 14), 0, 1)]
    assert {*states.beta, *states.gamma, *states.delta} == {1}


def test_dasta_takes_risks_and_is_restored_at_the_given_rates():
    states = play(ej.DaSTA(risk=0.3, restoration=0.6, floor=0.1), np.arange(1, 6001))
    inside = states.phase != 1
    risked = states.fbest == np.arange(1, 6001)
    assert risked[inside].mean() == pytest.approx(0.3, abs=0.03)
    away = ~inside & (np.roll(states.fbest, 1) > 0)
    assert np.mean(states.fbest[away] == 0) == pytest.approx(0.6, abs=0.05)
    assert "T" not in next_operators(states)
    for factor in (states.alpha, states.beta, states.gamma, states.delta):
        assert factor[2:15:3].tolist() == [0.5, 0.25, 0.125, 1, 0.5]


def test_dasta_risks_no_infinite_value_and_no_translation():
    states = play(ej.DaSTA(risk=1, restoration=1), [np.inf, -1, 7, 8])
    assert states.fbest.tolist() == [0, -1, -1, -1]
    assert states.best[-1, 0] == 1


def test_posta_tries_every_factor_from_one_point_and_repeats_the_best():
    tries, repeats = [1, -1, 1, -2, -1, 1, 1, 1, 1], [1, -3, 1, *[1] * 8]
    states = play(ej.POSTA(), tries + repeats + [1] * 38)
    assert next_operators(states) == "E" * 10 + "T" + "E" * 8 + "R" * 19 + "A" * 19 + "E"
    assert states.best[:9, 0].tolist() == [-1] * 8 + [3]
    np.testing.assert_allclose(states.gamma[:19], [*10.0 ** -np.arange(1, 9), *[1e-3] * 11])
    assert set(states.alpha[28:38]) == set(states.beta) == {1}
    assert states.nit[-2:].tolist() == [0, 1]


@pytest.mark.parametrize(("boundary", "inside"), [("clip", False), ("redraw", True)])
def test_candidates_are_redrawn_only_on_request(boundary, inside):
    solver, key = ej.STA(boundary=boundary), jax.random.key(0)
    state = solver.start(key, jnp.full(2, 8.9), jnp.zeros(()), TASK).replace(previous=jnp.zeros(2))
    asked = jax.jit(lambda state: [p.ask(key, state, TASK).points for p in solver.phases(TASK)])
    assert [np.max(np.abs(points)) < 9 for points in asked(state)] == [inside] * 4


# The paper's means on F1 at n = 30, each far from the other two.
@pytest.mark.parametrize(
    ("name", "mean"), [("sta", 1.12e-11), ("dasta", 9.51e-18), ("posta", 4.6e-20)]
)
def test_the_sphere_is_solved_as_accurately_as_in_the_paper(name, mean):
    sphere = ej.problems.get("F1", 30)
    result = ej.minimize(sphere.fun, sphere.lower, sphere.upper, solver=name, trials=4)
    assert mean / 5 < np.median(result.fun) < mean * 5
    assert result.nfev.tolist() == [294_413] * 4


@pytest.mark.parametrize("setting", ["samples", "boundary", "risk", "restoration", "floor"])
def test_bad_settings_are_refused(setting):
    with pytest.raises(ValueError, match=setting):
        ej.DaSTA(**{setting: -1})
