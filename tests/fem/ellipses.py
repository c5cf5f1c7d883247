"""Ellipses that are each meshed anew, and the torsion function on them, which has a closed form."""

from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay

import fem


def ellipse(a, b, rings=4, seed=0):
    rng = np.random.default_rng(seed)
    counts = [6 * ring + rng.integers(3) for ring in range(1, rings + 1)]
    turns = [
        (ring + 1) / rings * np.exp(2j * np.pi * (np.arange(n) + rng.random()) / n) for ring, n in enumerate(counts)
    ]
    disk = np.concatenate([[0], *turns]).view(float).reshape(-1, 2)
    return fem.Mesh(disk * (a, b), Delaunay(disk).simplices)


def torsion(points, a, b):
    """`-laplace(u) = 1` inside, and `u = 0` on the boundary."""
    return (1 - (points[:, 0] / a) ** 2 - (points[:, 1] / b) ** 2) * (a * b) ** 2 / (2 * (a**2 + b**2))


def ellipses(count, remeshed=True):
    """A load gives the field `u`, its `slope` on the cells, and the number `peak`."""
    axes, loads = np.split(np.random.default_rng(0).uniform(1, 1.6, (count, 3)), [2], axis=1)
    meshes = [ellipse(*each, seed=k * remeshed) for k, each in enumerate(axes)]
    u = [load * torsion(mesh.points, *each) for mesh, each, load in zip(meshes, axes, loads, strict=True)]
    factors = loads * axes[:, ::-1] ** 2 / (axes**2).sum(axis=1, keepdims=True)
    slope = [-mesh.points[mesh.cells].mean(axis=1) * each for mesh, each in zip(meshes, factors, strict=True)]
    spaces = {"u": fem.FESpace(meshes[0]), "slope": fem.FESpace(meshes[0], 0, 2), "peak": None}
    outputs = {"u": u, "slope": slope, "peak": [each[0] for each in u]}
    return fem.Dataset(loads, outputs, None, spaces, parameter_names=["load"], meshes=meshes)


def save(path, mesh, points=None, cells=None):
    """A result file by meshio, with arrays by name at the `points` and the `cells`."""
    Path(path).parent.mkdir(exist_ok=True)
    in_3d = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
    on_cells = {name: [values] for name, values in (cells or {}).items()}
    meshio.Mesh(in_3d, [(mesh.cell_type, mesh.cells.copy())], points or {}, on_cells).write(path)


def save_runs(data, folder):
    """`ellipses` as `runs/run_K.vtu` and `design.csv`, whose rows are in another order."""
    rows = []
    for k, mesh in enumerate(data.meshes):
        u, slope, peak = (values[k] for values in data.outputs.values())
        save(
            Path(folder, "runs", f"run_{k}.vtu"),
            mesh,
            {"u": u},
            {"slope": np.pad(slope.reshape(-1, 2), ((0, 0), (0, 1)))},
        )
        rows.append(f"run_{k}.vtu,{data.inputs[k, 0]},{peak[0]}\n")
    Path(folder, "design.csv").write_text("".join(["file,load,peak\n", *rows[::-1]]))
