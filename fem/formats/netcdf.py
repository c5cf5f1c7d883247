"""The variables of a netCDF file, which is of the classic kind or else HDF5."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fem.formats import by_meshio, hdf5

_CLASSIC = (b"CDF\x01", b"CDF\x02")  # what those files begin with
_LARGE = b"CDF\x05"


@contextmanager
def variables(path: Path) -> Iterator[Mapping[str, Any]]:
    """The variables by name. Each has a shape, and an index gives its values, which must be copied to be kept."""
    from scipy.io import netcdf_file

    start = _start(path)
    if start == _LARGE:
        raise ValueError("it is in netCDF's format CDF-5, whose values are not read. Convert it by `nccopy -k nc4`.")
    if start in _CLASSIC:
        with by_meshio.quiet(), netcdf_file(path, mmap=True) as file:
            yield file.variables
    else:
        with hdf5.file(path) as root:
            yield root


def is_cut_short(path: Path) -> bool:
    """Whether it is a classic file that lacks its end, which netCDF's own library would fill with zeros."""
    from scipy.io import netcdf_file

    if _start(path) not in _CLASSIC:
        return False
    # SciPy's error is not kept: it holds the half-opened file, which would warn whenever it is collected.
    with by_meshio.quiet():
        try:
            netcdf_file(path, mmap=True).close()  # it maps each array, and fails if one is not there
        except (ValueError, TypeError, LookupError):
            return True
    return False


def _start(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(len(_LARGE))
