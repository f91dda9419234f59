"""`stochastic=True`: the mean is minimized, and `fun` is an honest estimate of it."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej

BOX = np.full(3, -5.0), 5


def noisy_bowl(x, key, shift=1.0, offset=1.0):
    """Its mean is `|x - 1|^2 + 3 shift^2`."""
    draws = jax.random.normal(key, (4,))
    return jnp.sum((x - 1 + shift * draws[:3]) ** 2) + offset * draws[3]


def solve(*args, **options):
    return jax.device_get(ej.minimize(noisy_bowl, *BOX, args=args, stochastic=True, **options))


@pytest.mark.thorough
def test_fun_is_the_mean_at_x_within_its_standard_error():
    result = solve(1.0, 1.0, trials=60, max_evals=3000)
    scores = (result.fun - np.sum((result.x - 1) ** 2, 1) - 3) / result.fun_stderr
    assert abs(scores.mean()) < 0.5 and 0.7 < scores.std() < 1.4
    assert np.all(result.status == ej.Status.MAX_EVALS) and np.all(
        result.nfev + result.ngev <= 3000
    )
    assert np.all(result.ngev > 0) and np.abs(result.x - 1).mean() < 0.3


@pytest.mark.thorough
def test_it_ends_by_itself_and_claims_no_more_than_is_known():
    hidden, shared = solve(1.0, 1.0, trials=2), solve(0.0, 1.0, trials=2)
    assert np.all(hidden.status == ej.Status.NOISY) and np.isnan(hidden.grad_norm).all()
    np.testing.assert_allclose(hidden.x, 1, atol=0.1)
    # Noise that is the same for every candidate hides nothing.
    assert shared.success.all() and "fun_stderr" in str(shared)
    np.testing.assert_allclose(shared.x, 1, atol=1e-6)


def test_a_lucky_draw_reaches_no_target():
    assert np.all(
        solve(1.0, 1.0, trials=2, target=1.0, max_evals=3000).status == ej.Status.MAX_EVALS
    )


@pytest.mark.thorough
def test_in_python_candidates_share_their_keys_and_a_checkpoint_goes_on(tmp_path):
    points = collections.defaultdict(set)

    def fun(x, key):
        seed = tuple(np.asarray(jax.random.key_data(key)).tolist())
        points[seed].add(tuple(x))
        return np.sum((x - 1 + np.random.default_rng(seed).normal(size=3)) ** 2)

    options = {"stochastic": True, "jit": False}
    whole = ej.minimize(fun, *BOX, max_evals=900, **options)
    assert set(map(len, points.values())) >= {1, 14} and len(points) > 100
    ej.minimize(fun, *BOX, max_evals=400, checkpoint=tmp_path / "run", **options)
    assert (
        ej.minimize(fun, *BOX, max_evals=900, checkpoint=tmp_path / "run", **options).fun
        == whole.fun
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    "options", [{"solver": "esta"}, {"constraints": ej.Constraint(jnp.sum, 0)}]
)
def test_what_it_cannot_do_is_refused(options):
    with pytest.raises(ValueError, match="stochastic needs the default solver"):
        solve(**options)


@pytest.mark.quick
def test_no_patience_is_refused():
    with pytest.raises(ValueError, match="patience"):
        solve(solver=ej.Auto(patience=0))


def test_a_cost_that_is_mostly_flat_is_learnt_and_a_constant_one_stalls():
    def capped(x, key, cap):
        return jnp.minimum(jnp.sum((x - 2) ** 2) + 0.1 * jax.random.normal(key), cap)

    # A ball of radius 2 is 0.17% of this box.
    box, options = (np.full(5, -5.0), 5), {"stochastic": True, "trials": 8, "max_evals": 12_000}
    sparse, constant = (ej.minimize(capped, *box, args=(cap,), **options) for cap in (4.0, -9.0))
    np.testing.assert_allclose(sparse.x, 2, atol=0.1)
    assert np.all(constant.status == ej.Status.STALLED)


def test_a_minimum_within_the_noise_of_a_bound_is_not_mistaken_for_the_bound():
    options = {"args": (1.0, 1.0), "stochastic": True, "trials": 60, "max_evals": 3000}
    result = ej.minimize(noisy_bowl, np.zeros(3), 10, **options)
    assert np.mean(result.x < 0.2) < 0.05 and np.abs(result.x - 1).mean() < 0.25


def test_a_function_without_a_key_is_refused():
    with pytest.raises(TypeError, match=r"must take \(x, key"):
        ej.minimize(lambda x: x @ x, *BOX, stochastic=True)


@pytest.mark.thorough
def test_a_tie_on_one_key_is_no_rest():
    def chance(x):
        q = jnp.sum((x - 1) ** 2, -1)
        return 0.1 + 0.9 * q / (1 + q)

    def fails(x, key):
        return (jax.random.uniform(key) < chance(x)).astype(float)

    result = ej.minimize(fails, [-5, -5], 5, stochastic=True, trials=8)
    assert np.all(chance(result.x) < 0.13) and not result.success.any()


@pytest.mark.parametrize(("target", "is_reachable"), [(-0.2, False), (1.0, True)])
def test_a_target_is_confirmed_on_fresh_keys(target, is_reachable):
    result = solve(0.0, 3.0, trials=8, target=target)
    reached = result.status == ej.Status.TARGET_REACHED
    assert reached.tolist() == [is_reachable] * 8
    assert np.all(np.sum((result.x - 1) ** 2, 1)[reached] <= target)
