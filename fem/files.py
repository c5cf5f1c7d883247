"""Writing files so that a failure never leaves half of one."""

import errno
import glob
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

PathLike = str | os.PathLike[str]

_STEM_LENGTH = 40  # of a temporary file's name, which must stay within the file system's limit
_RANDOM_DIGITS = 12
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # errors of writing, which name no file


class _Move(NamedTuple):
    temporary: Path
    path: Path
    overwrite: bool


@dataclass
class _Batch:
    """Whole files that wait for their names, in the order of their writing, and the folders that were made for them."""

    moves: list[_Move] = field(default_factory=list)
    folders: list[Path] = field(default_factory=list)

    def commit(self) -> None:
        for move in self.moves:
            if not move.overwrite:
                refuse_existing(move.path)  # it may have appeared while we wrote
        try:
            self._move()
        except (KeyboardInterrupt, SystemExit):  # too late to keep the old files, and the rest takes no time
            self._move()
            raise

    def _move(self) -> None:
        """Old files go first, so that not even `kill -9` leaves them among new ones.

        A file that lists others is written after them. So it is the first to go, and the last to come.
        """
        waiting = [move for move in self.moves if move.temporary.exists()]
        for move in reversed(waiting[1:]):
            move.path.unlink(missing_ok=True)
        for move in waiting:
            os.replace(move.temporary, move.path)

    def discard(self) -> None:
        for move in self.moves:
            move.temporary.unlink(missing_ok=True)
        for folder in reversed(self.folders):
            with suppress(OSError):  # it holds other files
                folder.rmdir()


_BATCH: ContextVar[_Batch | None] = ContextVar("batch", default=None)


@contextmanager
def together() -> Iterator[None]:
    """The files that `atomic_path` writes meanwhile all get their names at the end, or none does."""
    if _BATCH.get() is not None:
        yield
        return
    batch = _Batch()
    token = _BATCH.set(batch)
    try:
        yield
        batch.commit()
    except BaseException:
        batch.discard()
        raise
    finally:
        _BATCH.reset(token)


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise FileExistsError(f"{path} already exists. Choose another name, or pass overwrite=True.")


def flush(path: Path) -> None:
    """Wait until the file is on the disk. Some file systems report a full disk only now."""
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def atomic_path(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary sibling of `path`, with its suffix, and move it into place on success."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not overwrite:
        refuse_existing(path)
    batch = _BATCH.get()
    if batch is not None and not path.parent.exists():
        batch.folders.append(path.parent)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.stem[:_STEM_LENGTH]}-{uuid.uuid4().hex[:_RANDOM_DIGITS]}{path.suffix}")
    try:
        yield temporary
        flush(temporary)
        move = _Move(temporary, path, overwrite)
        if batch is None:
            _Batch([move]).commit()
        else:
            batch.moves.append(move)
    except BaseException as error:
        temporary.unlink(missing_ok=True)
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            error.filename = str(path)
        raise


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Yield an open file that replaces `path` on success.

    On Linux it has no name until it is whole, so that even `kill -9` leaves no part of it behind.
    """
    with atomic_path(path, overwrite=True) as temporary:
        unnamed = _open_unnamed(path.parent)
        with open(temporary if unnamed is None else unnamed, "wb") as file:
            yield file
            file.flush()
            if unnamed is not None:
                os.fsync(unnamed)
                # Python follows the link only if it is given a descriptor, which an absolute path then ignores.
                os.link(f"/proc/self/fd/{unnamed}", temporary, src_dir_fd=unnamed)


def clear_temporaries(path: Path) -> None:
    """Remove what killed processes left of their attempts to write `path`."""
    stem = glob.escape(path.stem[:_STEM_LENGTH])
    digits = "[0-9a-f]" * _RANDOM_DIGITS
    with suppress(OSError):
        for leftover in path.parent.glob(f".{stem}-{digits}{glob.escape(path.suffix)}"):
            leftover.unlink()


def _open_unnamed(folder: Path) -> int | None:
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):  # not every file system can
            return os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666)
    return None
