"""A low that is only the rounding of the formula is no answer, and a true minimum stays one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from jax import lax
from jax.scipy.special import gammaln

import esta_jax as ej

COUNTS = np.array([3, 5, 6, 8, 9, 10, 11, 13, 15, 18, 21, 27.0])
SAMPLE = np.random.default_rng(0).normal(size=50)


def negative_binomial(p):
    y, mean, size = jnp.array(COUNTS.tolist()), p[0], 1 / p[1]
    choices = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return jnp.sum(
        choices + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))
    )


@pytest.fixture(scope="module")
def most_likely():
    """The parameters and the negative log-likelihood. The mean is that of the counts."""

    def misfit(alpha):
        return -scipy.stats.nbinom.logpmf(COUNTS, 1 / alpha, 1 / (1 + alpha * COUNTS.mean())).sum()

    found = scipy.optimize.minimize_scalar(misfit, bounds=(0.01, 10))
    return [COUNTS.mean(), found.x], found.fun


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("x64", "false_low"), [(True, [8, 1.2e-17]), (False, [12, 1e-8])], ids=["float64", "float32"]
)
def test_the_negative_binomial_has_its_true_maximum(x64, false_low, most_likely):
    jax.config.update("jax_enable_x64", x64)
    options = {"x0": false_low, "trials": 3}
    for result in (
        ej.minimize(lambda p: -negative_binomial(p), [0, 0], [100, 10], **options),
        ej.max_likelihood(negative_binomial, [0, 0], [100, 10], **options),
    ):
        assert result.success.all()
        np.testing.assert_allclose(result.x, np.tile(most_likely[0], (3, 1)), rtol=1e-2)
        np.testing.assert_allclose(result.fun, most_likely[1], rtol=1e-5)


def one_less_cosine(p):
    """It falls from 1/2 at 0, but is computed as 0 up to 1e-8."""
    return (1 - jnp.cos(p[0])) / p[0] ** 2 + p[1] ** 2 + p[2] ** 2


def in_a_loop(p):
    def term(total, weight):
        share = lax.cond(p[0] < 9, lambda: jnp.log(1 + p[0]) / p[0], lambda: p[0])
        return total + weight * share, None

    return lax.scan(term, p[1] ** 2 + p[2] ** 2, jnp.array([0.25, 0.75]))[0]


def one_pass_variance(p):
    shifted = SAMPLE + 1e9 * p[0]
    return jnp.mean(shifted**2) - jnp.mean(shifted) ** 2 + p @ p


BOX = [0, -1, -1], [3, 1, 1]
AT_A_FALSE_LOW = [1e-17, 0, 0]


@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (one_less_cosine, (1 - np.cos(3)) / 9),
        pytest.param(in_a_loop, np.log(4) / 3, marks=pytest.mark.thorough),
        pytest.param(one_pass_variance, SAMPLE.var(), marks=pytest.mark.thorough),
    ],
)
def test_the_search_goes_on_to_the_true_minimum(fun, least):
    result = ej.minimize(fun, *BOX, x0=AT_A_FALSE_LOW, max_evals=10**6)
    assert result.success and result.nfev + result.ngev <= 10**6
    assert result.fun == pytest.approx(least, rel=1e-6)
    assert result.history.fun[-1] == result.fun
    assert result.history.evals[-1] == result.nfev + result.ngev


def test_without_the_budget_to_go_on_it_says_why_and_loses_to_a_true_value():
    false = ej.minimize(one_less_cosine, *BOX, x0=AT_A_FALSE_LOW, max_evals=50)
    assert false.status == ej.Status.ROUNDING and not false.success and false.nfev <= 50
    assert "low only by rounding" in str(false) and not false.is_local_minimum
    true = ej.minimize(one_less_cosine, *BOX, x0=[3, 0, 0], max_evals=1)
    both = jax.tree.map(lambda *leaves: np.stack(leaves), false, true)
    assert false.fun < true.fun == both.best().fun


@pytest.mark.thorough
def test_it_goes_on_under_constraints_and_from_a_checkpoint(tmp_path):
    limit = ej.Constraint(lambda p: p[0] + p[1], upper=2)
    options = {"x0": AT_A_FALSE_LOW, "constraints": limit, "checkpoint": tmp_path / "run.npz"}
    for _ in range(2):
        result = ej.minimize(one_less_cosine, [0, 0, 0], [3, 1, 1], **options)
        assert result.success and result.fun == pytest.approx((1 - np.cos(2)) / 4, rel=1e-6)


def test_a_false_low_reaches_no_target():
    result = ej.minimize(one_less_cosine, *BOX, x0=AT_A_FALSE_LOW, target=0.1)
    assert result.status == ej.Status.CONVERGED and result.fun > 0.2


@pytest.mark.thorough
def test_inside_jit_each_problem_is_judged_alone():
    def solve(floor):
        lower = jnp.array([floor, -1, -1])
        return ej.minimize(one_less_cosine, lower, BOX[1], x0=lower.at[1:].set(0), solver="esta")

    result = jax.jit(jax.vmap(solve))(jnp.array([1e-17, 0.1]))
    assert result.status.tolist() == [ej.Status.ROUNDING, ej.Status.CONVERGED]


def in_numpy(p):
    """For counts that vary too little for any dispersion. The infimum is 25.6, as that nears 0."""
    y, mean, size = np.array([9, 10, 11, 10, 12, 9, 10, 11, 10, 8, 11, 10]), p[0], 1 / p[1]
    logs = scipy.special.gammaln([y + size, 0 * y + size, y + 1])
    odds = size * np.log(size / (size + mean)) + y * np.log(mean / (size + mean))
    return -np.sum(logs[0] - logs[1] - logs[2] + odds) + p[2] ** 2


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (in_numpy, ej.Status.ROUNDING),
        (lambda p: abs(np.log(p[1] / 1e-17)) - 99, ej.Status.TARGET_REACHED),
        (lambda p: -99.0 * (p[1] <= 1e-17), ej.Status.TARGET_REACHED),
    ],
    ids=["rounding", "kink", "step"],
)
def test_a_python_function_is_judged_by_its_values(fun, status):
    starts = ([8, alpha, 0] for alpha in np.append(1e-17, np.geomspace(1e-17, 1e-15, 99)))
    x0, calls = min(starts, key=fun), []
    options = {"x0": x0, "target": 25.0, "jit": False}
    result = ej.minimize(lambda p: calls.append(p) or fun(p), 0, [100, 10, 1], **options)
    assert result.status == status and result.nfev == len(calls)
    assert status != ej.Status.ROUNDING or not result.is_local_minimum


# Each is least where x is 1, or on the bound that is nearest to that.
TRUE_MINIMA = [
    lambda x: jnp.sum(jnp.abs(x - 1)),
    lambda x: jnp.sum(jnp.abs(x - 1)) + 1e6,
    lambda x: jnp.sum(jnp.where(x < 1, 9, x)),
    lambda x: jnp.sum(jnp.sqrt(jnp.abs(x * x - 1))),
    lambda x: jnp.sum(x * x - 2 * x + 1),
    lambda x: jnp.sum(jnp.maximum(jnp.abs(x - 1) - 1e-3, 0)),
    lambda x: jnp.sum(jnp.abs(x - 1) / x) * 1e-20,
    lambda x: jnp.sum(jnp.abs(jnp.log(x))) * 1e12,
    lambda x: jnp.sum(
        jnp.where(x == 1, 0, (1 - jnp.cos(x - 1)) / jnp.where(x == 1, 1, x - 1)) ** 2
    ),
]


def true_minimum(x, number):
    return lax.switch(number, TRUE_MINIMA, x)


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("lower", [0.5, 1.0])
@pytest.mark.parametrize("number", range(len(TRUE_MINIMA)))
def test_a_true_minimum_keeps_its_success(number, lower, x64):
    jax.config.update("jax_enable_x64", x64)
    options = {"args": np.int32(number), "max_time": 1e6}  # A time limit allows no second search.
    result = ej.minimize(true_minimum, [lower] * 3, 4, **options)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-2 if x64 else 0.1)
