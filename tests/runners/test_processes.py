"""Calls from forks, late threads and scripts that are interrupted. None may hang."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import esta_jax as ej

PRELUDE = """
import jax, numpy as np
import esta_jax as ej
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
def bowl(x): return ((x - 1) ** 2).sum()
def solve(**options): return float(ej.minimize(bowl, [-5, -5], 5, **options).fun.max())
"""


def script(text, **variables):
    return subprocess.run(
        [sys.executable, "-c", PRELUDE + text],
        cwd=Path(ej.__file__).parents[1],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=200,
    )


@pytest.mark.thorough
@pytest.mark.skipif(not hasattr(os, "fork"), reason="It forks.")
def test_a_forked_child_is_refused_at_once():
    ended = script("""
import multiprocessing
search = ej.AskTell([-5, -5], 5)
def tell(): search.tell(search.ask(), [0.0])
def front(): ej.scipy.state_transition(bowl, [(-5, 5)])
with multiprocessing.get_context("fork").Pool(1) as pool:
    for call in (solve, tell, front):
        try:
            pool.apply_async(call).get(30)
        except RuntimeError as error:
            print('"spawn"' in str(error) and "workers=" in str(error))
""")
    assert ended.stdout.split() == ["True"] * 3, ended.stderr


@pytest.mark.thorough
@pytest.mark.skipif(not hasattr(os, "fork"), reason="It forks.")
def test_a_forked_child_inherits_no_lock_from_work_in_the_background():
    ended = script("""
import os, threading, time
from esta_jax.xla.threads import in_background
lock = threading.Lock()
lock.acquire()
in_background(lambda: (time.sleep(0.5), lock.release()))
if not os.fork():
    os._exit(lock.locked())
print(os.wait()[1])
""")
    assert ended.stdout.split() == ["0"], ended.stderr


@pytest.mark.thorough
def test_a_thread_may_outlive_the_main_one():
    ended = script("""
import threading
def late():
    threading.main_thread().join()
    print(solve(trials=2) < 1e-9, solve(solver="gwo") < 1e-3, solve(jit=False) < 1e-9)
threading.Thread(target=late).start()
""")
    assert ended.stdout.split() == ["True"] * 3, ended.stderr


def test_an_uncaught_interrupt_has_the_status_of_ctrl_c():
    ended = script("raise ej.Interrupted()")
    assert ended.returncode == 128 + signal.SIGINT and "Interrupted" in ended.stderr


@pytest.mark.thorough
def test_an_objective_in_python_leaves_the_default_device_alone():
    """A second CPU stands in for a GPU."""
    ended = script(
        """
import jax.extend
other, touched = jax.devices()[1], []
jax.config.update("jax_default_device", other)
def watched(x, *key):
    touched.extend(a for a in jax.live_arrays() if other in a.devices())
    return bowl(x)
options = {"jit": False, "max_evals": 60}
limit = [ej.Constraint(np.sum, upper=1)]
kept = [
    ej.minimize(watched, [-5, -5], 5, **options),
    ej.minimize(watched, [-5, -5], 5, constraints=limit, has_aux=False, **options),
    ej.minimize(watched, [-5, -5], 5, stochastic=True, **options),
    ej.curve_fit(lambda x, p: watched(p) * x, [1, 2, 3], [1, 2, 3], [0, 0], 5, **options),
    ej.scipy.state_transition(watched, [(-5, 5)] * 2, maxfun=60),
    ej.AskTell([-5, -5], 5).result(),
]
watched(np.ones(2))
print(len(touched), sum(other in e.local_devices() for e in other.client.live_executables()))
""",
        JAX_NUM_CPU_DEVICES="2",
    )
    assert ended.stdout.split() == ["0", "0"], ended.stderr
