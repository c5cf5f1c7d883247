"""NumPy's `.npy` and `.npz` files. Pickled arrays are refused, never loaded."""

from __future__ import annotations

import errno
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fem.files import PathLike, atomic_path
from fem.io.arrays._base import check_room
from fem.mesh import Mesh

MESH_VERSION = 1
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, TokenError, SyntaxError)


class _Archive(Mapping[str, np.ndarray]):
    """An `.npz` file's arrays, each read when asked for."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}

    def __getitem__(self, name: str) -> np.ndarray:
        member = self._members[name]
        if member.flag_bits & 1:
            raise ValueError("it is encrypted. Save it again without a password.")
        with self._archive.open(member) as file:
            return _read(file, member.file_size)

    def __contains__(self, name: object) -> bool:
        return name in self._members

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


def _read(file: IO[bytes], size: int) -> np.ndarray:
    """One array, its header checked before anything is allocated."""
    header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which are never loaded. Save a rectangular array of numbers."
        )
    needed = math.prod(shape) * dtype.itemsize
    if needed > size - file.tell():
        raise EOFError(f"an array of shape {shape} is cut short")
    check_room(shape, dtype.itemsize)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


@contextmanager
def opened(path: PathLike) -> Iterator[Mapping[str, np.ndarray]]:
    """The arrays of an `.npz` file, or the one of an `.npy`. Errors raised meanwhile name the file."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the working directory.")
    try:
        with open(path, "rb") as file:
            start = file.read(6)
            file.seek(0)
            if start == npy.MAGIC_PREFIX:
                yield {path.stem: _read(file, path.stat().st_size)}
            elif start.startswith(b"PK"):
                with zipfile.ZipFile(file) as archive:
                    yield _Archive(archive)
            else:
                cause = "not a NumPy file" if start else "empty"
                raise ValueError(f"it is {cause}. Write it with numpy.save or numpy.savez.")
    except _DAMAGE as error:
        raise ValueError(f"Cannot read {path}: it is damaged ({error}). Copy or save it again.") from error
    except OSError as error:
        if error.errno != errno.EINVAL:  # which an offset outside the file gives
            raise
        raise ValueError(f"Cannot read {path}: it is damaged. Copy or save it again.") from error
    except KeyError as error:
        raise ValueError(f"Cannot read {path}: it lacks the array {error}. Save it again.") from error
    except (ValueError, TypeError) as error:
        raise ValueError(f"Cannot read {path}: {error}") from error


def check_version(arrays: Mapping[str, np.ndarray], key: str, known: int) -> None:
    if key in arrays and int(arrays[key]) > known:
        raise ValueError(
            f"it has format version {int(arrays[key])}, from a newer release; this one reads up to {known}. "
            "Run: pip install -U keras-minn"
        )


def write(path: PathLike, arrays: Mapping[str, Any], *, overwrite: bool = False) -> None:
    # Given a name, NumPy would add ".npz" to it.
    with atomic_path(path, overwrite) as temporary, open(temporary, "wb") as file:
        np.savez(file, **arrays)


def write_mesh(mesh: Mesh, path: Path, overwrite: bool) -> None:
    write(path, {"mesh_version": np.array(MESH_VERSION), **mesh.to_arrays()}, overwrite=overwrite)
