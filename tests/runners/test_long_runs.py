"""Watching, stopping and resuming a run."""

import collections
import concurrent.futures
import errno
import itertools
import os
import shutil
import signal
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax import files
from esta_jax.runners import solver_programs
from esta_jax.xla.stores.cache import Recent
from esta_jax.xla.threads import in_background
from tests.api.test_ask_tell import BOX, assert_same, bowl

STORED = Path(__file__).parents[1] / "stored"
ENDLESS = {"solver": ej.ESTA(tol=None), "max_evals": 1e12}


def valley(x, steepness=100.0):
    return (steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def solve(fun=valley, lower=(-5, -5, -5), **options):
    return ej.minimize(fun, lower, 5, **{"trials": 3, "solver": "esta"} | options)


def press_ctrl_c(_result):
    os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.quick
def test_ctrl_c_raises_the_best_so_far():
    with pytest.raises(ej.Interrupted) as caught:
        solve(callback=press_ctrl_c, **ENDLESS)
    result = caught.value.result
    assert isinstance(caught.value, KeyboardInterrupt)
    assert np.all(result.status == ej.Status.INTERRUPTED)
    assert result.best().fun == pytest.approx(float(valley(result.best().x)), abs=1e-12)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_callback_and_the_clock_stop_a_run(capsys):
    seen = []
    result = solve(callback=lambda now: seen.append(now) or len(seen) == 2, **ENDLESS)
    assert len(seen) == 2 and seen[0].nfev.sum() <= seen[1].nfev.sum() <= result.nfev.sum()
    assert np.all(result.status == ej.Status.INTERRUPTED)
    assert not solve(max_time=0.2, progress=True, **ENDLESS).success.any()
    assert "0/3 trials" in capsys.readouterr().err


def test_while_it_compiles_the_bar_says_so_and_ctrl_c_is_heard(monkeypatch, capsys):
    released = threading.Event()

    def endless_compiler(*_):
        os.kill(os.getpid(), signal.SIGINT)
        released.wait(60)

    monkeypatch.setattr(solver_programs, "_known", Recent(2))
    endless = property(lambda _: {"begin": in_background(endless_compiler)})
    monkeypatch.setattr(solver_programs.SolverPrograms, "compiling", endless)
    with pytest.raises(ej.Interrupted) as caught:
        solve(solver="auto", progress=True)
    released.set()
    assert caught.value.result is None and "compiling" in capsys.readouterr().err


def test_watching_changes_nothing(capsys):
    seen = []
    assert_same(solve(progress=True, callback=seen.append, max_time=1e4), solve())
    assert_same(seen[-1], solve())
    assert "3/3 trials" in capsys.readouterr().err


@pytest.mark.parametrize(
    "keyword", [{"progress": True}, {"callback": print}, {"max_time": 1}, {"checkpoint": "a"}]
)
def test_a_keyword_that_needs_the_host_is_refused_inside_jit(keyword):
    with pytest.raises(ValueError, match=f"{next(iter(keyword))} needs Python"):
        jax.jit(lambda: solve(**keyword))()


@pytest.mark.quick
def test_a_larger_budget_goes_on_exactly(solver, tmp_path):
    options = {"solver": solver, "checkpoint": tmp_path / "run.npz"}
    for budget in (1, 20, 777, 777, 2500, None, None):
        assert_same(solve(max_evals=budget, **options), solve(solver=solver, max_evals=budget))


def test_a_stopped_run_goes_on_exactly(tmp_path):
    options, path = ENDLESS | {"max_evals": 3_000_000}, tmp_path / "run.npz"
    spent = 0
    while True:
        result = solve(checkpoint=path, max_time=0.1, **options)
        assert result.nfev.sum() >= spent
        spent = result.nfev.sum()
        if np.all(result.status == ej.Status.MAX_EVALS):
            break
    assert_same(result, solve(**options))


def test_outside_jax_no_value_is_paid_for_twice(tmp_path):
    calls, options = [], {"jit": False, "trials": 2, "max_evals": 500}

    def fragile(x):
        if len(calls) == fails_at:
            raise failure
        calls.append(x)
        return valley(x)

    fails_at, failure = 77, KeyboardInterrupt
    with pytest.raises(ej.Interrupted) as caught:
        solve(fragile, checkpoint=tmp_path / "a", **options)
    assert caught.value.result.nfev.tolist() == [77, 0]
    assert caught.value.result.fun[0] == min(map(valley, calls))
    fails_at, failure = 640, OSError
    with pytest.raises(OSError):
        solve(fragile, checkpoint=tmp_path / "a", **options)
    fails_at = None
    for budget in (500, 600):
        options["max_evals"] = budget
        assert_same(solve(fragile, checkpoint=tmp_path / "a", **options), solve(**options))
    assert len(calls) <= 2 * 600 + 3 * 4  # Each resumption checks up to four known values.
    with pytest.raises(ValueError, match="another problem"):
        solve(lambda x: valley(x) + 1, checkpoint=tmp_path / "a", **options)


def saved_values(path):
    with np.load(path) as file:
        return int(file["trial.nfev"].sum()) + len(file["journal"])


def test_a_call_that_has_ended_is_saved_while_an_earlier_one_runs(tmp_path):
    """After the start, ESTA asks for 30 points. The first waits until the others are saved."""
    path, numbers, seen = tmp_path / "run.npz", itertools.count(), []

    def straggling(x):
        if next(numbers) == 1:
            for _ in range(600):
                if saved_values(path) == 30:
                    seen.append(True)
                    break
                time.sleep(0.05)
        return bowl(x)

    options = {"solver": "esta", "jit": False, "history": False, "max_evals": 40}
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        result = ej.minimize(straggling, *BOX, workers=pool.map, checkpoint=path, **options)
    assert seen
    assert_same(result, ej.minimize(bowl, *BOX, **options))


def test_a_costly_batch_is_saved_before_the_next_begins(tmp_path, monkeypatch):
    path, paid, clock = tmp_path / "run.npz", [], [0.0]

    def all_at_once(call, points):
        assert saved_values(path) == len(paid)
        clock[0] += 3
        paid.extend(points)
        return list(map(call, points))

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    options = {"solver": "esta", "jit": False, "history": False, "max_evals": 100}
    ej.minimize(bowl, *BOX, workers=all_at_once, checkpoint=path, **options)
    assert len(paid) == 100


def test_an_error_in_one_worker_loses_no_call_that_has_ended(tmp_path):
    numbers, others_ended = itertools.count(), threading.Event()

    def fragile(x):
        if (number := next(numbers)) == 1:
            others_ended.wait(30)
            raise OSError
        if number == 30:  # The one other thread has answered all before it.
            others_ended.set()
        return bowl(x)

    options = {"solver": "esta", "jit": False, "history": False, "checkpoint": tmp_path / "run"}
    with concurrent.futures.ThreadPoolExecutor(2) as pool, pytest.raises(OSError):
        ej.minimize(fragile, *BOX, workers=pool.map, **options)
    assert saved_values(tmp_path / "run") >= 29


def test_saving_python_values_leaves_the_default_device_alone(tmp_path):
    other = jax.devices()[1]

    def programs_there():
        return [one for one in other.client.live_executables() if other in one.local_devices()]

    before = programs_there()
    older = shutil.copy(STORED / "checkpoint_format_2_outside.npz", tmp_path)
    with jax.default_device(other):
        for path in (tmp_path / "run.npz", older):
            solve(solver="auto", trials=None, jit=False, max_evals=400, checkpoint=path)
    assert len(programs_there()) == len(before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": lambda x: valley(x, 99.0)}, "another problem"),
        ({"args": (99.0,)}, "its args"),
        ({"lower": (-5, -5, -4)}, "its box"),
        ({"lower": np.full(3, -5, np.float32)}, "its precision: float64"),
        ({"solver": "exsta"}, "its solver.*ESTA.*EXSTA"),
        ({"solver": ej.ESTA(samples=8)}, "its solver.*30.*8"),
        ({"key": 1}, "its key"),
        ({"trials": 4}, "number of trials: 3 there, and 4 here"),
        ({"max_evals": 99}, "not with less"),
        ({"jit": False}, "source of values"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_untouched(change, message, tmp_path):
    path = tmp_path / "run.npz"
    solve(checkpoint=path, max_evals=200)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(**{"checkpoint": path, "max_evals": 200} | change)
    assert path.read_bytes() == content


def test_a_schedule_that_follows_the_budget_keeps_its_budget(tmp_path):
    solve(solver="gwo", max_evals=200, checkpoint=tmp_path / "a")
    with pytest.raises(ValueError, match="schedule depends"):
        solve(solver="gwo", max_evals=300, checkpoint=tmp_path / "a")


def test_a_damaged_or_newer_file_is_refused_and_untouched(tmp_path):
    path = tmp_path / "run.npz"
    solve(checkpoint=path, max_evals=200).save(tmp_path / "result.npz")
    good = path.read_bytes()
    flipped = bytearray(good)
    flipped[good.index(b"trial.history") + 400] ^= 1
    for content, message in (
        (b"", "damaged"),
        (good[: len(good) // 2], "damaged"),
        (bytes(flipped), "damaged"),
        (files.encode({"format": 1}, {"a": np.array([print], object)}), "damaged"),
        (files.encode({"kind": "checkpoint", "format": 99}, {}), "format 99.*Upgrade"),
        ((tmp_path / "result.npz").read_bytes(), "holds a result"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            solve(checkpoint=path, max_evals=200)
        assert path.read_bytes() == content


def test_a_full_disk_costs_neither_the_checkpoint_nor_the_run(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    solve(checkpoint=path, max_evals=200)
    content = path.read_bytes()

    def full(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert solve(checkpoint=path).success.all()
    assert path.read_bytes() == content and not list(tmp_path.glob("*.part"))


def test_a_second_writer_is_refused(tmp_path):
    def intrude(_result):
        with pytest.raises(ValueError, match="in use by another run"):
            solve(checkpoint=tmp_path / "a", **ENDLESS)
        intruded.append(True)
        return True

    intruded = []
    solve(checkpoint=tmp_path / "a", callback=intrude, **ENDLESS)
    assert intruded


Pair = collections.namedtuple("Pair", ["right", "left"])


def test_a_result_is_saved_and_loaded_whole(tmp_path, float32):
    x = {"a": [np.ones((3, 2)), (np.zeros(3),)], "b": Pair(np.arange(3.0), np.full(3, 0.1))}
    result = jax.device_get(solve(max_evals=200)).replace(x=x)
    result.save(tmp_path / "result")
    assert_same(ej.Result.load(tmp_path / "result", like=x), result)
    plain = ej.Result.load(tmp_path / "result")
    assert jax.tree.structure(plain.x["a"]) == jax.tree.structure(x["a"])
    assert plain.best().x["b"]["left"] == 0.1 and plain.hits is None


@pytest.mark.quick
def test_a_result_of_format_1_opens():
    result = ej.Result.load(STORED / "result_format_1.npz")
    assert result.x.shape == (3, 3) and result.nfev.tolist() == [400] * 3
    np.testing.assert_allclose(result.fun, list(map(valley, result.x)))
    np.testing.assert_array_equal(result.history.fun[:, -1], result.fun)


@pytest.mark.thorough
def test_a_constrained_checkpoint_of_format_1_goes_on(tmp_path):
    path = shutil.copy(STORED / "checkpoint_format_1_constrained_esta.npz", tmp_path)
    options = {"constraints": ej.Constraint(lambda x: x @ x, upper=2), "trials": None}
    stored = solve(checkpoint=path, max_evals=400, **options)
    resumed = solve(checkpoint=path, **options)
    assert stored.nfev == 400 and resumed.success and resumed.fun < stored.fun
    assert resumed.fun == pytest.approx(float(solve(**options).fun), rel=1e-5)


@pytest.mark.parametrize("name", ["auto", "esta", "outside"])
def test_a_checkpoint_of_format_1_goes_on(name, tmp_path):
    path = shutil.copy(STORED / f"checkpoint_format_1_{name}.npz", tmp_path)
    options = {"jit": False} if name == "outside" else {"solver": name}
    with np.load(path) as stored:
        spent, values = stored["trial.nfev"], stored["trial.fun"]
    result = solve(checkpoint=path, max_evals=1000, **options)
    assert np.all(spent > 0) and np.all(result.fun <= values)
    # The curve of the stored part is kept.
    assert np.all(jnp.any(result.history.fun == values[:, None], axis=1))
