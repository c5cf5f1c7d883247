"""The mesh formats that meshio knows.

Its readers are called directly, because `meshio.read` prints and exits on a file that it cannot read.
"""

from __future__ import annotations

import io
import math
import shutil
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from fem._files import atomic_path
from fem.io import _text, gmsh_format
from fem.io._cleaning import Block, build_mesh
from fem.mesh import Mesh

_LOCK = threading.RLock()  # redirections of the standard streams must nest
# These readers wait for ever for a line that a cut-off file lacks; the value is whether they take text.
_ENDLESS = {"ansys": False, "mdpa": False, "ply": False, "nastran": True, "off": True, "tecplot": True}
_XML = {"dolfin-xml", "vtu", "xdmf"}  # these declare their own encoding


def read_meshio(path: Path) -> Any:
    """A file's points, cells and data as a `meshio.Mesh`, or a `ValueError` that says why not."""
    return _parse(Path(path))[0]


def read_mesh(path: Path) -> Mesh:
    raw, named = _parse(path)
    try:
        return build_mesh(raw.points, [(block.type, block.data) for block in raw.cells], named)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error


def _parse(path: Path) -> tuple[Any, dict[str, list[Block]]]:
    formats, causes = _formats(path), []
    if not path.stat().st_size:
        raise ValueError(f"Cannot read {path}: it is empty. Export the mesh again.")
    for name in formats:
        try:
            with _quiet() as messages, _text.as_utf8(path, keep=name in _XML) as plain:
                raw = _read(plain, name)
            if "not closed" in messages.getvalue():
                raise EOFError("the file is cut short")
            named = gmsh_format.groups(raw) if name == "gmsh" else _cell_sets(raw)
            break
        except PermissionError:
            raise
        except Exception as error:  # noqa: BLE001  meshio's parsers raise every kind
            causes.append(" ".join(str(error).split())[:200] or "unexpected content")
    else:
        raise ValueError(
            f"Cannot read {path} as a mesh in {' or '.join(formats)} format ({causes[0]}). "
            "Check that it is complete and that its suffix names its format, or export it again."
        )
    return raw, named


def write_mesh(mesh: Mesh, path: Path, overwrite: bool) -> None:
    import meshio

    name = _formats(path)[0]
    native = name in ("dolfin-xml", "medit", "xdmf") and mesh.points.shape[1] > 1
    points = mesh.points if native else np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
    with atomic_path(path, overwrite) as temporary, tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, path.name)
        try:
            with _quiet():
                if name == "gmsh":
                    gmsh_format.write(draft, mesh, points)
                else:
                    options = {"data_format": "XML"} if name == "xdmf" else {}  # no HDF5 file beside it
                    raw = meshio.Mesh(points.copy(), [(mesh.cell_type, mesh.cells.copy())])
                    meshio.write(draft, raw, name, **options)
            # Writers skip the cells that their format lacks, with only a warning.
            copy = read_mesh(draft)
            if len(copy.cells) != len(mesh.cells) or not math.isclose(copy.measure, mesh.measure, rel_tol=1e-3):
                raise ValueError("cells were lost")
            if len(list(Path(folder).iterdir())) > 1:
                raise ValueError("the format takes several files")
        except OSError:
            raise
        except Exception as error:
            raise ValueError(
                f"Cannot write {path}: the {name} format does not hold this mesh of {mesh.cell_type} cells. "
                "Use .vtu, .msh or .npz."
            ) from error
        shutil.copyfile(draft, temporary)


def _formats(path: Path) -> list[str]:
    from meshio import extension_to_filetypes as known

    names = [name for suffix in known if path.name.lower().endswith(suffix) for name in known[suffix]]
    if not names:
        raise ValueError(
            f"The suffix of {path} names no mesh format. Use one such as .msh, .vtu, .vtk, .xdmf, .mesh, "
            ".inp, .bdf, .xml or .npz."
        )
    return sorted(names, key=lambda name: name != "gmsh")  # ANSYS claims .msh too


def _read(path: Path, name: str) -> Any:
    import meshio
    from meshio._helpers import reader_map

    if name == "gmsh":
        return gmsh_format.read(path)
    if name == "dolfin-xml":
        # The public reader also parses every `name_*.xml` beside the file.
        return meshio.Mesh(*meshio.dolfin._dolfin._read_mesh(str(path))[:2])
    if name in _ENDLESS:
        with _text.open_finite(path, text=_ENDLESS[name]) as file:
            return reader_map[name](file)
    if name == "tetgen":
        for part in (".node", ".ele"):
            if not any(line.strip()[:1].isdigit() for line in path.with_suffix(part).read_text().splitlines()):
                raise EOFError(f"its {part} file has no header")
    if name == "xdmf" and b"Temporal" in path.read_bytes():
        with meshio.xdmf.TimeSeriesReader(path) as series:
            return meshio.Mesh(*series.read_points_cells())
    return reader_map[name](str(path))


def _cell_sets(raw: Any) -> dict[str, list[Block]]:
    return {
        name: [
            (block.type, block.data[np.asarray(chosen, dtype=np.int64)])
            for block, chosen in zip(raw.cells, parts, strict=False)
            if chosen is not None and np.ndim(chosen) == 1 and block.dim < max(b.dim for b in raw.cells)
        ]
        for name, parts in raw.cell_sets.items()
    }


@contextmanager
def _quiet() -> Iterator[io.StringIO]:
    with (
        _LOCK,
        warnings.catch_warnings(),
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()) as text,
    ):
        warnings.simplefilter("ignore")
        yield text
