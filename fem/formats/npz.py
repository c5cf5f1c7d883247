"""NumPy's `.npy` and `.npz` files. Pickled arrays are refused, never loaded."""

import errno
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from fem.files import PathLike, atomic_path
from fem.formats.errors import unreadable
from fem.formats.limits import check_room
from fem.formats.stored import LazyArrays, require_file

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, TokenError, SyntaxError)
_ENCRYPTED = 1  # the flag of a member of a ZIP archive


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    if member.flag_bits & _ENCRYPTED:
        raise ValueError("it is encrypted. Save it again without a password.")
    with archive.open(member) as file:
        return _read(file, member.file_size)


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
    require_file(path)
    try:
        with open(path, "rb") as file:
            start = file.read(6)
            file.seek(0)
            if start == npy.MAGIC_PREFIX:
                yield {path.stem: _read(file, path.stat().st_size)}
            elif start.startswith(b"PK"):
                with zipfile.ZipFile(file) as archive:
                    members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
                    yield LazyArrays({each.filename[:-4]: partial(_read_member, archive, each) for each in members})
            else:
                cause = "not a NumPy file" if start else "empty"
                raise ValueError(f"it is {cause}. Write it with numpy.save or numpy.savez.")
    except _DAMAGE as error:
        raise unreadable(path, f"it is damaged ({error}). Copy or save it again.") from error
    except OSError as error:
        if error.errno != errno.EINVAL:  # which an offset outside the file gives
            raise
        raise unreadable(path, "it is damaged. Copy or save it again.") from error
    except KeyError as error:
        raise unreadable(path, f"it lacks the array {error}. Save it again.") from error
    except (ValueError, TypeError) as error:
        raise unreadable(path, str(error)) from error


def check_version(arrays: Mapping[str, np.ndarray], key: str, known: int) -> None:
    """Refuse a file whose version, in the array `key`, is later than the `known` one."""
    if key in arrays and int(arrays[key]) > known:
        raise ValueError(
            f"it has format version {int(arrays[key])}, from a newer release; this one reads up to {known}. "
            "Upgrade keras-minn."
        )


def write(path: PathLike, arrays: Mapping[str, Any], *, overwrite: bool = False) -> None:
    # Given a name, NumPy would add ".npz" to it.
    with atomic_path(path, overwrite) as temporary, open(temporary, "wb") as file:
        np.savez(file, **arrays)
