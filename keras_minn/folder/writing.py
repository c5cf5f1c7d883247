"""Create and replace result folders.

A folder is built under a temporary name beside its destination and then renamed, so results are whole or absent.
Until then the destination holds the run's checkpoint, and any earlier results. Its ``report.json`` lists what was
written, and nothing but that and the checkpoint is ever deleted.

A kill while results are written leaves a hidden scratch folder, and one between the two renames leaves the whole folder
under a hidden name. The next command with that destination puts it back and clears the rest. A run holds its folder by
a lock of the operating system's, which ends with its process.
"""

import errno
import json
import math
import os
import platform
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from fem.files import flush

from .claim import Claim
from .reading import CHECKPOINT, FORMAT, checkpoints, read_report

_PACKAGES = ("keras-minn", "keras", "tensorflow", "tensorflow-probability", "numpy", "scipy", "gmsh", "sfepy")
_LITTER = {".DS_Store", "Thumbs.db"}  # left by file browsers that showed the pictures
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MOST_NAMED = 3  # files in one error


class AlreadyFinished(FileExistsError):
    """There is nothing to resume, because the folder holds its results. A command may take that for success."""


def as_report(kind: str, contents: dict[str, Any], version: int = 1) -> dict[str, Any]:
    """What ``report.json`` would hold, but with no `files` yet."""
    header = {"format": FORMAT, "format_version": version, "kind": kind}
    footer = {"versions": _versions(), "files": []}
    # The header comes first in the file, and `contents` cannot replace it.
    return plain(header | contents | header | footer)


def write_report(folder: Path, kind: str, contents: dict[str, Any], version: int = 1) -> dict[str, Any]:
    """Write ``report.json`` as the last file of `folder`, and return what it holds."""
    report = as_report(kind, contents, version)
    report["files"] = sorted({*_files(folder), "report.json"})
    (folder / "report.json").write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    return report


def checkpoint_path(out: str | Path, overwrite: bool = False, resume: bool = False) -> Path:
    """Check `out`, reserve it for this process, and return the file in it to checkpoint into.

    The file exists only if `resume` is set and there is a run to go on with. The reservation lasts until the results
    are written, `release(out)` is called, which belongs in a `finally`, or the process ends.
    Raises `AlreadyFinished` if `resume` without `overwrite` finds results and no checkpoint.
    """
    target = Path(out).resolve()
    _check_place(out)
    release(out)
    claim = Claim.take(target, out)
    try:
        saved = checkpoints(target)
        if resume and not (saved or overwrite) and (target / "report.json").exists():
            read_report(out)
            raise AlreadyFinished(f"{out} is finished, so there is nothing to resume; to run again, pass --overwrite")
        # A checkpoint beside results comes from a run that was told to replace them.
        claim.overwrite = overwrite or (resume and bool(saved))
        _check_contents(out, claim.overwrite)
        if not resume:
            for path in saved:
                path.unlink()
    except BaseException:
        claim.release()
        raise
    if resume and not saved:
        warnings.warn(f"{out} holds no checkpoint, so the run starts from the beginning", stacklevel=2)
    return Path(out) / f"{CHECKPOINT}.npz"


def release(out: str | Path) -> None:
    """End this process's reservation of `out`, if it has one."""
    if claim := Claim.held(Path(out).resolve()):
        claim.release()


def check_destination(out: str | Path, overwrite: bool = False) -> None:
    """Raise now if a result folder could not be written to `out` later. Leaves nothing behind."""
    target = Path(out).resolve()
    _check_place(out)
    claim = Claim.held(target)
    if claim is None and target.parent.exists():
        Claim.take(target, out).release()
    _check_contents(out, overwrite, claim)


def check_writable(path: Path, shown: str | Path) -> None:
    """Raise unless `path`, and any missing folders above it, can be created."""
    parent = next(folder for folder in path.resolve().parents if folder.exists())
    try:
        # Trying is the only test that holds for root, access lists and read-only disks.
        with tempfile.TemporaryFile(dir=parent):
            pass
    except OSError as error:
        message = f"cannot write {shown} ({parent}: {error.strerror}); choose another place"
        raise type(error)(message) from error


@contextmanager
def new_folder(out: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield an empty folder that becomes `out` if the block succeeds, and is removed if it fails."""
    target = Path(out).resolve()
    reserved = Claim.held(target)
    claim = reserved or Claim.take(target, out)
    staging = claim.scratch()
    try:
        try:
            staging.mkdir()
            yield staging
            for name in _files(staging):
                flush(staging / name)
        except BaseException as error:
            shutil.rmtree(staging, ignore_errors=True)
            if cause := _lack_of_room(error):
                again = "go on with --resume" if checkpoints(target) else "run again"
                raise OSError(
                    f"cannot write {out} ({cause}), which is left as it was; make room and {again}"
                ) from error
            raise
        try:
            _check_place(out)
            _check_contents(out, overwrite, reserved)
            claim.swap_in(staging)
        except OSError as error:
            # The destination was taken during the work, which may have cost hours.
            raise type(error)(f"{error}. The new results are kept in {claim.keep(staging)}") from error
    finally:
        claim.release()


def _lack_of_room(error: BaseException) -> str | None:
    """The system's words for a full disk or a quota, if that caused `error`."""
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        return os.strerror(error.errno)
    # TensorFlow and HDF5 have exceptions of their own, which carry no code but quote the system's words.
    return next((words for words in map(os.strerror, _NO_ROOM) if words in str(error)), None)


def _check_place(out: str | Path) -> None:
    target = Path(out).resolve()
    if target.exists():
        if not target.is_dir():
            raise FileExistsError(f"{out} exists and is not a folder; choose another name")
        if os.path.ismount(target) or Path.cwd().is_relative_to(target):
            raise FileExistsError(
                f"{out} cannot be replaced, as it is a mount point or holds the working directory; "
                f"name a new folder inside it, such as {Path(out) / 'results'}"
            )
        check_writable(target / "report.json", out)
    check_writable(target, out)


def _check_contents(out: str | Path, overwrite: bool, claim: Claim | None = None) -> None:
    """Raise unless all that `out` holds may go. Checkpoints may, for the run that has the `claim`."""
    folder = Path(out)
    saved = checkpoints(folder)
    if folder.is_dir() and any(path not in saved and path.name not in _LITTER for path in folder.iterdir()):
        written = _written_files(out, saved)
        # Without a claim, a checkpoint beside results is told of below, as an unfinished run.
        may_replace = claim.overwrite if claim else bool(saved)
        if not (overwrite or may_replace):
            raise FileExistsError(f"{out} already holds results; choose another name, or pass --overwrite")
        added = [name for name in _files(folder) if name not in written]
        if len(added) > _MOST_NAMED:
            added[_MOST_NAMED:] = ["..."]
        if added:
            raise FileExistsError(
                f"{out} holds files that are not part of its results ({', '.join(added)}); "
                "move them away, or choose another name"
            )
    if saved and not (overwrite or claim):
        raise FileExistsError(f"{out} holds an unfinished run; pass --resume to go on, or --overwrite to start again")


def _written_files(out: str | Path, saved: list[Path]) -> set[str]:
    """The files that the report in `out` lists, and the checkpoints `saved`. Raises if it is no result folder."""
    try:
        return {*read_report(out)["files"], *(path.name for path in saved)}
    except (FileNotFoundError, ValueError) as error:
        remedy = "move away all but its checkpoint, or choose another name" if saved else "choose another name"
        raise FileExistsError(
            f"{out} exists and is not a result folder of this release, so it is never overwritten; {remedy}"
        ) from error


def _files(folder: Path) -> list[str]:
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in paths if path.name not in _LITTER)


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def plain(value: Any) -> Any:
    """Strict JSON values: null for NaN and infinity, and of a path only its name."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.name if isinstance(value, PurePath) else value
