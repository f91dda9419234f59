"""The cache of compiled programs: whatever is wrong with it costs only time."""

import os
import shutil
import subprocess
import sys
import types
import uuid

import jax
import numpy as np
import pytest

from esta_jax.xla.stores import disk, executables

pytestmark = pytest.mark.quick


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("ESTA_JAX_CACHE", str(tmp_path))
    release = repr(uuid.uuid4())  # One that JAX's own cache has not seen.
    monkeypatch.setattr(disk, "_software_and_machine", lambda: release)
    monkeypatch.setattr(disk, "_IMPORTED_AT", np.inf)
    return tmp_path / "programs"


def doubled(builds):
    """Whether the program, from wherever it comes, is right."""
    device = jax.devices()[0]
    x = jax.device_put(np.arange(3.0), device)

    def build():
        builds.append(1)
        return jax.jit(executables.to_store(lambda x: [2 * x])).lower(x).compile()

    return executables.stored("doubling", device, build)(x)[0].tolist() == [0, 2, 4]


def test_a_program_is_built_once():
    builds = []
    assert doubled(builds) and doubled(builds) and len(builds) == 1


SOLVE = """
import jax, numpy as np
from esta_jax.xla.stores import disk, executables

def build():
    print("built")
    return jax.jit(executables.to_store(lambda a: [jax.numpy.linalg.inv(a)])).lower(a).compile()

disk._IMPORTED_AT, a = np.inf, jax.device_put(np.float32([[2, 0], [0, 4]]), jax.devices()[0])
print(executables.stored("inverse", jax.devices()[0], build)(a)[0].tolist())
"""


def test_a_stored_program_can_call_lapack_in_a_process_that_has_compiled_nothing():
    command = [sys.executable, "-c", SOLVE]
    first, second = (subprocess.check_output(command, text=True) for _ in range(2))
    assert first == f"built\n{second}" and second == "[[0.5, 0.0], [0.0, 0.25]]\n"


MINIMIZE = """
import jax, numpy as np
import esta_jax as ej

def note(event, _seconds, **details):
    if event.endswith("/backend_compile_duration"):
        print(details.get("fun_name"))

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.monitoring.register_event_duration_secs_listener(note)
assert ej.minimize(lambda x: ((x - 1) ** 2).sum(), np.full(30, -5), 5).fun < 1e-20
"""


@pytest.mark.thorough
def test_a_second_process_compiles_none_of_the_solvers_programs():
    command = [sys.executable, "-c", MINIMIZE]
    first, second = (subprocess.check_output(command, text=True) for _ in range(2))
    assert first.count("esta_jax_") >= 5 and "esta_jax_" not in second


@pytest.fixture
def jax_keeps_all():
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    yield
    jax.config.update("jax_persistent_cache_min_compile_time_secs", before)


def test_a_program_out_of_jaxs_own_cache_spoils_no_entry(jax_keeps_all, folder):
    assert doubled([])
    shutil.rmtree(folder)
    assert doubled([]) and doubled([])


def test_a_new_release_fills_the_cache_though_jaxs_own_is_warm(jax_keeps_all, monkeypatch):
    for _ in range(2):
        builds, release = [], repr(uuid.uuid4())
        monkeypatch.setattr(disk, "_software_and_machine", lambda release=release: release)
        assert doubled(builds) and doubled(builds) and len(builds) == 1


@pytest.mark.parametrize(
    "harm",
    [
        pytest.param(lambda path: path.write_bytes(path.read_bytes()[:-9]), id="cut short"),
        pytest.param(lambda path: path.write_bytes(b""), id="empty"),
        pytest.param(lambda path: path.chmod(0o666), id="open to others"),
        pytest.param(lambda path: path.parent.chmod(0o777), id="in an open folder"),
        pytest.param(lambda path: (path.unlink(), path.mkdir()), id="a folder"),
        pytest.param(lambda _: disk.write("doubling on device 0", b"no program"), id="foreign"),
    ],
)
def test_a_harmed_entry_is_built_again(harm, folder):
    builds = []
    assert doubled(builds)
    harm(*folder.iterdir())
    assert doubled(builds) and len(builds) == 2


def test_a_cache_that_cannot_be_written_is_done_without(folder):
    folder.write_text("in the way")
    assert doubled([])


def test_a_folder_that_denies_writing_is_tried_once(monkeypatch):
    tries = []

    def denied(*arguments, **_):
        tries.append(arguments)
        raise PermissionError

    monkeypatch.setattr(os, "open", denied)
    monkeypatch.setattr("tempfile._os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
    disk.write("a", b"entry")
    assert len(tries) == 1 and disk.read("a") is None


def test_it_can_be_turned_off(monkeypatch, tmp_path):
    monkeypatch.setenv("ESTA_JAX_CACHE", "off")
    builds = []
    assert doubled(builds) and doubled(builds) and len(builds) == 2
    assert not list(tmp_path.rglob("*"))


def test_the_entries_used_longest_ago_make_room(monkeypatch, folder):
    monkeypatch.setattr("esta_jax.xla.stores.disk.MOST_BYTES", 3500)
    for age, name in enumerate("abc"):
        disk.write(name, bytes(1000))
        os.utime(disk._path(name), (age, age))
    assert disk.read("a")
    disk.write("d", bytes(1000))
    assert [name for name in "abcd" if disk.read(name)] == ["a", "c", "d"]


@pytest.mark.parametrize("upgraded", ["esta_jax", "optax"])
def test_code_that_is_no_longer_on_the_disk_stores_nothing(upgraded, monkeypatch, folder):
    if upgraded == "optax":
        monkeypatch.setitem(sys.modules, "optax", types.SimpleNamespace(__version__="0.0.1"))
    else:
        monkeypatch.setattr(disk, "_IMPORTED_AT", os.stat(disk.__file__).st_ctime - 1)
    assert doubled([]) and not list(folder.glob("*"))
