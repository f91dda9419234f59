"""Settings and fixtures for the whole suite. Tests run in float64 unless they ask for `float32`."""

import gc
import os
import signal
from pathlib import Path

import hypothesis
import jax
import pytest

import esta_jax as ej

# Every test that takes `solver` runs once for each of these.
SOLVERS = [ej.Auto(), ej.ESTA(), ej.EXSTA()]

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# The suite's problems are tiny, so nearly all of its time is compilation.
jax.config.update("jax_disable_most_optimizations", True)
# Tracing makes millions of objects that stay, which the collector would visit again and again.
gc.set_threshold(100_000, 20, 100)

# A suite started in the background inherits an ignored Ctrl-C, and its tests would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--strict-jax", action="store_true", help="forbid JAX's implicit promotions")


def pytest_configure(config):
    if config.getoption("--strict-jax"):
        jax.config.update("jax_numpy_rank_promotion", "raise")
        jax.config.update("jax_numpy_dtype_promotion", "strict")
    if hasattr(config, "cache"):  # Workers and later runs share what has been compiled.
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    shared = config.cache.mkdir("programs") if hasattr(config, "cache") else "off"
    os.environ["ESTA_JAX_CACHE"] = str(shared)


# The session's scope makes pytest finish one solver, and its compiled programs, before the next.
@pytest.fixture(scope="session", params=SOLVERS, ids=lambda solver: type(solver).__name__)
def solver(request):
    return request.param


@pytest.fixture(autouse=True)
def _own_cache_folder(monkeypatch, tmp_path):
    """Commands that tests launch must not write to the user's."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)


@pytest.fixture(autouse=True)
def _float64_afterwards():
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32():
    """JAX's default mode, without 64-bit types."""
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def compilations():
    """A list that gains an entry for each program that JAX compiles or loads from its cache."""
    _compilations.clear()
    return _compilations


@pytest.fixture(scope="session")
def nist_folder():
    folder = Path(__file__).resolve().parents[2] / "shared" / "nist"
    if not folder.is_dir():
        pytest.skip(f"NIST's nonlinear regression files are not in {folder}")
    return folder


def _note_compilation(event, _seconds, **details):
    if event.endswith("/backend_compile_duration"):
        _compilations.append(details.get("fun_name"))


_compilations = []
jax.monitoring.register_event_duration_secs_listener(_note_compilation)
