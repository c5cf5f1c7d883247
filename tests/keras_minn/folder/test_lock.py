"""Locks on file systems that have none."""

import errno
import os
import socket
import warnings

import pytest

from keras_minn.folder.lock import Lock


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def path(request, monkeypatch, tmp_path):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    return tmp_path / ".part.lock"


def test_a_run_on_this_machine_keeps_others_out_while_it_lives(path):
    Lock(path, "part").acquire()
    with pytest.raises(FileExistsError, match="part is being written by another run"):
        Lock(path, "part").acquire()
    path.with_suffix(".owner").write_text(f"{socket.gethostname()}\n{os.getpid()} 1.0")  # an earlier one of that number
    lock = Lock(path, "part")
    with warnings.catch_warnings(action="error"):
        lock.acquire()
    lock.release()
    assert not list(path.parent.iterdir())


def test_a_job_goes_on_at_another_machine_with_a_warning(path, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "node1")
    Lock(path, "part").acquire()
    monkeypatch.setattr(socket, "gethostname", lambda: "node2")
    with pytest.warns(UserWarning, match="a run on node1"):
        Lock(path, "part").acquire()
