"""Several devices, several processes, and processes that are killed."""

import contextlib
import json
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.runners import compiled as compiled_runner
from esta_jax.xla import compiling
from tests.runners.spread_run import solve

ROOT = Path(__file__).parents[2]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


@contextlib.contextmanager
def started(*commands):
    jobs = [subprocess.Popen([sys.executable, *map(str, c)], cwd=ROOT, **PIPES) for c in commands]
    try:
        yield jobs
    finally:
        for job in jobs:
            job.kill()
            job.communicate()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def pair(folder, *more, devices=(1, 1)):
    script, address = ["-m", "tests.runners.spread_run", folder], f"127.0.0.1:{free_port()}"
    return started(*([*script, devices[rank], address, 2, rank, *more] for rank in (0, 1)))


def assert_succeed(jobs):
    for job in jobs:
        errors = job.communicate(timeout=240)[1]
        assert job.returncode == 0, errors


def assert_like_one_device(result, **options):
    alone = solve(**options)
    np.testing.assert_allclose(result.x, alone.x, rtol=1e-6)
    np.testing.assert_array_equal(result.nfev, alone.nfev)
    assert len(np.unique(result.fun)) == 7


@pytest.mark.quick
@pytest.mark.thorough
def test_the_loop_of_each_device_has_no_traffic(monkeypatch):
    assert callable(ej.minimize)  # Its modules are loaded, so none keeps the spy.
    texts, compile_one = [], compiling.compile_one

    def spy(*args):
        compiled = compile_one(*args)
        texts.append(compiled.as_text())
        return compiled

    for module in (compiling, compiled_runner):
        monkeypatch.setattr(module, "compile_one", spy)
    spread = solve(devices=jax.devices()[::-1])
    assert len(texts) == 3 and all("num_partitions=2" in text for text in texts)
    assert not [
        w for w in ("all-reduce", "all-gather", "all-to-all", "collective") if w in str(texts)
    ]
    assert_like_one_device(spread)


@pytest.mark.thorough
def test_four_devices_and_then_one(tmp_path):
    with started(["-m", "tests.runners.spread_run", tmp_path, 4]) as jobs:
        assert_succeed(jobs)
    assert_like_one_device(ej.Result.load(tmp_path / "result0.npz"))
    assert_like_one_device(solve(checkpoint=tmp_path / "run.npz", max_evals=1500), max_evals=1500)


@pytest.mark.quick
@pytest.mark.thorough
def test_two_processes_with_unequal_devices_share_a_run_and_a_study(tmp_path):
    with pair(tmp_path, devices=(1, 3)) as jobs:
        assert_succeed(jobs)
    for rank in (0, 1):
        assert_like_one_device(ej.Result.load(tmp_path / f"result{rank}.npz"))
    assert_like_one_device(ej.studies.load(tmp_path / "study").cells[0].result())


@pytest.mark.thorough
def test_when_a_process_dies_the_other_ends_and_the_checkpoint_goes_on(tmp_path):
    with pair(tmp_path, "endless") as (leader, other):
        for _ in range(12):
            other.stdout.readline()
        other.kill()
        assert "lost contact with another of the 2 processes" in leader.communicate(timeout=120)[1]
        assert leader.returncode != 0
    with np.load(tmp_path / "run.npz") as stored:
        spent = stored["trial.nfev"]
    options = {"solver": ej.ESTA(tol=None), "max_evals": 1e12, "checkpoint": tmp_path / "run.npz"}
    assert spent.min() > 0 and np.all(solve(max_time=1e-3, **options).nfev >= spent)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
@pytest.mark.thorough
def test_the_command_goes_on_after_a_signal(number, status, tmp_path):
    path = tmp_path / "run.npz"
    command = f"-m esta_jax run F3 --solver sta --trials 2 --json --checkpoint {path}".split()
    with started([*command, "--max-evals", "1e12"]) as (job,):
        spent = 0
        while not np.all(spent) and job.poll() is None:
            time.sleep(0.1)
            with contextlib.suppress(FileNotFoundError), np.load(path) as stored:
                spent = stored["trial.nfev"]
        job.send_signal(number)
        printed, errors = job.communicate(timeout=60)
    assert (job.returncode, errors) == (status, "")
    with np.load(path) as stored:
        spent = stored["trial.nfev"]
    if number == signal.SIGTERM:
        assert json.loads(printed)["nfev"] == spent.tolist()
    problem = ej.problems.get("F3", 30)
    options = {"solver": "sta", "trials": 2, "max_evals": 1e12, "checkpoint": path}
    resumed = ej.minimize(problem.fun, problem.lower, problem.upper, max_time=1e-3, **options)
    assert np.all(resumed.nfev >= spent) and np.all(spent > 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"devices": 2}, "jax.devices()"),
        (lambda: {"devices": []}, "jax.devices()"),
        (lambda: {"devices": jax.devices()[:1] * 2}, "distinct"),
        (lambda: {"devices": jax.devices(), "jit": False}, "use workers"),
    ],
)
def test_bad_devices(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**options())
