"""Datasets whose samples each have a mesh, and what a mesh says at its vertices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

import fem
from fem.shapes import is_same_mesh, measures
from fem.vertices import Vertices
from tests.fem.ellipses import ellipse, ellipses


@pytest.mark.parametrize("remeshed", [False, True])
def test_each_sample_is_measured_on_its_own_mesh_after_a_split_and_a_save(remeshed, tmp_path):
    data = ellipses(6, remeshed)
    data.split(2)[1].save(tmp_path / "data.npz")
    part = fem.Dataset.load(tmp_path / "data.npz")
    assert part.same_cells == (not remeshed) and part.parameter_names == ("load",)
    for k, mesh in enumerate(part.meshes):
        np.testing.assert_array_equal(mesh.points, data.meshes[k + 2].points)
        np.testing.assert_array_equal(part.inputs[k], data.inputs[k + 2])
        for output, space in zip(part.output_parts, (fem.FESpace(mesh), fem.FESpace(mesh, 0, 2)), strict=False):
            assert output.sizes[k] == pytest.approx(space.norm(data.outputs[output.name][k + 2]))


def test_input_fields_and_no_inputs(tmp_path):
    meshes = [ellipse(1, 1, seed=k) for k in range(3)]
    fields, space = [mesh.points[:, 0] for mesh in meshes], fem.FESpace(meshes[1])
    fem.Dataset([[1, 2, 3], fields, [4, 5, 6]], fields, [None, space, None], meshes=meshes).save(tmp_path / "a.npz")
    last = fem.Dataset.load(tmp_path / "a.npz").take([2])
    np.testing.assert_array_equal(last.inputs, [[3, *fields[2], 6]])
    np.testing.assert_array_equal(last.inputs[0, last.input_parts[1].columns], fields[2])
    fem.Dataset(None, fields, None, space, meshes=meshes).save(tmp_path / "b.npz")
    assert fem.Dataset.load(tmp_path / "b.npz").inputs.shape == (3, 0)


def test_version_4_stays_readable(fixtures):
    data, fresh = fem.Dataset.load(fixtures / "dataset_v4.npz"), ellipses(2)
    for name in ("u", "slope", "peak"):
        np.testing.assert_allclose(data.outputs[name][1], fresh.outputs[name][1], atol=1e-12)
    np.testing.assert_allclose(data.meshes[1].points, fresh.meshes[1].points, atol=1e-12)


def test_bad_shapes_are_named():
    meshes = [ellipse(1, 1), ellipse(1, 1, 2)]
    fields, space = [mesh.points[:, 0] for mesh in meshes], fem.FESpace(meshes[0])
    for arguments, words in [
        ({"meshes": meshes[::-1]}, "On mesh 0"),
        ({"meshes": meshes[:1]}, "1 meshes"),
        ({"meshes": [meshes[0], fem.Mesh.interval(0, 1, 3)]}, "a curve in 1D"),
        ({"meshes": meshes, "times": [0, 1]}, "no axis of that many steps"),
        ({}, "only where shapes vary"),
    ]:
        with pytest.raises(ValueError, match=words):
            fem.Dataset(None, fields, None, space, **arguments)


@given(st.integers(0, 1000), st.sampled_from(["triangle", "quad"]))
def test_slopes_of_a_linear_function_are_exact(seed, cell_type):
    rng, grid = np.random.default_rng(seed), fem.Mesh.grid(5, 4, cell_type=cell_type)
    mesh, slope = fem.Mesh(grid.points + rng.uniform(-0.05, 0.05, (20, 2)), grid.cells), rng.normal(size=2)
    vertices = Vertices(mesh)
    np.testing.assert_allclose([each @ (mesh.points @ slope) for each in vertices.slopes], np.tile(slope, (20, 1)).T)
    assert vertices.volumes.sum() == pytest.approx(mesh.measure)


def test_normals_and_curvatures_of_a_disk_and_a_sphere():
    disk = Vertices(ellipse(2, 2, 8))
    np.testing.assert_allclose(disk.outward, disk.points[disk.boundary] / 2, atol=1e-9)
    np.testing.assert_allclose(disk.boundary_curvatures, 0.5)
    k = np.arange(400) + 0.5
    z, angle = 1 - k / 200, np.pi * (1 + 5**0.5) * k
    points = np.c_[np.sqrt(1 - z**2)[:, None] * np.c_[np.cos(angle), np.sin(angle)], z]
    cells = ConvexHull(points).simplices
    cells = np.where(np.linalg.det(points[cells])[:, None] < 0, cells, cells[:, ::-1])  # all turned inwards
    sphere = Vertices(fem.Mesh(3 * points, cells))
    np.testing.assert_allclose(sphere.across, points, atol=0.05)
    np.testing.assert_allclose(sphere.curvatures, 1 / 3, rtol=0.2)


def test_the_measures_of_an_ellipse():
    found = measures(ellipse(2, 1, 20))
    expected = {"size": (2 * np.pi) ** 0.5, "greatest x": 2, "spread in x": 1, "spread in y": 0.5}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.01)
    assert found["number of separate boundaries"] == 1


@given(st.sampled_from([0, 1e3, -1e5, 5e6]), st.integers(0, 100))
def test_meshes_differ_by_their_size_and_not_by_their_distance_from_zero(origin, seed):
    grid = fem.Mesh.grid(4, 4)
    local = 60 * grid.points + np.random.default_rng(seed).uniform(-1, 1, (16, 2))
    mesh = fem.Mesh(origin + local, grid.cells)
    assert not is_same_mesh(mesh, fem.Mesh(origin + local * [1.001, 1], grid.cells))
    printed = [np.char.mod(form, mesh.points).astype(float) for form in ("%.7g", "%.9g", "%.4f")]
    for points in [mesh.points.astype(np.float32), *printed]:
        copy = fem.Mesh(points, grid.cells)
        assert is_same_mesh(mesh, copy) and is_same_mesh(copy, mesh)


def test_round_map_coordinates_are_not_taken_for_rounded_ones():
    grid = fem.Mesh.grid(6, 6)
    narrow, wide = (fem.Mesh(grid.points * [width, 50] + [5e5, 5e6], grid.cells) for width in (50, 55))
    assert not is_same_mesh(narrow, wide)
