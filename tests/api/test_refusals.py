"""Bad input is refused before any compilation, by a message that names the fault and the remedy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import esta_jax as ej
from esta_jax.xla import plan
from tests.landscapes import LOWER, UPPER, bowl

NAN, INF = np.nan, np.inf
TREE = {"a": 0.0, "w": np.zeros((2, 2))}


def case(name, *words, **call):
    return pytest.param(call, words, id=name)


CASES = [
    case("crossed", "x[1]", "lower is above upper", "Swap", lower=[-5, 6, -5]),
    case(
        "crossed in a pytree",
        "x['w'][1, 0]",
        lower=TREE,
        upper={"a": 1, "w": [[1, 1], [-1, 1]]},
    ),
    case("NaN lower", "x[2]", "lower is NaN", lower=[0, 0, NAN]),
    case("NaN upper", "x[0]", "upper is NaN", upper=NAN),
    case("NaN x0", "x[1]", "x0 is NaN", x0=[0, NAN, 0]),
    case("infinite x0", "x[1]", "x0", "finite", lower=None, upper=None, x0=[0, INF, 0]),
    case("infinite bound", "x[1]", "upper", "x0", upper=[5, INF, 5]),
    case("no bounds", "x0", lower=None, upper=None),
    case("bounds in one argument", "upper", "x0", lower=[(0, 1), (0, 1)], upper=None),
    case("x0 outside", "x[2]", "x0 = 5.5", "outside", x0=[0, 0, 5.5]),
    case("structures", "lower", "upper", "structure", lower=TREE, upper={"a": 1, "b": 1}),
    case("shapes", "upper", "(2,)", "(3,)", upper=[5, 5]),
    case("shape of x0", "x0", "(3, 1)", x0=np.zeros((3, 1))),
    case("shapes in a pytree", "['w']", "(2, 2)", lower=TREE, upper={"a": 1, "w": np.ones(4)}),
    case("empty list", "empty", lower=[], upper=[]),
    case("empty pytree", "empty", lower={}, upper={}),
    case("complex bound", "upper", "real", upper=[5, 5j, 5]),
    case("complex x0", "x0", "real", x0=np.zeros(3, complex)),
    case("text bound", "lower", "real", lower="-5"),
    case("not callable", "fun", fun=3.0),
    case("vector", "one real number", "float64[3]", fun=lambda x: x),
    case("tuple", "one real number", "(", "float64[3]", fun=lambda x: (bowl(x), x)),
    case("None", "returned None", fun=lambda x: None),
    case("complex value", "complex128", fun=lambda x: bowl(x) * 1j),
    case("NumPy", "cannot trace", "jax.numpy", fun=lambda x: np.sin(x).sum()),
    case("math", "cannot trace", "jax.numpy", fun=lambda x: math.sin(x[0])),
    case("float()", "cannot trace", "jax.numpy", fun=lambda x: float(x[0])),
    case("if", "cannot trace", "jnp.where", fun=lambda x: x[0] if x[1] > 0 else x[2]),
    *(case(f"max_evals={v}", "max_evals", str(v), max_evals=v) for v in (0, -3, 2.5, NAN, "9")),
    *(case(f"trials={v}", "trials", str(v), trials=v) for v in (0, -1, 1.5, True)),
    *(case(f"key={v}", "key", key=v) for v in (0.5, None, [1, 2, 3], 2**64)),
    *(case(f"target={v}", "target", target=v) for v in (NAN, "low", [0, 1])),
]


@pytest.mark.parametrize(("call", "words"), CASES)
def test_bad_input_is_refused(solver, call, words, compilations):
    with pytest.raises((ValueError, TypeError)) as refusal:
        ej.minimize(**{"fun": bowl, "lower": LOWER, "upper": UPPER, "solver": solver, **call})
    for word in words:
        assert word in str(refusal.value)
    assert compilations == []


@pytest.mark.parametrize("kind", [ej.ESTA, ej.EXSTA])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("samples", value) for value in (0, -1, 2.5, "30")),
        *(("tol", value) for value in (0, -1e-8, NAN, INF)),
        ("model", "third"),
        ("boundary", "wrap"),
    ],
)
def test_a_bad_setting_is_refused(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=f"{name}.*{value}"):
        kind(**{name: value})


def test_an_unknown_solver_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"'exta'.*Did you mean.*esta, exsta"):
        ej.minimize(bowl, LOWER, UPPER, solver="exta")


def test_a_solver_class_must_be_called():
    with pytest.raises(TypeError, match=r"ESTA\(\)"):
        ej.minimize(bowl, LOWER, UPPER, solver=ej.ESTA)


def test_concrete_bounds_are_still_checked_inside_jit():
    with pytest.raises(ValueError, match="lower is above upper"):
        jax.jit(lambda key: ej.minimize(bowl, UPPER, LOWER, key=key))(0)


def test_a_traced_count_is_refused():
    with pytest.raises(TypeError, match="trials cannot be traced"):
        jax.jit(lambda trials: ej.minimize(bowl, LOWER, UPPER, trials=trials))(3)


def test_a_budget_beyond_32_bits_is_refused_with_the_limit(solver, float32):
    with pytest.raises(ValueError, match=r"max_evals.*2,147,483,647.*jax_enable_x64"):
        ej.minimize(bowl, LOWER, UPPER, solver=solver, max_evals=10**12)


def test_a_trial_that_cannot_fit_in_memory_is_refused_with_the_estimate():
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GiB.*fewer samples"):
        ej.minimize(bowl, np.zeros(10**6), 1, solver=ej.ESTA(samples=10**6))


def test_an_objective_that_cannot_fit_in_memory_is_refused(solver):
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GiB"):
        ej.minimize(lambda x: jnp.outer(x, x).sum(), np.zeros(10**6), 1, solver=solver)


def test_what_does_not_depend_on_the_point_counts_once(monkeypatch):
    monkeypatch.setattr(plan, "_memory", lambda _: 2**26)
    matrix = np.ones((200, 2000))  # 3 MB, which would be 380 MB for a batch with its copies.
    result = ej.minimize(
        lambda x, a: jnp.sum((x @ a.T - 1) ** 2), np.zeros(2000), 1,
        args=(matrix,), solver="sta", max_evals=50,
    )  # fmt: skip
    assert result.status == ej.Status.MAX_EVALS


@pytest.mark.thorough
def test_the_memory_of_a_gradient_counts(monkeypatch):
    def relaxed(x):
        start = x[0] * jnp.linspace(0, 1, 2000)
        return lax.scan(lambda u, _: (jnp.sin(u) * x[1], None), start, length=10_000)[0].sum()

    monkeypatch.setattr(plan, "_memory", lambda _: 2**27)  # One tape takes 160 MB.
    with pytest.raises(ValueError, match=r"needs about [\d,.]+ GiB"):
        ej.minimize(relaxed, [0, 0], 1)


def test_an_error_in_the_objective_reaches_the_caller_as_itself(solver):
    with pytest.raises(KeyError, match="rate"):
        ej.minimize(lambda p: p["rate"], {"a": 0}, {"a": 1}, solver=solver)
