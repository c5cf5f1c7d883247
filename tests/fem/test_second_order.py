"""Learning on all nodes of cells that Gmsh made of second order."""

import gmsh
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fem
from fem.write_predictions import Destination


def meshed(path, dim, boxes, serendipity):
    """A block of 1 by 2 (by 3), with a named side and region."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        options = {"General.Terminal": 0, "Mesh.MeshSizeMin": 0.9, "Mesh.SecondOrderIncomplete": serendipity}
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3) if dim == 3 else gmsh.model.occ.addRectangle(0, 0, 0, 1, 2)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [1], name="steel")
        gmsh.model.addPhysicalGroup(dim - 1, [1, 3], name="sides")
        if boxes:
            gmsh.model.mesh.setTransfiniteAutomatic()
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return fem.Mesh.read(path)


def size(points, facets):
    edges = points[facets[:, [1, -1]]] - points[facets[:, :1]]
    if facets.shape[1] == 2:
        return np.linalg.norm(edges[:, 0], axis=1).sum()
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1).sum() / (5 - facets.shape[1])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("boxes", "serendipity"), [(False, 0), (True, 0), (True, 1)])
def test_every_node_keeps_its_value(tmp_path, dim, boxes, serendipity):
    corners = meshed(tmp_path / "a.msh", dim, boxes, serendipity)
    values = np.outer([1, 2], (corners.source_points**2).sum(axis=1))
    with pytest.warns(UserWarning, match="pass all_nodes=True"):
        fem.Dataset.read(corners, [1, 2], values, allow_noise=True)
    fem.Dataset.read(corners, [1, 2], values, allow_noise=True, all_nodes=True).save(tmp_path / "data.npz")
    data = fem.Dataset.load(tmp_path / "data.npz")
    mesh = data.output_space.mesh
    assert (len(mesh.points), mesh.measure) == (corners.source_size, pytest.approx(corners.measure))
    assert_allclose(data.outputs[0], (mesh.points**2).sum(axis=1))
    # Pieces that did not match would leave facets within.
    assert size(mesh.points, mesh.boundary_facets) == pytest.approx({2: 6, 3: 22}[dim])
    assert size(mesh.points, mesh.boundaries["sides"]) == pytest.approx({2: 2, 3: 9}[dim])
    assert len(mesh.regions["steel"]) == len(mesh.cells)
    Destination(tmp_path / "u.vtu", data.output_parts, ["0"]).write({"outputs": data.outputs[:1]}, False)
    written = meshio.read(tmp_path / "u.vtu")
    assert [block.type for block in written.cells] == [name for name, _ in corners.source_blocks]
    assert_allclose(written.point_data["outputs"], values[0])


def test_linear_cells_have_no_more_nodes():
    with pytest.raises(ValueError, match="the mesh's file has \\['triangle'\\]"):
        fem.Dataset.read(fem.Mesh.grid(3, 3), [1, 2], np.ones((2, 9)), all_nodes=True)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("boxes", "serendipity"), [(False, 0), (True, 0), (True, 1)])
def test_a_wall_is_of_second_order_too(tmp_path, dim, boxes, serendipity):
    mesh = meshed(tmp_path / "a.msh", dim, boxes, serendipity)
    points = mesh.source_points[mesh.source_points[:, 0] == 1]
    table = np.column_stack([points, points[:, 1] ** 2])
    np.savetxt(tmp_path / "p.csv", table, delimiter=",", header=",".join([*"xyz"[:dim], "p"]))
    with pytest.warns(UserWarning, match="lie only on"):
        data = fem.Dataset.read(mesh, [1], tmp_path / "p.csv", all_nodes=True)
    wall = data.output_space.mesh
    assert (len(wall.points), wall.measure) == (len(points), pytest.approx({2: 2, 3: 6}[dim]))
    assert_allclose(data.outputs[0], wall.points[:, 1] ** 2)
