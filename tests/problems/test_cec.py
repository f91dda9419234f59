"""CEC against the organisers' code in minionpy, and the reading of their files."""

import jax
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.problems import cec
from esta_jax.problems.choice import Choice
from esta_jax.problems.competitions.sine import sin_pi
from esta_jax.studies.inputs import read_problems

# Together these hold every basic function, and every way of joining them.
QUICK = [(2022, k) for k in (1, 5, 7, 8, 9, 11)] + [(2017, k) for k in (2, 7, 9, 13, 19)]
ALL = [(2022, k) for k in range(1, 13)] + [(2017, k) for k in range(1, 31)]


@pytest.fixture
def minionpy():
    return pytest.importorskip("minionpy")


def points(problem):
    """In the box, nearer and nearer to the minimum, and at it."""
    rng, n = np.random.default_rng(0), len(problem.x_min)
    near = problem.x_min + rng.normal(size=(9, n)) * 0.1 ** np.arange(9)[:, None]
    return np.vstack([rng.uniform(-100, 100, (8, n)), near, problem.x_min])


def organisers(minionpy, year, function, x):
    peer = getattr(minionpy, f"CEC{year}Functions")(function, x.shape[1])
    return np.array(peer(x.tolist()))


@pytest.mark.parametrize(
    ("year", "function", "dim"),
    [(*one, 10) for one in QUICK]
    + [pytest.param(*one, 20 if one[0] == 2022 else 30, marks=pytest.mark.thorough) for one in ALL],
)
def test_values_and_gradients_are_the_organisers(minionpy, year, function, dim):
    problem = cec(year, function, dim)
    x = points(problem)
    expected = organisers(minionpy, year, function, x)
    np.testing.assert_allclose(jax.vmap(problem.fun)(x), expected, rtol=1e-10)
    assert expected[-1] == pytest.approx(problem.f_min, abs=1e-9)

    gradients = jax.jit(jax.vmap(jax.grad(problem.fun)))(x)
    assert np.isfinite(gradients).all()
    # Katsuura's and Weierstrass's functions are too rough for differences.
    if (year, function) not in [(2022, 7), (2022, 8), *((2017, k) for k in (17, 19, 20, 29, 30))]:
        step = 1e-6 * np.eye(dim)
        for at, gradient in zip(x[:9], np.asarray(gradients), strict=False):
            up, down = (organisers(minionpy, year, function, at + s) for s in (step, -step))
            margin = 1e-5 * np.abs(gradient).max()
            np.testing.assert_allclose(gradient, (up - down) / 2e-6, atol=margin)


@pytest.mark.parametrize("function", [3, 8, 10])
def test_float32(minionpy, float32, function):
    problem = cec(2022, function, 10)
    x = points(problem).astype(np.float32)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(problem.fun)))(x)
    assert values.dtype == np.float32 and np.isfinite(gradients).all()
    np.testing.assert_allclose(values[:9], organisers(minionpy, 2022, function, x[:9]), rtol=1e-3)
    assert values[-1] == pytest.approx(problem.f_min, abs=1e-3)


def test_the_sine_and_its_derivative():
    t = np.linspace(-3, 3, 601)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(sin_pi)))(t)
    np.testing.assert_allclose(values, np.sin(np.pi * t), rtol=0, atol=3e-15)
    np.testing.assert_allclose(slopes, np.pi * np.cos(np.pi * t), rtol=0, atol=1e-14)


@pytest.fixture
def folder(tmp_path):
    """Made-up data for the bent cigar, 2017's first function, at n = 2."""
    (tmp_path / "shift_data_1.txt").write_text("1 2 3\n")
    (tmp_path / "M_1_D2.txt").write_text("0 1\n-1 0\n")
    return tmp_path


def test_files_from_windows_in_the_organisers_layout(folder):
    (inner := folder / "code" / "input_data").mkdir(parents=True)
    for file in folder.glob("*.txt"):
        (inner / file.name).write_text("\n" + file.read_text(), "utf-8-sig", newline="\r\n")
    problem = cec(2017, 1, 2, folder)
    assert problem.fun([2, 5]) == 100 + 3**2 + 1e6
    assert cec(2017, 1, 2, str(inner.parent)) is problem


@pytest.mark.parametrize("name", ["shift_data_1.txt", "M_1_D2.txt"])
def test_a_bad_file_is_refused_by_name(folder, name):
    for text in ("", "1", "1 2 nan 4", "1,5 2,5\n3,5 4,5"):
        (folder / name).write_text(text)
        with pytest.raises(ValueError, match=name):
            cec(2017, 1, 2, folder)
    (folder / name).unlink()
    with pytest.raises(FileNotFoundError, match=name):
        cec(2017, 1, 2, folder)


def test_a_bad_shuffle_and_too_few_shifts_are_refused_by_name(tmp_path):
    for function in (6, 10):
        np.savetxt(tmp_path / f"shift_data_{function}.txt", np.ones((2, 100)))
    np.savetxt(tmp_path / "M_6_D10.txt", np.eye(10))
    np.savetxt(tmp_path / "shuffle_data_6_D10.txt", np.arange(10))
    for function, name in [(6, "shuffle_data_6_D10"), (10, "shift_data_10")]:
        with pytest.raises(ValueError, match=name):
            cec(2022, function, 10, tmp_path)


@pytest.mark.parametrize(
    ("given", "words"),
    [((2020, 1, 10), "2017 or 2022"), ((2022, 13, 10), "1 to 12"), ((2022, 1, 30), "2, 10, 20")],
)
def test_what_the_suites_lack_is_refused(given, words):
    with pytest.raises(ValueError, match=words):
        cec(*given)


def test_the_suites_in_a_study(minionpy):
    assert [len(read_problems(suite, [10])) for suite in ("cec2017", "CEC2022")] == [30, 12]
    assert read_problems("cec2022_f2-f3", [10]) == [cec(2022, 2, 10), cec(2022, 3, 10)]
    with pytest.raises(ValueError, match="cec2022 has 1 to 12"):
        read_problems("cec2022_f13", [10])


def test_cells_that_share_a_program_are_those_of_plain_calls(minionpy):
    settings = {"trials": 2, "max_evals": 500}
    study = ej.studies.compare("sta", "cec2022_f1-f2", 2, progress=False, **settings)
    for function, minimum in [(1, 300), (2, 400)]:
        problem, cell = cec(2022, function, 2), study["sta", f"cec2022_f{function}", 2]
        alone = ej.minimize(problem.fun, problem.lower, problem.upper, solver="sta", **settings)
        np.testing.assert_allclose(cell.error, np.asarray(alone.fun) - minimum, rtol=1e-9)
        np.testing.assert_allclose(cell.grad_norm, alone.grad_norm, rtol=1e-6)


def test_a_choice_is_traced_for_its_first_call_only():
    traces = []
    funs = (lambda x: traces.append(x) or x @ x, lambda x: 1 + x @ x)

    def lowest(index):
        return ej.minimize(Choice(np.int32(index), funs), [2], [3], solver="gwo", max_evals=300).fun

    first, count = lowest(0), len(traces)
    assert (first, lowest(1), len(traces)) == (4, 5, count)
