"""Reading a mesh takes time in proportion to its size: each format at the usual size and at ten times that."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import meshio
import numpy as np
from scipy.io import savemat

import fem
from benchmarks import machine, table
from fem.formats.by_meshio import quiet


def by_meshio(path: Path, mesh: fem.Mesh, **options: object) -> None:
    with quiet():
        meshio.write(path, meshio.Mesh(np.pad(mesh.points, ((0, 0), (0, 1))), [("triangle", mesh.cells)]), **options)


def loose_cells(path: Path, mesh: fem.Mesh) -> None:
    by_meshio(path, fem.Mesh(mesh.points[mesh.cells.ravel()], np.arange(mesh.cells.size).reshape(-1, 3)))


def comsol(path: Path, mesh: fem.Mesh) -> None:
    with open(path, "w") as file:
        file.write(f"0 0 1\n4 Mesh\n4\n2\n{len(mesh.points)}\n0\n")
        np.savetxt(file, mesh.points)
        file.write(f"1\n3 tri\n3\n{len(mesh.cells)}\n")
        np.savetxt(file, mesh.cells, "%d")
        file.write("0\n")


WRITERS: dict[str, tuple[str, Callable[[Path, fem.Mesh], None]]] = {
    "Gmsh 2, text": (".msh", partial(by_meshio, file_format="gmsh22", binary=False)),
    "Gmsh 4, binary": (".msh", partial(by_meshio, file_format="gmsh")),
    "VTK, text": (".vtk", partial(by_meshio, binary=False)),
    "VTU, compressed": (".vtu", by_meshio),
    "VTU, every cell with its own points": (".vtu", loose_cells),
    "XDMF with HDF5": (".xdmf", by_meshio),
    "Medit": (".mesh", by_meshio),
    "Abaqus": (".inp", by_meshio),
    "Nastran": (".bdf", by_meshio),
    "DOLFIN XML": (".xml", lambda path, mesh: mesh.write(path)),
    "COMSOL": (".mphtxt", comsol),
    "MATLAB": (".mat", lambda path, mesh: savemat(path, {"p": mesh.points.T, "t": mesh.cells.T + 1})),
}


def seconds(suffix: str, write: Callable[[Path, fem.Mesh], None], mesh: fem.Mesh) -> float:
    """The least processor time of three readings."""
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "mesh" + suffix), mesh)
        times = []
        for _ in range(3):
            start = time.process_time()
            with quiet():  # merging warns
                copy = fem.Mesh.read(path)
            times.append(time.process_time() - start)
    if not np.isclose(copy.measure, 1) or len(copy.points) != len(mesh.points):
        raise RuntimeError(f"{suffix} was misread as {copy}")
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=10_000, help="the usual size (default: %(default)s)")
    side = round(parser.parse_args().points ** 0.5)
    meshes = fem.Mesh.grid(side, side), fem.Mesh.grid(10 * side, side)
    rows = []
    for name, (suffix, write) in WRITERS.items():
        usual, large = (seconds(suffix, write, mesh) for mesh in meshes)
        rows.append([name, f"{usual:.3f}", f"{large:.3f}", f"{large / usual:.1f}"])
    header = ["Format", *(f"{len(mesh.points):,} points, s" for mesh in meshes), "Ratio"]
    table(f"Reading a mesh of triangles ({machine()})", header, rows)


if __name__ == "__main__":
    main()
