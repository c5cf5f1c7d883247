"""Reading snapshots in each format, at the usual size and at ten times as many nodes."""

import argparse
import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import meshio
import numpy as np
import openpyxl
from scipy.io import savemat

import fem
from benchmarks import machine, table
from fem.snapshots.writing import write_field

Writer = Callable[[Path, fem.Mesh, np.ndarray], None]


def hdf5(path: Path, mesh: fem.Mesh, u: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file["u"] = u


def comsol(path: Path, mesh: fem.Mesh, u: np.ndarray) -> None:
    rows = np.random.default_rng(0).permutation(np.hstack([mesh.points, u.T]))
    np.savetxt(path, rows, "%.9g", header="x y " + " ".join(f"u (K) @ k={k}" for k in range(len(u))), comments="% ")


def decimal_commas(path: Path, mesh: fem.Mesh, u: np.ndarray) -> None:
    np.savetxt(path, u, "%.9g", ";")
    path.write_bytes(path.read_bytes().replace(b".", b","))


def workbook(path: Path, mesh: fem.Mesh, u: np.ndarray) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in u.T:
        sheet.append(row.tolist())
    book.save(path)


def folder(path: Path, mesh: fem.Mesh, u: np.ndarray) -> None:
    path.mkdir()
    for k, values in enumerate(u):
        grid = meshio.Mesh(np.pad(mesh.points, ((0, 0), (0, 1))), [("triangle", mesh.cells)], {"u": values})
        grid.write(path / f"run{k}.vtu", compression=None)


# The label, the file, its writer, and the share of the samples that it gets.
FORMATS: list[tuple[str, str, Writer, float]] = [
    ("NumPy", "u.npy", lambda path, mesh, u: np.save(path, u), 1),
    ("MATLAB, transposed", "u.mat", lambda path, mesh, u: savemat(path, {"u": u.T}, do_compression=True), 1),
    ("HDF5", "u.h5", hdf5, 1),
    ("CSV", "u.csv", lambda path, mesh, u: np.savetxt(path, u, "%.9g", ","), 1),
    ("CSV, decimal commas", "commas.csv", decimal_commas, 1),
    ("COMSOL, shuffled nodes", "u.txt", comsol, 1),
    ("Excel", "u.xlsx", workbook, 0.1),
    ("folder of VTU", "runs", folder, 1),
    ("XDMF", "u.xdmf", lambda path, mesh, u: write_field(path, u, fem.FESpace(mesh), None, "u", False, False), 1),
]


def seconds(name: str, write: Writer, nodes: int, samples: int) -> float:
    """The faster of two readings, with all their checks."""
    mesh = fem.Mesh.grid(round(math.sqrt(nodes)), round(math.sqrt(nodes)))
    mu = np.random.default_rng(0).uniform(1, 3, (samples, 2))
    u, times = np.sin(mu @ mesh.points.T), []
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch, name), mesh, u)
        for _ in range(2):
            start = time.perf_counter()
            data = fem.Dataset.read(mesh, mu, Path(scratch, name))
            times.append(time.perf_counter() - start)
    np.testing.assert_allclose(data.outputs, u, atol=1e-8)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=5000)
    parser.add_argument("--samples", type=int, default=300)
    args = parser.parse_args()
    rows = []
    for label, name, write, share in FORMATS:
        samples = max(2, round(share * args.samples))
        usual, large = (seconds(name, write, nodes, samples) for nodes in (args.nodes, 10 * args.nodes))
        rows.append([label, samples, f"{usual:.2f} s", f"{large:.2f} s", f"{large / usual:.1f}"])
    header = ["format", "samples", f"{args.nodes:,} nodes", f"{10 * args.nodes:,} nodes", "ratio"]
    table(f"Dataset.read ({machine()})", header, rows)


if __name__ == "__main__":
    main()
