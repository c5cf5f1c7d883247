"""MATLAB's `.mat` files of any version. A struct's fields are `s/field`; a cell or struct array is `s/1`, `s/2`..."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from fem.formats import hdf5
from fem.formats.limits import MOST_FILES, check_room, check_size
from fem.formats.stored import LazyArrays, reading

Loaders = dict[str, Callable[[], np.ndarray]]
_MATRIX, _COMPRESSED = 14, 15  # the format's codes for types of element
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the types of element that hold numbers or text
_CELL, _STRUCT, _CHAR, _SPARSE = 1, 2, 4, 5  # and for classes of array
_LAST_NUMERIC = 15  # the classes after it are objects
_UINT32 = 6  # the type of the element that holds an array's flags
_CLASS_BITS, _COMPLEX_BIT = 0xFF, 0x800  # of those flags
_HEADER = 128  # bytes, of which the last two tell the byte order
_ORDERS = {b"IM": "<", b"MI": ">"}
_DEEPEST = 20  # levels of cells and structs, far below Python's limit of recursion


@contextmanager
def opened(path: Path) -> Iterator[Mapping[str, np.ndarray]]:
    """The numeric arrays, in the shapes that MATLAB shows. Objects and function handles are left unread."""
    import h5py

    if path.is_file() and h5py.is_hdf5(path):
        with hdf5.file(path) as root:
            yield LazyArrays(_version_73(root))
    else:
        with reading(path):
            yield LazyArrays(_older(path.read_bytes()))


def _version_73(root: Any) -> Loaders:
    def load(item: Any) -> np.ndarray:
        return np.zeros((0, 0)) if item.attrs.get("MATLAB_empty") else hdf5.load(item).T

    def member(reference: Any) -> np.ndarray:
        if not hasattr(item := root[reference], "dtype"):
            raise ValueError("a cell holds a struct or a sparse matrix. Save the samples as one plain array.")
        return load(item)

    found: Loaders = {}
    for name, item in hdf5.datasets(root).items():
        if name.startswith("#") or "MATLAB_sparse" in item.parent.attrs or "MATLAB_object_decode" in item.attrs:
            continue
        if item.dtype.kind == "O":
            check_size(item.size, MOST_FILES, "cells")
            # A struct array is stored field by field, and is named here element by element.
            head, _, field = name.rpartition("/") if "MATLAB_class" not in item.attrs else (name, "", "")
            for i, reference in enumerate(hdf5.load(item).ravel(), 1):
                found[f"{head}/{i}/{field}".strip("/")] = partial(member, reference)
        elif item.attrs.get("MATLAB_class") != b"char":
            found[name] = partial(load, item)
    return found


def _older(data: bytes) -> Loaders:
    from scipy.io import loadmat

    if order := _ORDERS.get(data[_HEADER - 2 : _HEADER]):
        data = _checked(data, order)
    elif 0 not in data[:4]:  # version 4 starts with a small integer
        raise ValueError("it is not a MATLAB file. In MATLAB or Octave, write it with save -v7.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = loadmat(io.BytesIO(data))
    except Exception as error:  # SciPy's parser raises every kind
        raise EOFError(str(error) or "unexpected content") from error
    found: Loaders = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            _collect(name, value, found)
    return found


def _collect(name: str, value: Any, found: Loaders) -> None:
    """Add the numeric arrays in `value` to `found`."""
    if sparse.issparse(value):
        found[name] = partial(_dense, value)
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.kind in "biufc":
        found[name] = lambda: value
    elif value.dtype.kind in "OV":
        for i, item in enumerate(value.ravel(order="F"), 1):
            if not value.dtype.names:  # a cell array
                _collect(f"{name}/{i}", item, found)
                continue
            head = name if value.size == 1 else f"{name}/{i}"
            for field in value.dtype.names:
                _collect(f"{head}/{field}", item[field], found)


def _dense(matrix: Any) -> np.ndarray:
    check_room(matrix.shape)
    if matrix.format == "csc":
        matrix.check_format()
    return matrix.toarray()


def _checked(data: bytes, order: str) -> bytes:
    """A version 5 file, unpacked and without its objects.

    SciPy trusts every tag: it allocates what they claim, and crashes on a type that does not exist.
    """
    kept: list[Any] = [data[:_HEADER]]
    for kind, body in _elements(memoryview(data)[_HEADER:], order, padded=False):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            kind, size = _unpack(order, stream.decompress(body, 8))
            check_room([size + sum(map(len, kept))], 2)
            body = memoryview(stream.decompress(stream.unconsumed_tail, size + 1))
            if len(body) != size or not stream.eof:
                raise EOFError("a variable is cut short")
        if kind != _MATRIX:
            raise EOFError("a variable has an unknown type")
        if checked := _matrix(body, order, 0):
            kept += [struct.pack(f"{order}II", _MATRIX, sum(map(len, checked))), *checked]
    return b"".join(kept)


def _matrix(body: memoryview, order: str, depth: int) -> list[Any]:
    """The bytes of a sound matrix, in pieces; none for an object."""
    parts = list(_elements(body, order, padded=True))
    if not parts:
        return []
    if len(parts) < 3 or parts[0][0] != _UINT32 or depth > _DEEPEST:
        raise EOFError("a variable has no header")
    flags = _unpack(order, parts[0][1])[0]
    kind = flags & _CLASS_BITS
    if kind not in (_CELL, _STRUCT) and not _CHAR <= kind <= _LAST_NUMERIC:
        return []
    own, nested = _expected_parts(parts, flags, order)
    types = [tag for tag, _ in parts]
    if len(parts) != own + nested or not _PLAIN.issuperset(types[:own]) or set(types[own:]) - {_MATRIX}:
        raise EOFError("a variable does not hold what its header says")
    if kind == _CHAR:
        return []
    pieces: list[Any] = []
    for i, (tag, part) in enumerate(parts):
        inner = [part] if i < own else _matrix(part, order, depth + 1)
        size = sum(map(len, inner))
        pieces += [struct.pack(f"{order}II", tag, size), *inner, bytes(-size % 8)]
    return pieces


def _expected_parts(parts: list[tuple[int, memoryview]], flags: int, order: str) -> tuple[int, int]:
    """How many plain elements a matrix has by its header, and how many matrices after them.

    Every matrix begins with three elements: its flags, its shape and its name.
    """
    kind = flags & _CLASS_BITS
    dimensions = parts[1][1]
    shape = np.frombuffer(dimensions, f"{order}i4", len(dimensions) // 4).tolist()
    arrays = 2 if flags & _COMPLEX_BIT else 1
    if kind == _SPARSE:  # its rows and the starts of its columns come before the values
        return 5 + arrays, 0
    check_room(shape, 1)
    if kind == _CELL:
        return 3, math.prod(shape)
    if kind == _CHAR:
        return 4, 0
    if kind != _STRUCT:
        return 3 + arrays, 0
    # A struct goes on with the length of a field's name, and all the names.
    count = math.prod(shape)
    if len(parts) >= 5 and len(parts[3][1]) == 4:
        check_size(count, MOST_FILES, "structs")
        (name_length,) = struct.unpack(f"{order}i", parts[3][1])
        count *= len(parts[4][1]) // max(1, name_length)
    return 5, count


def _elements(data: memoryview, order: str, padded: bool) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each element. If they are `padded`, each takes a multiple of eight bytes."""
    start = 0
    while start < len(data):
        kind, size = _unpack(order, data[start : start + 8])
        if kind >> 16:  # up to four bytes share the tag
            yield kind & 0xFFFF, data[start + 4 : start + 4 + min(kind >> 16, 4)]
            size = 0
        elif start + 8 + size > len(data):
            raise EOFError("a variable is cut short")
        else:
            yield kind, data[start + 8 : start + 8 + size]
        padding = -size % 8 if padded else 0
        start += 8 + size + padding


def _unpack(order: str, tag: bytes | memoryview) -> tuple[int, int]:
    if len(tag) != 8:
        raise EOFError("a variable is cut short")
    return struct.unpack(f"{order}II", tag)
