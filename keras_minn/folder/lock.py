"""A lock that ends with its process, however that dies.

Some file systems of clusters have no locks. A marker that names the process then stands in. It keeps out the runs of
its own machine. Whether a run on another machine is still alive cannot be told, and a job that was killed must be able
to go on there, so that only gets a warning.
"""

import errno
import socket
import warnings
from contextlib import suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Lock:
    """The lock of the file `path`, which guards the folder that messages call `shown`."""

    def __init__(self, path: Path, shown: str | Path) -> None:
        self._path = path
        self._marker = path.with_suffix(".owner")
        self._shown = shown
        self._lock = FileLock(path, timeout=0, thread_local=False, fallback_to_soft=False)

    def acquire(self) -> None:
        """Take it, or raise if another process has it."""
        try:
            self._lock.acquire()
        except Timeout:
            raise self._in_use() from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            self._mark()

    def release(self) -> None:
        for file in (self._marker, self._path):
            with suppress(OSError):  # while it is still ours, so that nobody else's lock is removed
                file.unlink()
        self._lock.release()

    def _mark(self) -> None:
        here = socket.gethostname()
        with suppress(FileNotFoundError):
            host, _, process = self._marker.read_text(errors="replace").partition("\n")
            if host == here and _is_running(process):
                raise self._in_use()
            if host != here:
                warnings.warn(
                    f"{self._shown} was last written by a run on {host}, which did not end in order. This file system "
                    "has no locks, so make sure that that run has stopped.",
                    stacklevel=2,
                )
        self._marker.write_text(f"{here}\n{_identity(psutil.Process())}")

    def _in_use(self) -> FileExistsError:
        return FileExistsError(
            f"{self._shown} is being written by another run; wait for it, stop it, or choose another name"
        )


def _identity(process: psutil.Process) -> str:
    """A process's number, and its start, since numbers are used again."""
    return f"{process.pid} {process.create_time()}"


def _is_running(identity: str) -> bool:
    try:
        process = psutil.Process(int(identity.partition(" ")[0]))
        return _identity(process) == identity and process.status() != psutil.STATUS_ZOMBIE
    except (ValueError, psutil.Error):
        return False
