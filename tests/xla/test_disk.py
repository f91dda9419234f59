"""The cache of compiled programs: whatever is wrong with it costs only time."""

import os

import jax
import numpy as np
import pytest

from esta_jax.xla import disk, executables

pytestmark = pytest.mark.quick


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv(disk.VARIABLE, str(tmp_path))
    return tmp_path / "programs"


def doubled(builds):
    """Whether the program, from wherever it comes, is right."""
    device = jax.devices()[0]
    x = jax.device_put(np.arange(3.0), device)

    def build():
        builds.append(1)
        return jax.jit(lambda x: [2 * x]).lower(x).compile()

    return executables.stored("doubling", device, build)(x)[0].tolist() == [0, 2, 4]


def test_a_program_is_built_once():
    builds = []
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


def test_it_can_be_turned_off(monkeypatch, tmp_path):
    monkeypatch.setenv(disk.VARIABLE, "off")
    builds = []
    assert doubled(builds) and doubled(builds) and len(builds) == 2
    assert not list(tmp_path.rglob("*"))


def test_the_entries_used_longest_ago_make_room(monkeypatch, folder):
    monkeypatch.setattr(disk, "_MOST_BYTES", 3500)
    for age, name in enumerate("abc"):
        disk.write(name, bytes(1000))
        os.utime(disk._path(name), (age, age))
    assert disk.read("a")
    disk.write("d", bytes(1000))
    assert [name for name in "abcd" if disk.read(name)] == ["a", "c", "d"]
