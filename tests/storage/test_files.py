"""What saving does to whatever is at its path, and which files are not even unpacked."""

import filecmp
import json
import os
import shutil
import stat
import tracemalloc
import zipfile

import numpy as np
import pytest

import esta_jax as ej
from esta_jax import files
from tests.api.test_ask_tell import assert_same
from tests.runners.test_long_runs import STORED, solve

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and pipes")
RESULT = STORED / "checkpoint_format_3_auto_result.npz"


@pytest.fixture
def result():
    return ej.Result.load(STORED / "result_format_1.npz")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_a_file_keeps_its_mode(mode, result, tmp_path):
    path, checkpoint = shutil.copy(RESULT, tmp_path), tmp_path / "run.npz"
    solve(checkpoint=checkpoint, max_evals=200)
    for one in (path, checkpoint):
        os.chmod(one, mode)
    result.save(path)
    solve(checkpoint=checkpoint, max_evals=400)
    assert_same(ej.Result.load(path), result)
    assert {stat.S_IMODE(os.stat(one).st_mode) for one in (path, checkpoint)} == {mode}


@posix
@pytest.mark.parametrize("exists", [True, False])
def test_a_link_is_written_through(exists, result, tmp_path):
    link, target = tmp_path / "link.npz", tmp_path / "elsewhere" / "result.npz"
    target.parent.mkdir()
    link.symlink_to("elsewhere/result.npz")
    if exists:
        shutil.copy(RESULT, target)
    result.save(link)
    assert link.is_symlink()
    assert_same(ej.Result.load(target), result)


@posix
def test_a_pipe_is_written_through_and_never_waited_on(result, tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    result.save(pipe)
    (tmp_path / "copy.npz").write_bytes(os.read(reader, 2**16))
    os.close(reader)
    assert pipe.is_fifo()
    assert_same(ej.Result.load(tmp_path / "copy.npz"), result)
    for read in (ej.Result.load, lambda path: solve(checkpoint=path)):
        with pytest.raises(ValueError, match="no plain file"):
            read(pipe)


@pytest.mark.parametrize(
    "other",
    [STORED / "checkpoint_format_3_waiting.npz", *STORED.glob("study_format_1/cells/*"), __file__],
    ids=["checkpoint", "cell", "text"],
)
def test_a_result_erases_no_file_of_another_kind(other, result, tmp_path):
    path = shutil.copy(other, tmp_path)
    with pytest.raises(ValueError, match="would erase"):
        result.save(path)
    assert filecmp.cmp(path, other, shallow=False)


def test_a_result_takes_the_place_of_an_empty_file(result, tmp_path):
    (tmp_path / "made").touch()
    result.save(tmp_path / "made")
    assert_same(ej.Result.load(tmp_path / "made"), result)


def test_a_result_takes_the_place_of_one_that_was_cut_short(result, tmp_path):
    result.save(path := tmp_path / "result.npz")
    path.write_bytes(path.read_bytes()[:100])
    result.save(path)
    assert_same(ej.Result.load(path), result)


def zeros_packed(path, about, name, mebibytes):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        if about:
            with archive.open("about.npy", "w") as entry:
                np.save(entry, json.dumps(about))
        with archive.open(f"{name}.npy", "w") as entry:
            header = {"descr": "|u1", "fortran_order": False, "shape": (mebibytes << 20,)}
            np.lib.format.write_array_header_1_0(entry, header)
            for _ in range(mebibytes):
                entry.write(bytes(2**20))


@pytest.mark.parametrize(
    ("about", "mebibytes", "message"),
    [(None, 100, "is no (result|checkpoint|cell)"), ({"format": 1}, 300, "limit is 256 MiB")],
)
def test_a_file_that_is_not_ours_is_refused_unpacked(about, mebibytes, message, tmp_path):
    path = tmp_path / "cells" / "other.npz"
    path.parent.mkdir()
    zeros_packed(path, about, "leaf_0", mebibytes)
    load = ej.studies.load
    tracemalloc.start()
    for read in (ej.Result.load, lambda path: solve(checkpoint=path), lambda _: load(tmp_path)):
        with pytest.raises(ValueError, match=message):
            read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25


def test_a_result_past_the_limit_is_saved_so_that_it_opens(result, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 2**20)
    large = result.replace(aux=np.zeros((3, 2**18)))
    large.save(tmp_path / "large.npz")
    assert_same(ej.Result.load(tmp_path / "large.npz"), large)
