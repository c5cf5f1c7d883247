"""The formats that VTK and the readers built on it take. They run in a process of their own: see `_worker`."""

import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem._cells import dimension
from fem.formats import _scan, _vtk_cells, by_meshio, hdf5, netcdf, polytopes
from fem.formats.limits import MOST_FILE_BYTES, MOST_POINTS, check_room, check_size, total_memory
from fem.formats.raw import Fields, RawMesh, joined

_INSTALL = "this format needs the extra `solvers`. Run: pip install vtk pyvista-frd-reader mapdl-archive."
_CASES = ("ensight", "openfoam", "decomposed openfoam")  # a file that stands for others, so it is read where it lies
_SECONDS, _CASE_SECONDS, _BYTES_A_SECOND = 60, 1800, 1e6  # allowed for a step: far more than a sound file takes
_FORMAT_LINE = re.compile(rb"\n\(\d.*")  # Fortran's, which the reader of Ansys archives knows in lower case only
_END_OF_BLOCK = re.compile(rb"\n *-1\b")  # of an Ansys archive's elements


class _Session:
    """One worker, started when it is first needed, and a folder for the files that it is shown."""

    def __init__(self, stack: ExitStack) -> None:
        self.stack = stack
        self.worker: Any = None
        self.folder: str | None = None

    def alone(self, path: Path, suffix: str, content: bytes | None) -> Path:
        """The file in a folder of its own, since readers also open its neighbours of like names."""
        self.folder = self.folder or self.stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        link = Path(tempfile.mkdtemp(dir=self.folder), "file" + suffix)
        if content is not None:
            link.write_bytes(content)
            return link
        try:
            link.symlink_to(path.absolute())
        except OSError:  # Windows lets few users make links
            shutil.copyfile(path, link)
        return link

    def _start(self) -> None:
        command = [sys.executable, "-P", str(Path(__file__).with_name("_worker.py")), str(total_memory())]
        environment = os.environ | {"HDF5_USE_FILE_LOCKING": "FALSE", "OPENBLAS_NUM_THREADS": "1"}
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
        )
        self.worker = self.stack.enter_context(process)
        self.stack.callback(self.worker.kill)

    def ask(self, request: dict[str, Any]) -> tuple[list[float], list[dict[str, np.ndarray]]]:
        """A file's times, and the arrays of each of its pieces at the step that `request` names."""
        if self.worker is None:
            self._start()
        with suppress(BrokenPipeError):
            os.write(self.worker.stdin.fileno(), json.dumps(request).encode() + b"\n")
        if not (line := self.worker.stdout.readline()):
            self.worker = None
            raise ValueError("its reader crashed or did not finish")
        answer = json.loads(line)
        if answer.get("error") in ("ImportError", "ModuleNotFoundError"):
            raise ValueError(_INSTALL)
        if answer.get("error") == "MemoryError":
            raise ValueError("it claims more than the limits or the memory allow. Export a smaller part.")
        if "error" in answer:
            raise ValueError(answer["message"].rstrip(". \n"))
        return answer["times"], [{name: self._array(*form) for name, *form in piece} for piece in answer["pieces"]]

    def _array(self, dtype: str, shape: list[int]) -> np.ndarray:
        check_room(shape)
        values = np.empty(math.prod(shape), dtype)
        if self.worker.stdout.readinto(values.view(np.uint8)) != values.nbytes:
            raise ValueError("its reader crashed or did not finish")
        return values.reshape(shape)


_SESSION: ContextVar[_Session] = ContextVar("session")


@contextmanager
def session() -> Iterator[_Session]:
    """Files read meanwhile share a worker, whose start takes far longer than a small file."""
    if (current := _SESSION.get(None)) is not None:
        yield current
        return
    with ExitStack() as stack:
        current = _Session(stack)
        token = _SESSION.set(current)
        stack.callback(_SESSION.reset, token)
        yield current


def reader(kind: str) -> Callable[[Path], RawMesh]:
    return partial(read, kind=kind)


def read(path: Path, kind: str, content: bytes | None = None) -> RawMesh:
    """The first step, with the others to be read during the `session`. `content` stands in for the file's own."""
    size = check_size(path.stat().st_size, MOST_FILE_BYTES, "bytes")
    if content is None and kind != "ansys" and path.suffix.lower() == ".gz":
        raise ValueError("this format is not read while it is gzipped. Unpack it.")
    hdf5.check_closed(path)
    if netcdf.is_cut_short(path):
        raise EOFError
    if kind == "ansys":
        content = _ansys_archive(path)
    if kind in _CASES:
        shown = path.absolute()
        seconds: float = _CASE_SECONDS
    else:
        suffix = ".cdb" if kind == "ansys" else ""
        shown = _SESSION.get().alone(path, suffix, content)
        seconds = _SECONDS + size / _BYTES_A_SECOND
    request = {"kind": kind, "file": str(shown), "seconds": seconds, "points": MOST_POINTS}
    try:
        times, pieces = _SESSION.get().ask(request | {"step": 0})
        first = _mesh(pieces)
    except ValueError:
        if kind in ("cgns", "exodus"):  # meshio writes a CGNS of its own, and reads Exodus if netCDF4 is there
            with suppress(ValueError):
                return by_meshio.read(path, kind)
        raise

    def step(k: int) -> RawMesh:
        return _mesh(_SESSION.get().ask(request | {"step": k})[1]) if k else first

    steps = [(time, partial(step, k)) for k, time in enumerate(times)]
    return replace(first, steps=steps, check_steps=partial(_check_times, times))


def _check_times(times: list[float]) -> None:
    """VTK is asked for a step by its time, and gives the first that is no earlier."""
    if (np.diff(times) <= 0).any():
        raise ValueError("its times do not rise, so its steps cannot be told apart. Write it with times that do.")


def _ansys_archive(path: Path) -> bytes:
    """An archive as its reader needs it, if its last block of elements has an end."""
    content = _scan.load(path).replace(b"\r\n", b"\n")
    content = _FORMAT_LINE.sub(lambda line: line[0].lower(), content)
    last_block = content.upper().rfind(b"\nEBLOCK")
    if last_block >= 0 and not _END_OF_BLOCK.search(content, last_block):
        raise EOFError
    return content


def _mesh(pieces: list[dict[str, np.ndarray]]) -> RawMesh:
    """The pieces of the highest dimension as one. The others are boundaries, which lack some of the fields."""
    if not pieces:
        raise ValueError("its reader found no mesh")
    parts = [replace(_piece(piece), components=_components(piece)) for piece in pieces]
    dims = [max((dimension(name) for name, _ in part.blocks), default=0) for part in parts]
    return joined([part for part, dim in zip(parts, dims, strict=True) if dim == max(dims)], are_regions=True)


def _under(heading: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {key.partition("/")[2]: values for key, values in arrays.items() if key.startswith(f"{heading}/")}


def _components(arrays: dict[str, np.ndarray]) -> dict[str, tuple[str, ...]]:
    return {name: tuple(names.tolist()) for name, names in _under("components", arrays).items()}


def _piece(arrays: dict[str, np.ndarray]) -> RawMesh:
    data: dict[str, Fields] = {"point": {}, "cell": {}}
    for place, fields in data.items():
        for name, values in _under(place, arrays).items():
            if not name.startswith("Pedigree"):
                fields[name] = partial(np.asarray, values)
    if "cells" not in arrays:
        return RawMesh(arrays["points"], point_data=data["point"])
    faces = None
    if "faces" in arrays:
        faces_of_cells = arrays["sides ends"], arrays["sides"].astype(np.int64)
        points_of_faces = arrays["faces ends"], arrays["faces"].astype(np.int64)
        faces = polytopes.of_lists(faces_of_cells, points_of_faces)
    cells = np.diff(arrays["cells ends"], prepend=0), arrays["cells"]
    return _vtk_cells.unstructured(arrays["points"], cells, arrays["types"], data["point"], data["cell"], faces)
