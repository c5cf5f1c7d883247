"""Choosing a mesh file's reader or writer, and giving its faults one clear message.

To add a format, write a module whose `read` returns a `RawMesh`, and add a row to the table here. Pass every count from
a header through `limits.check_size`, and add a sample to the files that `tests/fem/formats/` cuts and scrambles.
"""

import gzip
import lzma
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np

from fem._cells import Block
from fem.files import PathLike, atomic_path
from fem.formats import (
    _encoding,
    abaqus,
    by_library,
    by_meshio,
    calculix,
    cgns,
    comsol,
    dolfin,
    ensight,
    exodus,
    fluent,
    freefem,
    ghosts,
    gmsh,
    lsdyna,
    med,
    medit,
    nastran,
    openfoam,
    polytopes,
    tecplot,
    unsupported,
    vtk_legacy,
    vtk_xml,
    xdmf,
)
from fem.formats.errors import Unreadable, has_remedy, one_line, unreadable
from fem.formats.raw import NoCells, RawMesh, with_ids
from fem.formats.stored import MARKERS

# The readers, with their suffixes and, if there is one, what their files begin with. meshio takes the other formats.
_FORMATS: dict[str, tuple[Callable[[Path], RawMesh], str, bytes]] = {
    "Gmsh": (gmsh.read, ".msh .msh2 .msh4 .gmsh", rb"\$(MeshFormat|Comments)"),
    "legacy VTK": (vtk_legacy.read, ".vtk", rb"(?i:# vtk DataFile)"),
    "VTK XML": (vtk_xml.read, ".vtu .vtp .vts .vtr .vti .pvtu .pvtp .pvts .pvtr .pvti .vtm .pvd", rb"<(?s:.*?)VTKFile"),
    "XDMF": (xdmf.read, ".xdmf .xmf .xdmf2 .xdmf3 .xmf2 .xmf3", rb"<(?s:.*?)Xdmf"),
    "DOLFIN XML": (dolfin.read, ".xml", rb"<(?s:.*?)dolfin"),
    "Medit": (medit.read, ".mesh", rb"(#.*+\s++)*+MeshVersionFormatted"),
    "Ansys archive": (by_library.reader("ansys"), ".cdb", rb"(?ims:.*?^nblock,)"),
    "LS-DYNA": (lsdyna.read, ".k .key .dyn", rb"(\$.*+\s++)*+(?i:\*KEYWORD)"),
    "Abaqus": (abaqus.read, ".inp", rb"(?i:\*(\*|heading|node|part|preprint))"),
    "Nastran": (nastran.read, ".bdf .nas .fem .nastran .blk", rb"(?ms:.*?^(BEGIN BULK|GRID[ ,*\t]|CEND|SOL ))"),
    "COMSOL": (comsol.read, ".mphtxt .txt .csv", rb'"?(%|#.*COMSOL)'),
    "FreeFEM": (freefem.read, "", rb"\d+ +\d+ +\d+\s*\n"),
    "Fluent": (fluent.read, ".cas", rb"\(\d+\s"),
    "Tecplot": (tecplot.read, ".tec", tecplot.START),
    "MED": (med.read, ".med .rmed", b""),
    "CalculiX": (calculix.read, ".frd", b""),
    "Exodus": (exodus.read, ".e .exo .ex2 .exii .g .gen", b""),
    "CGNS": (cgns.read, ".cgns", b""),
    "EnSight": (ensight.read, ".case .encas", b""),
    "VTKHDF": (by_library.reader("vtkhdf"), ".vtkhdf .hdf", b""),
    "OpenFOAM": (openfoam.read, ".foam .openfoam", b""),
}
_BY_SUFFIX = {suffix: name for name, (_, suffixes, _) in _FORMATS.items() for suffix in suffixes.split()}
# Suffixes that several programs use, and the formats that the content may show them to be.
_SHARED = {
    ".msh": ["FreeFEM", "Fluent"],
    ".dat": ["COMSOL", "Nastran", "Tecplot", "Ansys archive"],
    ".inp": ["Ansys archive"],
    ".plt": ["Tecplot"],
    ".xml": ["VTK XML", "XDMF"],
    ".txt": list(_FORMATS),
}
_HEAD = 1 << 16  # bytes
_DAMAGE = (ValueError, LookupError, ArithmeticError, TypeError, SyntaxError, OSError, zlib.error, lzma.LZMAError)
_LONGEST_CAUSE, _LONGEST_DETAIL = 3000, 400  # characters: a message may quote a whole line of a damaged file


class _FileWithoutCells(Unreadable, NoCells):
    """`NoCells`, once the file is named."""


def read_meshio(path: PathLike) -> Any:
    """A file's points, cells and data as a `meshio.Mesh`, or a `ValueError` that says why not."""
    import meshio

    with parsed(existing(path)) as raw:
        ends = np.cumsum([0, *(len(rows) for _, rows in raw.blocks)])
        cell_data = {name: np.split(load(), ends[1:-1]) for name, load in raw.cell_data.items() if raw.blocks}
        return meshio.Mesh(raw.points, raw.blocks, {name: load() for name, load in raw.point_data.items()}, cell_data)


def write(
    path: Path,
    points: np.ndarray,
    block: Block,
    boundaries: Mapping[str, np.ndarray],
    is_whole: Callable[[Path], bool],
    overwrite: bool,
    regions: Mapping[str, np.ndarray],
) -> None:
    """Write a mesh of one cell type. `is_whole` must read a draft back, since writers skip cells that they lack."""
    import meshio

    name = "gmsh" if path.suffix.lower() == ".msh" else _meshio_format(path)
    if not name:
        raise ValueError(f"The suffix of {path} names no mesh format that can be written. Use .vtu, .msh or .npz.")
    holds_two_coordinates = name in ("dolfin-xml", "medit", "xdmf")
    if points.shape[1] == 1 or not holds_two_coordinates:
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    if name == "vtu":  # it holds every kind of cell, and our writer is far quicker
        vtk_xml.write(path, RawMesh(points, [block]), (), overwrite)
        return
    with atomic_path(path, overwrite) as temporary, tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, path.name.lower())
        try:
            with by_meshio.quiet():
                if name == "gmsh":
                    gmsh.write(draft, points, block, boundaries, regions)
                else:
                    options = {"data_format": "XML"} if name == "xdmf" else {}  # no HDF5 file beside it
                    raw = meshio.Mesh(points.copy(), [(block[0], block[1].copy())])
                    meshio.write(draft, raw, name, **options)
            if not is_whole(draft):
                raise ValueError("cells were lost")
            if len(list(Path(folder).iterdir())) > 1:
                raise ValueError("the format takes several files")
        except OSError:
            raise
        except Exception as error:
            raise ValueError(
                f"Cannot write {path}: the {name} format does not hold this mesh of {block[0]} cells. "
                "Use .vtu, .msh or .npz."
            ) from error
        shutil.copyfile(draft, temporary)


def existing(name: PathLike) -> Path:
    path = Path(name)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the working directory.")
    return path


def head(path: Path) -> bytes:
    """The start of a file, from which its format can be told."""
    with suppress(OSError, EOFError, zlib.error):  # its reader names the fault of a damaged archive
        if path.suffix.lower() == ".gz":
            with gzip.open(path) as packed:
                return _encoding.as_ascii_superset(packed.read(_HEAD)).lstrip()
    with open(path, "rb") as file:
        return _encoding.as_ascii_superset(file.read(_HEAD)).lstrip()


def tidied(raw: RawMesh) -> RawMesh:
    """A reader's mesh with its ids, and without ghost cells and polygons."""
    return polytopes.without_polygons(ghosts.without_ghost_cells(with_ids(raw)))


@contextmanager
def parsed(path: Path) -> Iterator[RawMesh]:
    """A file's content. Errors raised meanwhile name the file, the cause and the remedy, in one line."""
    start = head(path)
    unsupported.refuse(path, start)
    name = format_of(path, start)
    if name is None:
        raise _unknown_suffix(path)
    if not start and path.suffix.lower() not in MARKERS:
        raise unreadable(path, "it is empty. Export the mesh again.")
    raw = None
    try:
        with np.errstate(all="ignore"), by_library.session():  # what overflows is refused as not finite
            raw = _FORMATS[name][0](path) if name in _FORMATS else by_meshio.read(path, name)
            yield tidied(raw)
    except (PermissionError, Unreadable):
        raise
    except (EOFError, *_DAMAGE) as error:
        misnamed = _wrong_suffix(name, start) if raw is None else None
        kind = _FileWithoutCells if isinstance(error, NoCells) else Unreadable
        raise unreadable(path, misnamed or _cause(error, name), kind) from error


def _unknown_suffix(path: Path) -> ValueError:
    message = (
        f"The suffix of {path} names no mesh format. Use one such as .msh, .vtu, .vtk, .xdmf, .mesh, "
        ".inp, .bdf, .cdb, .exo, .cgns, .xml, .mphtxt, .mat or .npz."
    )
    if path.suffix.lower() == ".gz":
        message += " Or unpack it."
    return ValueError(message)


def _wrong_suffix(name: str, start: bytes) -> str | None:
    """The cause and the remedy, if a file that was read in the format `name` begins like another."""
    seen = _seen(start)
    if not seen or name in seen:
        return None
    suffixes = _FORMATS[seen[0]][1].split()
    if not suffixes:
        return None
    return f"its suffix says {name}, but it looks like {seen[0]}. Rename it to end in {suffixes[0]}."


def _cause(error: Exception, name: str) -> str:
    """The cause and the remedy of an error in a file of the format `name`."""
    if isinstance(error, EOFError):
        return f"it is cut short, or claims more than it holds. Copy or export the {name} file again."
    if has_remedy(error):
        return one_line(error)[:_LONGEST_CAUSE]
    detail = one_line(error)[:_LONGEST_DETAIL] if isinstance(error, ValueError | ParseError | OSError) else ""
    return (
        f"it is damaged or not in {name} format ({detail or 'unexpected content'}). "
        "Check that it is complete and that its suffix names its format, or export it again."
    )


def format_of(path: Path, start: bytes) -> str | None:
    """The name of the format of a file that begins with `start`."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    suffix = re.sub(r"^\.e-s\d+$", ".e", suffix)  # MOOSE numbers the files of an adapted mesh so
    if told := [name for name in _seen(start) if name in _SHARED.get(suffix, ())]:
        return told[0]
    return _BY_SUFFIX.get(suffix) or _meshio_format(path)


def _seen(start: bytes) -> list[str]:
    """The formats whose files may begin with `start`."""
    return [name for name, (*_, pattern) in _FORMATS.items() if pattern and re.match(pattern, start)]


def _meshio_format(path: Path) -> str | None:
    from meshio import extension_to_filetypes as known

    return next((known[suffix][0] for suffix in known if path.name.lower().endswith(suffix)), None)
