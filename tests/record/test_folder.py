"""A run's folder on file systems that have no locks, or that refuse for a moment."""

import errno
import os
import re
import threading
import time
from pathlib import Path

import pytest

import zdeep
from zdeep.record.folder import RunFolder, write_whole
from zdeep.record.lock import wait_until_free


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS], ids=errno.errorcode.get)
def no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)


def test_without_flock_there_is_still_one_writer(tmp_path, monkeypatch, no_flock):
    monkeypatch.setattr("zdeep.record.lock.LEASE_SECONDS", 3600.0)
    with RunFolder(tmp_path, fresh=True) as folder:
        folder.write_summary({"status": "finished"})
        with monkeypatch.context() as impatient:
            impatient.setattr("zdeep.record.lock.LEASES_WAITED", 0)
            with pytest.raises(zdeep.InputError, match="another process"):
                RunFolder(tmp_path, fresh=False).__enter__()
    with RunFolder(tmp_path, fresh=False):
        assert (tmp_path / "summary.json").exists()


def test_the_lease_of_a_dead_job_on_another_node_is_taken_over(tmp_path, monkeypatch, no_flock):
    monkeypatch.setattr("zdeep.record.lock.LEASE_SECONDS", 0.1)
    monkeypatch.setattr("zdeep.record.lock.LEASES_WAITED", 300)
    with RunFolder(tmp_path, fresh=True):
        left_behind = re.sub(r"host=.*", "host=elsewhere", (tmp_path / ".lease").read_text())
    assert "elsewhere" in left_behind
    (tmp_path / ".lease").write_text(left_behind)
    with RunFolder(tmp_path, fresh=False):
        assert "elsewhere" not in (tmp_path / ".lease").read_text()


def test_a_job_that_has_lost_its_lease_writes_no_more(tmp_path, monkeypatch, no_flock):
    monkeypatch.setattr("zdeep.record.lock.LEASE_SECONDS", 0.1)
    with RunFolder(tmp_path, fresh=True) as folder:
        (tmp_path / ".lease").unlink()
        with pytest.raises(zdeep.ZDeepError, match="taken over"):
            for _ in range(3000):  # until the next renewal notices
                folder.write_summary({})
                time.sleep(0.01)


def test_a_requeued_job_waits_for_the_one_before(tmp_path):
    holding = threading.Event()

    def earlier_job():
        with RunFolder(tmp_path, fresh=True) as folder:
            holding.set()
            time.sleep(0.1)
            folder.write_summary({})

    threading.Thread(target=earlier_job).start()
    holding.wait()
    wait_until_free(tmp_path, 60)
    assert (tmp_path / "summary.json").exists()


@pytest.mark.parametrize("refusals", [3, 99])
def test_a_file_that_is_open_elsewhere_is_replaced_later(tmp_path, monkeypatch, refusals):
    (path := tmp_path / "file").write_bytes(b"old")
    real, left = Path.replace, iter(range(refusals, -1, -1))

    def replace(source, target):
        if next(left):
            raise PermissionError(errno.EACCES, "Access is denied")
        return real(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setattr(time, "sleep", lambda _: None)
    if refusals == 3:
        write_whole(path, b"new")
    else:
        with pytest.raises(zdeep.ZDeepError, match="Access is denied"):
            write_whole(path, b"new")
    assert path.read_bytes() == (b"new" if refusals == 3 else b"old")
