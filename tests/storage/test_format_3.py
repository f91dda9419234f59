"""Checkpoints and results of format 3, and a study's folder, as a release wrote them."""

import functools
import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from benchmarks.problems.textbook import himmelblau
from tests.runners.test_long_runs import STORED, valley
from tests.storage.test_migrations import BALL, auto, bowl_with_noise, copied, fit, quickly


def valley_slope(x):
    bend = x[1:] - x[:-1] ** 2
    return np.r_[-400 * x[:-1] * bend - 2 * (1 - x[:-1]), 0] + np.r_[0, 200 * bend]


def noisy_bowl(x, noise=np.random.default_rng(0)):  # noqa: B008
    return ((x - 1) ** 2).sum() + 1e-6 * noise.normal()


def keyed_bowl(x, key):
    noise = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return ((x - 1) ** 2).sum() + 0.1 * noise.normal()


def named_valley(p):
    return valley(jnp.array([p["a"], *p["b"]]))


def waiting_times(p):
    """Five exponential times whose sum is 10, and three of a second rate whose sum is 2."""
    return 5 * jnp.log(p[0]) - 10 * p[0] + 3 * jnp.log(p[1]) - 2 * p[1]


EARLIER = np.array([[0.0, 0, 0], [2, 2, 2], [0.5, 0.25, 0]])
NAMED = {"a": -5, "b": [-5, -5]}
outside = functools.partial(auto, jit=False)
# The calls that wrote the files, and the budgets at which they were stopped.
CALLS = {
    "auto": (functools.partial(auto, trials=3), 900),
    "esta": (functools.partial(auto, solver="esta", trials=3), 900),
    "cmaes": (functools.partial(auto, solver="cma-es"), 400),
    "named": (functools.partial(auto, named_valley, NAMED), 300),
    "constrained": (functools.partial(auto, constraints=BALL), 900),
    "constrained_esta": (functools.partial(auto, solver="esta", constraints=BALL), 900),
    "integer": (functools.partial(auto, integrality=[True, False, False]), 900),
    "minima": (functools.partial(auto, himmelblau, (-5, -5), minima=6), 1800),
    "log": (functools.partial(auto, lower=(1e-3, -5, -5), log=[True, False, False]), 300),
    "stochastic": (functools.partial(auto, bowl_with_noise, stochastic=True), 3000),
    "float32": (auto, 300),
    "outside": (outside, 150),
    "outside_noisy": (functools.partial(outside, noisy_bowl), 150),
    "outside_stochastic": (functools.partial(outside, keyed_bowl, stochastic=True), 600),
    "outside_jac": (functools.partial(outside, jac=valley_slope), 150),
    "outside_constrained": (functools.partial(outside, jac=valley_slope, constraints=BALL), 150),
    "evaluated": (functools.partial(outside, evaluated=(EARLIER, [*map(valley, EARLIER)])), 150),
    "fit": (functools.partial(fit, jnp, intervals=0.95), 300),
    "fit_outside": (functools.partial(fit, np, jit=False, intervals=0.95), 120),
    "likelihood": (
        functools.partial(ej.max_likelihood, waiting_times, [0.01, 0.01], 10, intervals=0.95),
        300,
    ),
}
FINISHED = {"auto": auto} | {
    name: CALLS[name][0]
    for name in (
        *("esta", "constrained", "minima", "stochastic", "float32"),
        *("outside", "outside_stochastic", "fit", "fit_outside", "likelihood"),
    )
}
# Searches by ask and tell, each stopped with some points of a batch untold.
SEARCHES = {
    "waiting": {"lower": (-5, -5, -5)},
    "waiting_esta": {"lower": (-5, -5, -5), "solver": "esta"},
    "waiting_constrained": {"lower": (-5, -5, -5), "constraints": BALL},
}
STUDY = {
    "solvers": ["esta", "sta"],
    "problems": [
        "sphere",
        ej.problems.Problem("valley", valley, np.full(2, -5.0), np.full(2, 5.0), f_min=0.0),
    ],
    "dims": 2,
    "trials": 2,
    "max_evals": 200,
}


def stored_result(name):
    return ej.Result.load(STORED / f"checkpoint_format_3_{name}_result.npz")


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*_3_*_result.npz")), ids=lambda path: path.stem
)
def test_a_result_opens_whole(path, tmp_path):
    result = ej.Result.load(path)
    with np.load(path) as file:
        arrays = [file[f"leaf_{number}"] for number in range(len(file) - 1)]
    leaves = jax.tree.leaves(result)
    assert sorted(a.tobytes() for a in arrays) == sorted(leaf.tobytes() for leaf in leaves)
    assert "status" in result.to_frame() and str(result)
    result.save(tmp_path / "again.npz")
    chex.assert_trees_all_equal(ej.Result.load(tmp_path / "again.npz"), result)


@pytest.mark.parametrize("name", quickly(FINISHED, "auto", "outside"))
def test_a_finished_run_returns_its_result(name, tmp_path):
    jax.config.update("jax_enable_x64", name != "float32")
    stored, path = stored_result(f"{name}_finished"), copied(f"{name}_finished", tmp_path, 3)
    for _ in range(2):  # The second time, this release has written the file.
        result = FINISHED[name](checkpoint=path)
        for field in ("x", "fun", "status", "nit", "hits", "minima", "fun_stderr", "stderr"):
            chex.assert_trees_all_close(*(getattr(r, field) for r in (result, stored)), rtol=1e-5)
        assert all(r.is_local_minimum is None and r.unseen is None for r in (result, stored))
        if stored.interval is None:
            assert np.all(result.nfev == stored.nfev) and np.all(result.ngev == stored.ngev)
            chex.assert_trees_all_close(result.history, stored.history, rtol=1e-12)
        else:
            np.testing.assert_allclose(result.interval.lower, stored.interval.lower, 1e-3)
            np.testing.assert_allclose(result.interval.upper, stored.interval.upper, 1e-3)


@pytest.mark.parametrize("name", quickly(CALLS, "auto", "esta", "outside", "outside_noisy"))
def test_a_stopped_run_keeps_its_record_and_goes_on(name, tmp_path):
    jax.config.update("jax_enable_x64", name != "float32")
    (call, budget), stored, path = CALLS[name], stored_result(name), copied(name, tmp_path, 3)
    with np.load(path) as file:
        paid, lowest = file["trial.nfev"], file["trial.fun"]
    same = call(checkpoint=path, max_evals=budget)
    assert np.all(same.nfev >= paid)
    if "esta" in name or name == "cmaes":  # A published solver keeps its state.
        np.testing.assert_allclose(same.fun, stored.fun, 1e-6)
    elif "constrained" not in name and "stochastic" not in name:
        assert np.all(same.fun <= lowest)
    if name == "outside_noisy":
        np.testing.assert_allclose(call(checkpoint=path, max_evals=400).x, 1, atol=1e-2)
        return
    last, whole = call(checkpoint=path), call()
    assert np.all(last.success == whole.success) and np.all(last.nfev > paid)
    found = [one.minima.fun if name == "minima" else one.x for one in (last, whole)]
    atol = 0.2 if "stochastic" in name else 1e-2 if name == "float32" else 1e-4
    chex.assert_trees_all_close(*found, atol=atol)


@pytest.mark.parametrize("name", quickly(SEARCHES, "waiting", "waiting_esta"))
def test_the_points_that_wait_can_still_be_told(name, tmp_path):
    path, stored = copied(name, tmp_path, 3), stored_result(name)
    points = np.load(STORED / f"checkpoint_format_3_{name}_points.npy")

    def opened():
        return ej.AskTell(upper=5, checkpoint=path, **SEARCHES[name])

    search = opened()
    assert (search.result().nfev, search.result().fun) == (stored.nfev, stored.fun)
    np.testing.assert_allclose(search.ask(), points, atol=1e-5)
    points = search.ask()
    search.tell(points, [valley(x) for x in points])
    assert opened().result().nfev == stored.nfev + len(points) and len(opened().ask()) > 0


def test_a_study_opens_and_goes_on(tmp_path):
    folder = shutil.copytree(STORED / "study_format_1_compared", tmp_path / "study")
    stored = {cell.key: cell for cell in ej.studies.load(folder).cells}
    assert len(stored) == 4
    for (_, problem, _), cell in stored.items():
        function = valley if problem == "valley" else ej.problems.get(problem, 2).fun
        np.testing.assert_allclose([function(x) for x in cell.result().x], cell.fun)
    next(folder.glob("cells/esta-valley*")).unlink()
    for cell in ej.studies.compare(**STUDY, out=folder, progress=False).cells:
        np.testing.assert_allclose(cell.fun, stored[cell.key].fun, 1e-6)
        assert (cell.finished == stored[cell.key].finished) == (cell.key[:2] != ("esta", "valley"))
