"""How a mesh relates to its file: dropped and merged points, split cells."""

import pickle

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem
from fem._cells import CELLS
from fem.formats.raw import RawMesh
from fem.mesh import build_mesh

GRID = fem.Mesh.grid(5, 5)
MEMBERS = (
    "points",
    "cells",
    "source_points",
    "vertex_of_source",
    "source_cells",
    "source_cell_count",
    "source_indices",
)


def assert_same(mesh, other):
    for name in MEMBERS:
        np.testing.assert_array_equal(getattr(mesh, name), getattr(other, name))
    assert [(t, rows.tolist()) for t, rows in mesh.source_blocks] == [(t, r.tolist()) for t, r in other.source_blocks]


def in_pieces(mesh, piece):
    """The mesh's points and cells, each piece with points of its own."""
    keys, cells = np.unique(piece[:, None] * len(mesh.points) + mesh.cells, return_inverse=True)
    return mesh.points[keys % len(mesh.points)], cells.reshape(mesh.cells.shape)


def cracked():
    """The grid, slit from its left side to its centre."""
    slit = np.flatnonzero((GRID.points[:, 1] == 0.5) & (GRID.points[:, 0] < 0.5))
    copy = np.arange(25)
    copy[slit] = 25, 26
    above = GRID.points[GRID.cells].mean(axis=1)[:, 1:] > 0.5
    return np.vstack([GRID.points, GRID.points[slit]]), np.where(above, copy[GRID.cells], GRID.cells)


@given(st.integers(0, 1000), st.sampled_from([1e-9, 1, 1e6]))
def test_a_mesh_of_loose_cells_is_whole_again(seed, scale):
    rng = np.random.default_rng(seed)
    points, cells = in_pieces(GRID, rng.permutation(len(GRID.cells)))
    points = np.vstack([points + rng.normal(size=points.shape) * 1e-8, [(7, 7)]]) * scale
    mesh = build_mesh(RawMesh(points, [("triangle", cells)]))
    assert (len(mesh.points), len(mesh.boundary_facets), mesh.vertex_of_source[-1]) == (25, 16, -1)
    np.testing.assert_array_equal(mesh.source_points, points)
    np.testing.assert_allclose(mesh.points[mesh.vertex_of_source[:-1]], points[:-1], atol=1e-6 * scale)
    np.testing.assert_array_equal(mesh.vertex_of_source[mesh.source_indices], np.arange(25))
    assert_same(mesh.unmerged(), build_mesh(RawMesh(points, [("triangle", cells)]), merge=False))
    assert_same(pickle.loads(pickle.dumps(mesh)), mesh)


def test_cracks_contacts_and_corners_stay_apart(tmp_path):
    fem.Mesh(*cracked()).write(tmp_path / "crack.vtu")
    assert [len(fem.Mesh.read(tmp_path / "crack.vtu", merge=m).points) for m in (None, False, True)] == [27, 27, 25]
    points, cells = in_pieces(GRID, (GRID.points[GRID.cells].mean(axis=1)[:, 0] > 0.5).astype(int))
    halves = fem.Mesh(points, cells)
    contact = halves.boundary_facets[(points[halves.boundary_facets][..., 0] == 0.5).all(axis=1)][:4]
    fem.Mesh(points, cells, {"contact": contact}).write(tmp_path / "contact.msh")
    assert len(halves.points) == len(fem.Mesh.read(tmp_path / "contact.msh").points) == 30
    diagonal = build_mesh(
        RawMesh(np.vstack([GRID.points, GRID.points + 1]), [("triangle", GRID.cells + n) for n in (0, 25)])
    )
    assert len(diagonal.points) == 50


def test_merging_is_announced_and_can_be_undone(tmp_path):
    points, cells = in_pieces(GRID, (GRID.points[GRID.cells].mean(axis=1)[:, 0] > 0.5).astype(int))
    outer = fem.Mesh(points, cells).boundary_facets
    halves = fem.Mesh(points, cells, {"floor": outer[(points[outer][..., 1] == 0).all(axis=1)]})
    for name in ("a.msh", "a.npz"):
        halves.write(tmp_path / name)
    with pytest.warns(UserWarning, match="5 duplicated points.*merge=False"):
        mesh = fem.Mesh.read(tmp_path / "a.msh")
    assert (len(np.unique(mesh.boundaries["floor"])), len(np.unique(mesh.unmerged().boundaries["floor"]))) == (5, 6)
    assert_same(mesh.unmerged(), halves)
    assert_same(fem.Mesh.read(tmp_path / "a.npz"), halves)  # our own file is what was saved
    assert_same(fem.Mesh.read(tmp_path / "a.npz", merge=True), mesh)


def test_merged_solids_of_two_types_have_matching_faces():
    cube = CELLS["hexahedron"].vertices
    order = np.random.default_rng(1).permutation(16)
    place = np.argsort(order)
    blocks = [("hexahedron", place[None, :8]), ("wedge", place[8:][[[0, 1, 3, 4, 5, 7], [1, 2, 3, 5, 6, 7]]])]
    mesh = build_mesh(RawMesh(np.vstack([cube, cube + np.array([1, 0, 0])])[order], blocks))
    assert fem.FESpace(mesh).boundary_mass_matrix().sum() == pytest.approx(10)
    np.testing.assert_allclose(np.bincount(mesh.source_cells, mesh.cell_measures), [1, 0.5, 0.5])
    np.testing.assert_array_equal(mesh.unmerged().points[mesh.unmerged().cells], mesh.points[mesh.cells])


def test_the_source_is_stored(tmp_path, fixtures):
    points = [(0, 0, 0), (9, 9, 9), (1, 0, 0), (1, 1, 0), (0, 1, 0), (3, 0, 0)]
    cells = [("line", [[0, 2]]), ("quad", [[0, 4, 3, 2]]), ("triangle", [[2, 5, 3]])]
    meshio.write_points_cells(tmp_path / "a.vtu", np.array(points, float), cells)
    mesh = fem.Mesh.read(tmp_path / "a.vtu")
    assert mesh.points.shape == (5, 2)  # the stray point does not lift it out of the plane
    assert (mesh.vertex_of_source.tolist(), mesh.source_cells.tolist()) == ([0, -1, 1, 2, 3, 4], [0, 0, 1])
    assert [(name, rows.tolist()) for name, rows in mesh.source_blocks] == cells[1:]
    mesh.write(tmp_path / "a.npz")
    for path in (tmp_path / "a.npz", fixtures / "mesh_source_v1.npz"):
        assert_same(fem.Mesh.read(path), mesh)


def test_meshes_without_a_record_are_their_own_source(fixtures):
    assert not {"source_points", "source_cells"} & GRID.to_arrays().keys()
    for mesh in (GRID, fem.Mesh.read(fixtures / "dataset_v1.npz")):
        np.testing.assert_array_equal(mesh.source_points[mesh.source_blocks[0][1]], mesh.points[mesh.cells])
        np.testing.assert_array_equal(mesh.source_cells, np.arange(mesh.source_cell_count))
