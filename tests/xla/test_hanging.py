"""Linear algebra in an objective or a solver never leaves XLA's threads waiting for each other."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import esta_jax as ej
from esta_jax.xla.compiling import guarded

# Two cores, where two waiting calls are enough. ESTA asks for batches from its first step on.
SCRIPT = """
import os, threading
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
os.environ["OPENBLAS_NUM_THREADS"] = "1"
import jax.numpy as jnp, numpy as np
import esta_jax as ej

t = np.linspace(0, 10, 100)

def log_det(length, noise):
    kernel = jnp.exp(-((t[:, None] - t) / length) ** 2) + noise * jnp.eye(100)
    return jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(kernel))))

def two_processes(x):
    return log_det(x[0], x[1]) + log_det(x[1], x[0])

def solve(key):
    options = {"solver": "esta", "key": key, "trials": 2, "max_evals": 600}
    result = ej.minimize(two_processes, [0.5, 0.5], 2, **options)
    print(*result.nfev, "")

threads = [threading.Thread(target=solve, args=(key,)) for key in range(2)]
[thread.start() for thread in threads]
[thread.join() for thread in threads]
"""


@pytest.mark.thorough
def test_two_threads_of_two_trials_of_two_factorizations_end():
    ended = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=120
    )
    assert re.findall("600", ended.stdout) == ["600"] * 4, ended.stderr


def algebra(x, shift=0.0):
    matrix = jnp.outer(x, x) + jnp.diag(jnp.arange(3.0, 8) + shift)
    factorized = (
        jnp.linalg.cholesky(matrix),
        jnp.linalg.solve(matrix, x),
        jnp.linalg.eigvalsh(matrix),
        jnp.linalg.svd(matrix, compute_uv=False),
        jnp.linalg.qr(matrix)[1] ** 2,
        jnp.linalg.inv(jnp.stack([matrix, matrix + 1])),
    )
    return sum(map(jnp.sum, factorized))


def most_axes_for_lapack(fun, *args, platform="cpu"):
    text = jax.jit(fun).trace(*args).lower(lowering_platforms=(platform,)).as_text()
    calls = re.findall(r"custom_call @(?:lapack|cusolver)_\w+.*: \(tensor<([\dx]*)f", text)
    return max(shape.count("x") for shape in calls)


@pytest.mark.quick
def test_lapack_gets_single_matrices_under_any_transformation():
    def answer(shift):
        options = {"args": (shift,), "solver": "cma-es", "trials": 2}
        return jnp.sum(ej.minimize(algebra, -np.ones(5), 1, **options).x)

    assert most_axes_for_lapack(jax.vmap(jax.value_and_grad(answer)), np.arange(3.0)) == 2


@pytest.mark.quick
def test_wrapped_algebra_keeps_its_values_its_derivatives_and_a_gpus_batches():
    points = np.linspace(-1, 1, 15).reshape(3, 5)
    ours, plain = (jax.vmap(jax.value_and_grad(f)) for f in (guarded(algebra), algebra))
    for found, expected in zip(jax.jit(ours)(points), jax.jit(plain)(points), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)
    assert most_axes_for_lapack(ours, points) == 2
    assert most_axes_for_lapack(ours, points, platform="cuda") > 2
