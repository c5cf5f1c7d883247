"""The formats that are left to meshio. Its readers are called directly, because `meshio.read` prints and exits."""

import importlib
import io
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem._cells import Block
from fem.formats import _encoding, hdf5
from fem.formats.limits import MOST_CELLS, MOST_FILE_BYTES, MOST_POINTS, check_size
from fem.formats.raw import RawMesh

_LOCK = threading.RLock()  # redirections of the standard streams must nest
# These readers wait for ever for a line that a cut-off file lacks; the value is whether they take text.
_ENDLESS = {"ansys": False, "mdpa": False, "ply": False, "off": True, "tecplot": True}
# These readers stop at an empty line, and that of STL at capitals too.
_BLANK_LINE = re.compile(r"(?m)^[ \t]*(\n|\Z)")
_TIDY: dict[str, Callable[[str], str]] = {
    "stl": lambda text: _BLANK_LINE.sub("", text).lower(),
    "su2": partial(_BLANK_LINE.sub, ""),
}
_HEADER_BYTES = 4096
# Where a header states the numbers of points and of cells.
_CLAIMS = {
    "off": (rb"OFF\s+(?:#.*+\s++)*+(\d+)", rb"OFF\s+(?:#.*+\s++)*+\d+\s+(\d+)"),
    "ply": (rb"element vertex (\d+)", rb"element face (\d+)"),
    "su2": (rb"NPOIN= *(\d+)", rb"NELEM= *(\d+)"),
    "tecplot": (rb"(?i)\b(?:NODES|N) *= *(\d+)", rb"(?i)\b(?:ELEMENTS|E) *= *(\d+)"),
    "avsucd": (rb"\A\s*(?:#.*+\s++)*+(\d+)", rb"\A\s*(?:#.*+\s++)*+\d+\s+(\d+)"),
}


def read(path: Path, name: str) -> RawMesh:
    check_size(path.stat().st_size, MOST_FILE_BYTES, "bytes")
    if name == "cgns":
        hdf5.check_closed(path)
    with _encoding.as_utf8(path, _TIDY.get(name)) as plain:
        _check_claims(plain, name)
        try:
            with quiet() as messages:
                found = _call(plain, name)
        except (PermissionError, EOFError):
            raise
        except ImportError as error:
            raise ValueError(f"this format needs another library. Run: pip install {error.name}.") from error
        except Exception as error:  # meshio's parsers raise every kind
            raise ValueError(str(error).rstrip(". ")) from error
    if "not closed" in messages.getvalue():  # meshio only prints this of a section that has no end
        raise EOFError
    return _as_raw(found, faceted=name == "stl")


def _as_raw(found: Any, faceted: bool) -> RawMesh:
    raw = RawMesh(found.points, [(block.type, block.data) for block in found.cells], faceted=faceted)
    raw.point_data = {key: partial(np.asarray, values) for key, values in found.point_data.items()}
    raw.cell_data = {key: partial(_through_blocks, parts, raw.blocks) for key, parts in found.cell_data.items()}
    for key, parts in found.cell_sets.items():
        for block, chosen in zip(found.cells, parts, strict=False):
            if chosen is not None and np.ndim(chosen) == 1:
                raw.name(key, (block.type, block.data[np.asarray(chosen, dtype=np.int64)]))
    return raw


def _through_blocks(parts: list[np.ndarray | None], blocks: list[Block]) -> np.ndarray:
    """Cell data as one array, with NaN for the blocks that have none."""
    shape = next(part for part in parts if part is not None).shape[1:]
    sizes = [len(rows) for _, rows in blocks]
    return np.concatenate([np.full((n, *shape), np.nan) if p is None else p for p, n in zip(parts, sizes, strict=True)])


@contextmanager
def quiet() -> Iterator[io.StringIO]:
    """Silence a library's warnings and printing. What it writes to the error stream is collected."""
    with (
        _LOCK,
        warnings.catch_warnings(),
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()) as text,
    ):
        warnings.simplefilter("ignore")
        yield text


def _check_claims(path: Path, name: str) -> None:
    """Refuse a header that claims more points or cells than the file has bytes, since meshio would allocate them."""
    if name not in _CLAIMS:
        return
    with open(path, "rb") as file:
        head = file.read(_HEADER_BYTES)
    points, cells = _CLAIMS[name]
    for pattern, limit, what in ((points, MOST_POINTS, "points"), (cells, MOST_CELLS, "cells")):
        claim = re.search(pattern, head)
        if claim and check_size(int(claim[1]), limit, what) > path.stat().st_size:
            raise EOFError


def _call(path: Path, name: str) -> Any:
    from meshio._helpers import reader_map

    if name in _ENDLESS:
        with _encoding.open_finite(path, text=_ENDLESS[name]) as file:
            return reader_map[name](file)
    if name == "tetgen":
        for part in (".node", ".ele"):
            if not any(line.strip()[:1].isdigit() for line in path.with_suffix(part).read_text().splitlines()):
                raise ValueError(f"its {part} file has no header")
    if name == "medit":  # meshio tells binary from text by the suffix, in lower case
        with open(path, "rb") as file:
            return importlib.import_module("meshio.medit._medit").read_binary_buffer(file)
    return reader_map[name](str(path))
