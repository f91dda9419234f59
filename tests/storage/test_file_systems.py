"""Saving where locks are missing, and what a power cut would find on the disk."""

import errno
import os
import stat

import pytest

import esta_jax as ej
from tests.api.test_ask_tell import assert_same
from tests.runners.test_long_runs import ENDLESS, solve

fcntl = pytest.importorskip("fcntl")


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK", "ENOTSUP"])
@pytest.mark.parametrize("marker", [None, "", "4242\nanother-host\n"], ids=["none", "empty", "job"])
def test_a_checkpoint_needs_no_flock_and_minds_no_marker(code, marker, tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(getattr(errno, code)))
    if marker is not None:
        (tmp_path / ".run.npz.lock").write_text(marker)
    for budget in (200, 400):
        resumed = solve(checkpoint=tmp_path / "run.npz", max_evals=budget)
    assert_same(resumed, solve(max_evals=400))


def test_without_flock_a_run_does_not_write_over_another(tmp_path, monkeypatch):
    path, theirs = tmp_path / "run.npz", []

    def intrude(_result):
        solve(checkpoint=path, max_time=1e-3, **ENDLESS)
        theirs.append(path.read_bytes())
        return True

    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOLCK))
    with pytest.warns(RuntimeWarning, match="written by another run"):
        solve(checkpoint=path, callback=lambda now: bool(theirs) or intrude(now), **ENDLESS)
    assert [path.read_bytes()] == theirs


def test_a_refusal_names_the_lock_file_and_ends_with_its_holder(tmp_path):
    lock_file = tmp_path / ".run.npz.lock"
    with lock_file.open("w") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        with pytest.raises(ValueError, match="in use by another run") as caught:
            solve(checkpoint=tmp_path / "run.npz", max_evals=200)
    assert str(lock_file) in str(caught.value)
    assert solve(checkpoint=tmp_path / "run.npz", max_evals=200).nfev.max() == 200


SAVERS = {
    "checkpoint": lambda root: solve(checkpoint=root / "new/deep/run.npz", max_evals=200),
    "result": lambda root: solve(max_evals=200).save(root / "result.npz"),
    "study": lambda root: ej.studies.compare(
        "sta", "sphere", 2, trials=2, max_evals=100, out=root / "new/deep", progress=False
    ),
}


@pytest.mark.parametrize("saver", SAVERS)
def test_every_name_on_the_way_to_a_saved_file_is_synced(saver, tmp_path, monkeypatch):
    synced, fsync = set(), os.fsync

    def note(descriptor):
        fsync(descriptor)
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            synced.update((entry.name, entry.inode()) for entry in os.scandir(descriptor))

    monkeypatch.setattr(os, "fsync", note)
    SAVERS[saver](tmp_path)
    (saved,) = tmp_path.rglob("*.npz")
    way = [path for path in (saved, *saved.parents) if tmp_path in path.parents]
    assert {(path.name, path.stat().st_ino) for path in way} <= synced


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("call", "code"), [("open", errno.EACCES), ("fsync", errno.EINVAL)])
def test_a_folder_that_cannot_be_synced_costs_no_save(call, code, tmp_path, monkeypatch):
    real, refused = getattr(os, call), []

    def refuse_folders(target, *rest, **options):
        if os.path.isdir(target) and rest in ((), (os.O_RDONLY,)):
            refused.append(target)
            failing(code)()
        return real(target, *rest, **options)

    monkeypatch.setattr(os, call, refuse_folders)
    result = solve(checkpoint=tmp_path / "new/run.npz", max_evals=200)
    result.save(tmp_path / "result.npz")
    assert refused
    assert_same(ej.Result.load(tmp_path / "result.npz"), result)
