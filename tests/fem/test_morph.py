"""Morphs and transfers, against shapes and fields that are known in closed form."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull, Delaunay

import fem
from fem.morph.faults import Code, Unmorphable
from fem.morph.morphing import Morphing
from fem.morph.reference import morphing_for
from fem.morph.refinement import edges_of, refined
from fem.morph.transfer import Transfer
from fem.shapes import enclosed_measure, with_points


def plate(centre=(1.0, 0.5), radius=0.15, h=0.08, length=3.0):
    """A rectangle of height one with a round hole."""
    grid = fem.Mesh.grid(round(length / h), round(1 / h)).points * (length, 1)
    angles = np.linspace(0, 2 * np.pi, round(2 / h), endpoint=False) + h
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    outside = grid[np.linalg.norm(grid - centre, axis=1) > 1.3 * radius + h / 2]
    points = np.vstack([outside, centre + radius * ring, centre + 1.3 * radius * ring])
    cells = Delaunay(points).simplices
    return fem.Mesh(points, cells[np.linalg.norm(points[cells].mean(axis=1) - centre, axis=1) > radius])


def block(count, cell_type="tetra"):
    """The unit cube."""
    axis = np.linspace(0, 1, count)
    points = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1).reshape(-1, 3)
    index = np.arange(count**3).reshape(count, count, count)
    face = np.array([0, count**2, count**2 + count, count])
    cells = index[:-1, :-1, :-1].reshape(-1, 1) + np.r_[face, face + 1]
    return fem.Mesh(points, cells if cell_type == "hexahedron" else fem._topology.simplices("hexahedron", cells))


def ellipsoid(radii, count):
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles = np.pi * (1 + 5**0.5) * np.arange(count)
    points = np.column_stack(
        [np.sqrt(1 - heights**2) * [np.cos(angles), np.sin(angles)][k] for k in (0, 1)] + [heights]
    )
    cells = ConvexHull(points).simplices
    inward = np.linalg.det(points[cells]) < 0
    return fem.Mesh(points * radii, np.where(inward[:, None], cells[:, ::-1], cells))


def nearest(mesh, point):
    return np.linalg.norm(mesh.points - point, axis=1).argmin()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(-0.15, 0.15), min_size=8, max_size=8), st.floats(-3, 3), st.floats(-100, 100))
def test_corners_land_on_corners_in_any_units(moves, power, offset):
    square = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
    corners = (square + np.reshape(moves, (4, 2)) + offset) * 10**power
    other = fem.Mesh.grid(9, 7, cell_type="quad")
    x, y = other.points.T
    shape = with_points(other, np.column_stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y]) @ corners)
    reference = fem.Mesh.grid(8, 8)
    morph = Morphing(reference).morph(shape)
    assert morph.fault is None
    found = morph.points[[nearest(reference, each) for each in square]]
    assert np.abs(found - corners).max() < 2e-3 * 10**power
    assert with_points(reference, morph.points).measure == pytest.approx(shape.measure, rel=2e-3)


def test_a_hole_that_moves_by_several_diameters_is_followed_point_for_point():
    reference = plate()
    morph = Morphing(reference).morph(plate((2.0, 0.45), 0.18, h=0.06))
    assert morph.fault is None
    directions = (reference.points - (1.0, 0.5)) / 0.15
    on_hole = np.abs(np.linalg.norm(directions, axis=1) - 1) < 1e-9
    assert np.abs(morph.points[on_hole] - ((2.0, 0.45) + 0.18 * directions[on_hole])).max() < 0.01


def test_the_edges_of_a_solid_stay_sharp():
    def tapered(points):
        return points * (2, 1, 1) * (1 - 0.3 * points[:, :1] * (0, 1, 1))

    reference, other = block(5), block(4, "hexahedron")
    morph = Morphing(reference).morph(with_points(other, tapered(other.points)))
    assert morph.fault is None
    x, y, z = morph.points[(reference.points[:, 1:] == 1).all(axis=1)].T
    assert np.abs(np.r_[y, z] - np.tile(1 - 0.15 * x, 2)).max() < 2e-3
    assert [x.min(), x.max()] == pytest.approx([0, 2], abs=2e-3)


def test_a_closed_surface_lands_on_the_other_whichever_way_that_faces():
    shape = ellipsoid((2, 1, 0.8), 500)
    inside_out = fem.Mesh(shape.points, shape.cells[:, ::-1])
    morph = Morphing(ellipsoid((1, 1, 1), 200)).morph(inside_out)
    assert morph.fault is None
    assert np.abs(np.linalg.norm(morph.points / (2, 1, 0.8), axis=1) - 1).max() < 0.02
    assert enclosed_measure(inside_out) == pytest.approx(4 / 3 * np.pi * 1.6, rel=0.02)


def test_named_boundaries_and_regions_land_on_their_counterparts():
    def named(count, load_ends, steel_ends):
        mesh = fem.Mesh.grid(count, count)
        top = mesh.boundaries["top"]
        load = top[mesh.points[top, 0].mean(axis=1) < load_ends]
        steel = np.flatnonzero(mesh.points[mesh.cells, 1].mean(axis=1) < steel_ends)
        return fem.Mesh(mesh.points, mesh.cells, {"load": load}, regions={"steel": steel})

    reference = named(11, 0.5, 0.5)
    morph = Morphing(reference).morph(named(21, 0.7, 0.35))
    assert morph.fault is None
    assert morph.points[nearest(reference, (0.5, 1))] == pytest.approx([0.7, 1], abs=2e-3)
    assert morph.points[np.isclose(reference.points[:, 1], 0.5), 1] == pytest.approx(0.35, abs=2e-3)


def test_faults_say_what_is_wrong():
    morphing = Morphing(plate())
    whole = fem.Mesh.grid(31, 11)
    whole = with_points(whole, whole.points * (3, 1))
    assert morphing.morph(whole).fault.reason == "the number of separate boundaries is 1, and in the reference mesh 2"
    centres = whole.points[whole.cells].mean(axis=1)
    slotted = fem.Mesh(whole.points, whole.cells[(np.abs(centres[:, 0] - 1.5) > 0.1) | (centres[:, 1] < 0.3)])
    assert Morphing(fem.Mesh(whole.points, whole.cells)).morph(slotted).fault.code is Code.MISFIT
    with pytest.raises(Unmorphable, match="number of separate boundaries"):
        morphing_for([plate(), plate(h=0.1), whole])
    with pytest.raises(Unmorphable, match="time budget"):
        morphing_for([plate(), plate(h=0.1)], 2.5, iter(range(100)).__next__)


def test_a_transfer_is_exact_for_linear_fields_and_inside_for_quadratic_ones():
    source, target = fem.Mesh.grid(11, 11), fem.Mesh.grid(14, 17)
    transfer = Transfer(source.points, source.cells, source.cell_type)
    beyond = 1.02 * target.points
    assert transfer.onto(beyond, target.cells, 1) @ (source.points @ (2, -3)) == pytest.approx(beyond @ (2, -3))
    carried = transfer.onto(target.points, target.cells, 1) @ (source.points**2 @ (1, 2))
    inside = (np.abs(target.points - 0.5) < 0.4).all(axis=1)
    assert carried[inside] == pytest.approx(target.points[inside] ** 2 @ (1, 2))
    centres = [mesh.points[mesh.cells].mean(axis=1) for mesh in (source, target)]
    assert np.abs(transfer.onto(target.points, target.cells, 0) @ centres[0] - centres[1]).max() < 0.067


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans())
def test_refinement_leaves_no_vertex_hanging(seed, is_solid):
    mesh = block(3) if is_solid else fem.Mesh.grid(4, 4)
    mesh = fem.Mesh(mesh.points, mesh.cells, {"all": mesh.boundary_facets}, regions={"first": [0]})
    edges = edges_of(mesh)
    edges = edges[np.random.default_rng(seed).random(len(edges)) < 0.6]
    finer = refined(mesh, edges)
    assert len(finer.points) == len(mesh.points) + len(edges)
    assert finer.measure == pytest.approx(1)
    assert fem.FESpace(finer).boundary_mass_matrix().sum() == pytest.approx(2 * mesh.dim)
    assert len(finer.boundaries["all"]) == len(finer.boundary_facets)
    assert finer.cell_measures[finer.regions["first"]].sum() == pytest.approx(mesh.cell_measures[0])


def test_the_reference_is_made_as_fine_as_the_samples():
    grids = {size: fem.Mesh.grid(count, count) for size, count in [(0.9, 19), (1.0, 9), (1.1, 20)]}
    meshes = [with_points(grid, size * grid.points) for size, grid in grids.items()]
    morphing = morphing_for(meshes)
    assert np.array_equal(morphing.reference.points[: len(meshes[1].points)], meshes[1].points)
    assert len(morphing.reference.points) > 2 * len(meshes[1].points)
    wave = np.sin(4 * meshes[0].points[:, 0])
    back = morphing.onto_shape(meshes[0], 1) @ morphing.from_shape(meshes[0], 1) @ wave
    assert np.sqrt(np.mean((back - wave) ** 2)) < 4e-3
    assert np.array_equal(
        pickle.loads(pickle.dumps(morphing)).morph(meshes[0]).points, morphing.morph(meshes[0]).points
    )
