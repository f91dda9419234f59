"""A checkpoint answers for the problem that wrote it, and for no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from tests.api.test_ask_tell import BOX, bowl
from tests.api.test_python_objectives import Counter
from tests.runners.test_long_runs import valley
from tests.storage import test_format_3 as format_3
from tests.storage.test_migrations import copied, quickly

HALVES = {
    "second well": lambda x: jnp.minimum(bowl(x), ((x + 3) ** 2).sum() - 5),
    "left": lambda x: bowl(x) - 50 * (x[0] < -0.5),
    "below": lambda x: bowl(x) + (x[1] < -0.5),
    "across": lambda x: bowl(x) * (1 + 0.01 * (x[0] - x[1] > 0.5)),
    "best point": lambda x: bowl(x) - 50 * (bowl(x) < 1e-3),
    "no value": lambda x: jnp.where(x.sum() < 0, jnp.nan, bowl(x)),
}
NOISES = {
    "faint": lambda f, rng: f + 1e-6 * rng.normal(),
    "loud": lambda f, rng: f + 0.3 * rng.normal(),
    "relative": lambda f, rng: f * (1 + 0.1 * rng.normal()),
    "long tails": lambda f, rng: f + 1e-3 * rng.standard_cauchy(),
    "in steps": lambda f, rng: np.round(f + 0.01 * rng.normal(), 2),
    "failures": lambda f, rng: np.nan if rng.random() < 0.05 else f,
}


def run(fun, path, **options):
    options = {"jit": False, "history": False, "max_evals": 300} | options
    return ej.minimize(fun, *BOX, checkpoint=path, **options)


def assert_refused(fun, path, message="another problem", **options):
    content = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(fun, path, **options)
    assert path.read_bytes() == content


@pytest.mark.thorough
@pytest.mark.parametrize("jit", [True, False])
def test_an_edit_on_half_of_the_box_or_at_the_best_point_is_noticed(jit, tmp_path):
    options = {"jit": jit, "solver": "esta" if jit else "auto", "max_evals": 2000}
    first = run(bowl, tmp_path / "run", **options)
    for edited in HALVES.values():
        assert_refused(edited, tmp_path / "run", **options)
    rewritten = run(lambda x: x @ x - 2 * x.sum() + 2, tmp_path / "run", **options)
    assert rewritten.fun == first.fun


def test_a_jax_objective_is_known_on_a_small_part_of_the_box(tmp_path):
    options = {"jit": True, "solver": "esta", "max_evals": 100}
    run(bowl, tmp_path / "run", **options)
    assert_refused(lambda x: bowl(x) - (bowl(x + 4) < 1), tmp_path / "run", **options)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("solver", ["auto", "esta"])
def test_a_noisy_function_is_known_in_four_calls(noise, solver, tmp_path):
    path, rng = tmp_path / "run", np.random.default_rng(0)
    fun = Counter(lambda x: NOISES[noise](bowl(x), rng))
    first = run(fun, path, solver=solver)
    for _ in range(5):
        fun.points.clear()
        assert run(fun, path, solver=solver).fun == first.fun and len(fun.points) <= 4
    other = Counter(lambda x: NOISES[noise](bowl(x + 4) + 100, rng))
    assert_refused(other, path, solver=solver)
    assert len(other.points) <= 4
    if noise == "faint":
        for edited in (HALVES["second well"], lambda x: bowl(x) + 0.01):
            assert_refused(lambda x, f=edited: NOISES[noise](f(x), rng), path, solver=solver)


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_a_stochastic_function_is_known(jit, tmp_path):
    def with_noise(fun):
        return lambda x, key: fun(x) + 1e-3 * jax.random.normal(key)

    options = {"stochastic": True, "jit": jit, "max_evals": 3000 if jit else 1000}
    first = run(with_noise(bowl), tmp_path / "run", **options)
    assert run(with_noise(bowl), tmp_path / "run", **options).fun == first.fun
    for edited in (lambda x: bowl(x + 4) + 100, HALVES["second well"], HALVES["best point"]):
        assert_refused(with_noise(edited), tmp_path / "run", **options)


@pytest.mark.thorough
def test_a_compiled_function_with_noise_from_python_is_known(tmp_path):
    rng, options = np.random.default_rng(0), {"jit": True, "solver": "esta"}

    def noisy(x):
        like = jax.ShapeDtypeStruct((), x.dtype)
        draw = jax.pure_callback(
            lambda _: np.float64(rng.normal()), like, x, vmap_method="sequential"
        )
        return bowl(x) + 1e-3 * draw

    for _ in range(2):
        assert run(noisy, tmp_path / "run", **options).fun < 0.01
    assert_refused(lambda x: noisy(x) + 1, tmp_path / "run", **options)


@pytest.mark.thorough
def test_ask_and_tell_knows_its_constraints(tmp_path):
    def opened(constraint):
        limit = ej.Constraint(constraint, upper=2)
        return ej.AskTell(*BOX, constraints=limit, solver="esta", checkpoint=tmp_path / "run")

    search = opened(np.sum)
    for _ in range(3):
        search.tell(search.ask(), bowl(search.ask()))
    assert opened(lambda x: x[1] + x[0]).result().fun == search.result().fun
    for other in (lambda x: x.sum() + 0.5, lambda x: abs(x[0]) + x[1]):
        with pytest.raises(ValueError, match="another problem"):
            opened(other)


@pytest.mark.parametrize("route", ["ask and tell", "minimize", "fit"])
def test_a_renamed_parameter_is_refused_by_name(route, tmp_path):
    def opened(first):
        box, options = ({first: -5, "m": -5}, 5), {"solver": "esta", "checkpoint": tmp_path / "run"}
        if route == "ask and tell":
            return ej.AskTell(*box, **options)
        solve = ej.minimize if route == "minimize" else ej.least_squares
        return solve(lambda p: p[first] + p["m"], *box, max_evals=9, jit=False, **options)

    opened("a")
    with pytest.raises(ValueError, match=r"names of x: \['a', 'm'\] there, and \['m', 'z'\] here"):
        opened("z")


OLDER = {
    "auto": lambda x: valley(x) - 50 * (valley(x) < 1e-3),
    "outside_noisy": lambda x: format_3.noisy_bowl(x + 4) + 100,
    "outside_stochastic": lambda x, key: format_3.keyed_bowl(x + 4, key) + 100,
}


@pytest.mark.parametrize("name", quickly(OLDER, "outside_noisy"))
def test_an_older_file_is_checked_by_what_it_holds(name, tmp_path):
    call = format_3.CALLS[name][0]
    with pytest.raises(ValueError, match="another problem"):
        call.func(OLDER[name], checkpoint=copied(name, tmp_path, 3), **call.keywords)


@pytest.mark.thorough
def test_an_older_file_of_ask_and_tell_knows_its_constraints(tmp_path):
    path, other = copied("waiting_constrained", tmp_path, 3), lambda x: x @ x + 0.5
    with pytest.raises(ValueError, match="another problem"):
        ej.AskTell((-5, -5, -5), 5, constraints=ej.Constraint(other, upper=2), checkpoint=path)
