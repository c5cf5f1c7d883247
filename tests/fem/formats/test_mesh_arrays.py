"""Bare arrays of points and cells, in `.npz` and `.mat` files."""

from itertools import product

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.spatial import Delaunay

import fem
from fem._cells import CELLS

RNG = np.random.default_rng(0)
PLANE, SOLID = (fem.Mesh(x, Delaunay(x).simplices) for x in (RNG.random((30, 2)), RNG.random((30, 3))))
QUADS = fem.Mesh.grid(5, 4, cell_type="quad")
BENT = np.column_stack([QUADS.points, np.prod(QUADS.points, axis=1)])
MESHES = {
    "line": fem.Mesh.interval(0, 2, 5),
    "plane": PLANE,
    "quads": QUADS,
    "solid": SOLID,
    "surface": fem.Mesh(np.column_stack([PLANE.points, PLANE.points[:, 0] ** 2]), PLANE.cells),
    "cube": fem.Mesh(CELLS["hexahedron"].vertices, [range(8)]),
    "square": fem.Mesh.grid(2, 2),
    "strip": fem.Mesh.grid(2, 3),
}


def save_73(path, arrays):
    """As MATLAB does: HDF5 behind a text header, every array transposed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=np.array(values, float).T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {"a.npz": lambda path, arrays: np.savez(path, **arrays), "a.mat": savemat, "b.MAT": save_73}


@pytest.fixture
def read(tmp_path):
    def read(name="a.mat", /, **arrays):
        SAVERS[name](tmp_path / name, arrays)
        return fem.Mesh.read(tmp_path / name)

    return read


def assert_same(mesh, expected):
    np.testing.assert_array_equal(mesh.points, expected.points)
    np.testing.assert_array_equal(mesh.cells, expected.cells)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("kind", MESHES)
def test_either_way_round_from_zero_or_one(read, name, kind):
    mesh = MESHES[kind]
    for points, cells, base in product((mesh.points, mesh.points.T), (mesh.cells, mesh.cells.T), (0, 1)):
        assert_same(read(name, points=points, cells=cells + base), mesh)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("mesh", [PLANE, QUADS, SOLID, fem.Mesh.grid(30, 30)], ids=lambda mesh: mesh.cell_type)
def test_the_base_is_told_when_the_first_and_last_points_are_unused(read, name, base, mesh):
    points = np.vstack([mesh.points[:1] - 0.1, mesh.points, mesh.points[-1:] + 0.1])
    assert_same(read(name, points=points, cells=mesh.cells + 1 + base), mesh)


def second_order(mesh, edges):
    pairs = np.sort(mesh.cells[:, [[int(a), int(b)] for a, b in edges.split()]], axis=2)
    distinct, number = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
    middles = number.reshape(len(pairs), -1) + len(mesh.points)
    return np.vstack([mesh.points, mesh.points[distinct].mean(axis=1)]), np.hstack([mesh.cells, middles])


@pytest.mark.parametrize("domains", [1, 3])
@pytest.mark.parametrize(("mesh", "edges"), [(PLANE, "01 12 20"), (SOLID, "01 12 20 03 13 23")], ids=["2D", "3D"])
def test_pde_toolbox(read, mesh, edges, domains):
    labels = 1 + np.arange(len(mesh.cells)) % domains
    for points, cells in ((mesh.points, mesh.cells), second_order(mesh, edges)):
        assert_same(read(p=points.T, t=np.vstack([cells.T + 1, labels]), T=np.ones(3)), mesh)
        assert_same(read(mesh={"Nodes": points.T, "Elements": cells.T + 1.0}, p=[1], u=[2]), mesh)


def test_pde_toolbox_edges_name_boundaries(read):
    grid = fem.Mesh.grid(4, 3)
    edges = np.vstack([grid.boundaries["left"].T + 1, np.tile([[0.25], [0.5], [3], [1], [0]], 2)])
    mesh = read(p=grid.points.T, e=edges, t=np.vstack([grid.cells.T + 1, [1] * 12]))
    np.testing.assert_array_equal(mesh.boundaries["3"], grid.boundaries["left"])


def test_cells_that_their_width_does_not_tell(read):
    cube = CELLS["hexahedron"].vertices
    assert read(points=cube, cells=[[1, 2, 3, 5, 6, 7], [1, 3, 4, 5, 7, 8]]).measure == pytest.approx(1)
    assert_same(read(points=BENT, cells=QUADS.cells), fem.Mesh(BENT, QUADS.cells, cell_type="quad"))
    assert_same(read(points=QUADS.points, cells=QUADS.cells[:, [0, 1, 3, 2]]), QUADS)
    points, cells = second_order(MESHES["surface"], "01 12 20")
    assert_same(read(points=points, cells=cells), MESHES["surface"])
    padded = read(vertices=[(0, 0), (1, 0), (1, 1), (0, 1), (3, 0)], faces=[[1, 2, 3, 4], [2, 5, 3, np.nan]])
    assert padded.measure == pytest.approx(2)


def test_what_is_no_mesh_is_refused(read):
    points, cells = second_order(PLANE, "01 12 20")
    for arrays, cause in [
        ({"points": points, "cells": cells[:, [0, 3, 1, 4, 2, 5]]}, "corners first"),
        ({"points": PLANE.points, "cells": PLANE.cells + 2}, "points 2 to 31"),
        ({"points": PLANE.points, "cells": PLANE.cells / 2}, "fraction"),
        ({"points": PLANE.points, "cells": [*PLANE.cells, [4, 4, 5]]}, "degenerate"),
        ({"points": np.ones((9, 9)), "cells": PLANE.cells}, "no mesh"),
        ({"x": PLANE.points}, r"holds \['x'\]"),
        ({"points": PLANE.points, "cells": np.array([[0, 1, 2], [0, 1]], object)}, "pickled"),
        ({**PLANE.to_arrays(), "mesh_version": 99}, "newer release"),
        ({**PLANE.to_arrays(), "vertex_of_source": np.arange(3)}, "does not fit"),
    ]:
        with pytest.raises(ValueError, match=rf"Cannot read .*a\.npz.*{cause}"):
            read("a.npz", **arrays)
