"""Meshing through pygmsh, with Gmsh's global state kept in check."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from fem.formats.limits import total_memory
from fem.mesh import Mesh

_LOCK = threading.Lock()  # Gmsh has one state for the whole process
_FIRST_SIZE = {2: 0.722, 3: 0.48}  # Gmsh's size is a typical edge; this share of h makes the longest about h
_CELL_MEASURE = {2: 0.43, 3: 0.2}  # of a typical triangle and tetrahedron, where Gmsh's size is 1
_SIMPLEX_TYPE = {2: 2, 3: 4}  # Gmsh's numbers for triangles and tetrahedra
_MOST_RATIO = 1.1  # of the largest diameter to h, as `Shape.mesh` promises
_CLOSE_RATIO = 0.9
_ATTEMPTS = 12
_UPWARD_ATTEMPTS = 3  # a shape with features smaller than h cannot reach it
_BYTES_PER_CELL = 600  # while meshing, to refuse an `h` that would exhaust memory
_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,  # more would make the mesh differ from run to run
    "General.AbortOnError": 2,
    "Geometry.OCCParallel": 0,
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.RandomSeed": 1,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeExtendFromBoundary": 1,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MeshSizeMax": 1e22,
}
_EMPTY = "The shape is empty: a difference removed everything, or the parts of an intersection do not overlap."


@dataclass(frozen=True)
class Frame:
    """Coordinates in which the shape is about 1 across, since Gmsh's tolerances are absolute."""

    origin: np.ndarray
    unit: float

    def point(self, point: Sequence[float]) -> list[float]:
        """A point in this frame, with the three coordinates that Gmsh wants."""
        local = (np.array(point) - self.origin) / self.unit
        return np.pad(local, (0, 3 - len(local))).tolist()


def generate(build: Callable[[Any, Frame], list[Any]], bounds: np.ndarray, h: float) -> Mesh:
    """Mesh what `build` adds to a pygmsh geometry, adjusting Gmsh's size until `mesh.h` is close to `h`."""
    dim = bounds.shape[1]
    extent = bounds[1] - bounds[0]
    if (extent <= 0).any():
        raise ValueError(_EMPTY)
    # A power of two, and no shift near the origin, so that straight sides keep their exact coordinates.
    unit = 2.0 ** round(math.log2(extent.max()))
    frame = Frame(np.trunc(bounds.mean(axis=0) / (4 * unit)) * 4 * unit, unit)
    with _session() as (gmsh, geometry):
        pieces = _tags(build(geometry, frame))
        if not pieces:
            raise ValueError(_EMPTY)
        geometry.synchronize()
        size = _FIRST_SIZE[dim] * min(h / unit, 1e3)
        _check_memory(sum(abs(geometry.env.getMass(*piece)) for piece in pieces), dim, size, h)
        return _closest_mesh(gmsh, dim, size, frame, h)


def _closest_mesh(gmsh: Any, dim: int, size: float, frame: Frame, h: float) -> Mesh:
    """Mesh the current model again and again, starting at this `size`, until the largest diameter is close to `h`."""
    best: Mesh | None = None
    for attempt in range(_ATTEMPTS):
        mesh = _mesh(gmsh, dim, size, frame)
        ratio = mesh.h / h
        if ratio <= _MOST_RATIO and (best is None or abs(mesh.h - h) < abs(best.h - h)):
            best = mesh
        if best is not None and (best.h >= _CLOSE_RATIO * h or attempt >= _UPWARD_ATTEMPTS):
            return best
        # Aim halfway between h and the limit on this side. A step too small may change no cell.
        if ratio > _MOST_RATIO:
            size *= min(1.05 / ratio, 0.97)
        else:
            size *= min(0.95 / ratio, 1.25)
    raise ValueError(f"Gmsh could not keep the cells under h={h:g}. Try a slightly different `h`.")


def combine(geometry: Any, operator: str, left: list[Any], right: list[Any]) -> list[Any]:
    """A Boolean operation on lists of pieces; pygmsh's own wrappers mishandle empty and split results."""
    occ = geometry.env
    if left and right:
        tags, _ = {"|": occ.fuse, "-": occ.cut, "&": occ.intersect}[operator](_tags(left), _tags(right))
        return [SimpleNamespace(dim_tags=[tag]) for tag in tags]
    kept, dropped = {"|": (left + right, []), "-": (left, right), "&": ([], left + right)}[operator]
    occ.remove(_tags(dropped), recursive=True)
    return kept


def _tags(pieces: list[Any]) -> list[tuple[int, int]]:
    return [tag for piece in pieces for tag in piece.dim_tags]


def _check_memory(measure: float, dim: int, size: float, h: float) -> None:
    cells = measure / _CELL_MEASURE[dim] / max(size, 1e-90) ** dim
    if cells * _BYTES_PER_CELL > total_memory():
        raise MemoryError(
            f"h={h:g} would give about {cells:.1e} cells and need {cells * _BYTES_PER_CELL / 1e9:.3g} GB, "
            "more than this machine has. Use a larger `h`, in the units of the shape."
        )


def _mesh(gmsh: Any, dim: int, size: float, frame: Frame) -> Mesh:
    gmsh.model.mesh.clear()
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    # Without this Gmsh never exceeds a tenth of the shape's extent.
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 1)
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
    gmsh.model.mesh.generate(dim)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    _, corners = gmsh.model.mesh.getElementsByType(_SIMPLEX_TYPE[dim])
    used, cells = np.unique(corners, return_inverse=True)  # Gmsh also emits points of no cell
    order = np.argsort(tags)
    points = coordinates.reshape(-1, 3)[order[np.searchsorted(tags[order], used)], :dim]
    return Mesh(points * frame.unit + frame.origin, cells.reshape(-1, dim + 1))


def _import() -> tuple[Any, Any]:
    try:
        import gmsh
        import pygmsh
    except ModuleNotFoundError as error:
        raise ImportError(
            f"Meshing a shape needs {error.name}, which is not installed. Run: pip install gmsh pygmsh. Gmsh has no "
            "wheel for Linux on arm64: there, install conda-forge's python-gmsh or Debian's python3-gmsh, and run "
            "pip install --no-deps pygmsh. Mesh.read and Mesh.grid need neither."
        ) from error
    except OSError as error:
        raise ImportError(
            f"Gmsh cannot load a system library ({error}). On Debian or Ubuntu, run: "
            "sudo apt-get install libglu1-mesa libxcursor1 libxft2 libxinerama1 libgl1"
        ) from error
    return gmsh, pygmsh


@contextmanager
def _session() -> Iterator[tuple[Any, Any]]:
    """A pygmsh geometry in a model of its own, leaving a caller's running Gmsh as it was."""
    gmsh, pygmsh = _import()
    with _LOCK:
        running = gmsh.isInitialized()
        if not running:
            # pygmsh would start Gmsh interruptible, which takes the Ctrl-C handler and needs the main thread.
            gmsh.initialize(readConfigFiles=False, interruptible=False)
        model = gmsh.model.getCurrent()
        options = {name: gmsh.option.getNumber(name) for name in _OPTIONS}
        try:
            for name, value in _OPTIONS.items():
                gmsh.option.setNumber(name, value)
            gmsh.model.add("fem.geometry")
            yield gmsh, pygmsh.occ.Geometry()
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises the bare class
                raise
            raise ValueError(
                f"Gmsh could not mesh the shape: {error}. Try a smaller `h`; avoid parts that barely touch."
            ) from error
        finally:
            if running:
                gmsh.model.remove()
                gmsh.model.setCurrent(model)
                for name, value in options.items():
                    gmsh.option.setNumber(name, value)
            else:
                gmsh.finalize()
