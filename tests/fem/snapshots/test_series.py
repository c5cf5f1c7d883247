"""Fields that come with their own mesh: VTU files, collections of them, and XDMF."""

from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fem

read = fem.Dataset.read


pytestmark = pytest.mark.filterwarnings("ignore:.*pieces")


def vtu(name, case, k, seed=None, part=slice(None)):
    """Sample `k` on some of the cells, with points and cells in an order of its own."""
    rng, cells = np.random.default_rng(seed), np.arange(len(case.centres))[part]
    points = np.unique(case.mesh.cells[cells])
    if seed is not None:
        points, cells = rng.permutation(points), rng.permutation(cells)
    number = np.zeros(108, int)
    number[points] = np.arange(len(points))
    data = {"u": case.u[k, points], "v": np.pad(case.vector[k, points], ((0, 0), (0, 1)))}
    blocks = [("line", [[0, 1]]), ("triangle", number[case.mesh.cells[cells]])]
    cell_data = {"k": [[9.0], case.at(case.centres)[k, cells]]}
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    meshio.Mesh(case.points3[points], blocks, point_data=data, cell_data=cell_data).write(name)


def test_files_in_natural_order_with_points_in_any(case):
    for k in range(7):
        vtu(f"runs/run{2 * k}.vtu", case, k, seed=k)
    Path("runs/parameters.csv").write_text("a\n1\n")
    data = read(case.mesh, "runs:k", "runs/run*.vtu:v")
    assert_array_equal(data.inputs, case.at(case.centres))
    assert_array_equal(data.outputs, case.vector.reshape(7, -1))
    assert (data.input_space.degree, data.output_space.components, data.output_name) == (0, 2, "v")
    own = read(None, case.mu, "runs:u")
    assert_allclose(own.outputs, case.at(own.output_space.nodes))
    with pytest.raises(ValueError, match=r"run0.vtu.*\['k', 'u', 'v'\]"):
        read(case.mesh, case.mu, "runs")
    with pytest.raises(ValueError, match="do not lie on the mesh"):
        read(fem.Mesh.grid(12, 9), case.mu, "runs:u")
    vtu("runs/run4.vtu", case, 2, part=slice(90))
    with pytest.raises(ValueError, match=r"run4\.vtu are not those of"):
        read(case.mesh, case.mu, "runs:u")


def test_two_folders_must_pair_up(case):
    Path("in").mkdir()
    for k in range(7):
        np.save(f"in/f2d_{k:03}.npy", case.u[k])
        vtu(f"out/{k}/u.vtu", case, k)
    assert_array_equal(read(case.mesh, "in", "out/*/u.vtu:u").inputs, case.u)
    Path("in/f2d_003.npy").rename("in/f2d_007.npy")
    with pytest.raises(ValueError, match=r"'f2d_007.npy' and '3/u.vtu' have no partner"):
        read(case.mesh, "in", "out/*/u.vtu:u")
    Path("in/f2d_007.npy").unlink()
    with pytest.raises(ValueError, match=r"6 samples.*'3/u.vtu' has no partner"):
        read(case.mesh, "in", "out/*/u.vtu:u")


def test_a_collection_of_parallel_pieces_is_also_the_mesh(case):
    steps = []
    for k in (3, 0, 1, 2, 6, 5, 4):
        for rank, part in enumerate((slice(80), slice(80, None))):
            vtu(f"out/u{k}_{rank}.vtu", case, k, seed=k, part=part)
        pieces = "".join(f'<Piece Source="u{k}_{rank}.vtu"/>' for rank in (0, 1))
        Path(f"out/u{k}.pvtu").write_text(f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>")
        steps.append(f'<DataSet timestep="{k / 10}" part="0" file="out/u{k}.pvtu"/>')
    Path("u.pvd").write_text(f"<VTKFile><Collection>{''.join(steps)}</Collection></VTKFile>")
    assert_array_equal(read(case.mesh, case.mu, "out:u").outputs, case.u)
    data = read("u.pvd", "u.pvd:k", "u.pvd:u")
    assert data.output_space.dim == 108
    assert_allclose(data.outputs, case.at(data.output_space.nodes))
    assert_allclose(data.inputs, case.at(data.input_space.nodes))


def test_cell_data_follows_split_cells(case):
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]]
    for k in range(3):
        blocks = [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]
        meshio.Mesh(np.array(points, float), blocks, cell_data={"k": [[k + 1.0], [k + 5.0]]}).write(f"{k}.vtu")
    data = read(None, np.arange(3), "*.vtu")
    assert_array_equal(data.outputs[1], np.where(data.output_space.nodes[:, 0] < 1, 2, 6))
    assert_array_equal(data.output_layout.scatter(data.outputs, data.output_space)[1], [2, 6])


def test_data_that_jumps_at_copies_of_points_keeps_them_apart():
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], float)
    meshio.Mesh(points, [("triangle", [[0, 1, 2], [3, 4, 5]])]).write("m.vtu")
    assert read("m.vtu", [1], points[None, :, 0]).outputs.shape == (1, 4)
    assert_array_equal(read("m.vtu", [1], [np.arange(6)]).outputs, [np.arange(6)])


def item(file, key, array):
    file[key] = array
    return f'<DataItem Dimensions="{" ".join(map(str, np.shape(array)))}" Format="HDF">a.h5:/{key}</DataItem>'


def xdmf(*collections):
    grids = "".join(
        f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">{"".join(steps)}</Grid>'
        for name, steps in collections
    )
    Path("a.xdmf").write_text(
        '<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>'
        f'<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{grids}</Domain></Xdmf>'
    )


def geometry(file, key, case, order):
    cells = item(file, f"{key}/topology", np.argsort(order)[case.mesh.cells])
    points = item(file, f"{key}/geometry", case.mesh.points[order])
    return f'<Topology TopologyType="Triangle">{cells}</Topology><Geometry GeometryType="XY">{points}</Geometry>'


def test_dolfin_time_series(case):
    """One function includes its first mesh, and the other rewrites its own at every step."""
    include = '<xi:include xpointer="xpointer(//Grid[@Name=&quot;TimeSeries_u&quot;]/Grid[1]/*)"/>'
    u, v = [], []
    with h5py.File("a.h5", "w") as file:
        for k in range(7):
            mesh = include if k else geometry(file, "Mesh/u", case, case.order)
            values = item(file, f"u/{k}", case.u[k, case.order, None])
            u.append(f'<Grid>{mesh}<Time Value="{k}"/><Attribute Name="u" Center="Node">{values}</Attribute></Grid>')
            order = np.random.default_rng(k).permutation(108)
            values = item(file, f"v/{k}", np.pad(case.vector[k, order], ((0, 0), (0, 1))))
            v.append(f'<Grid>{geometry(file, k, case, order)}<Attribute Name="v">{values}</Attribute></Grid>')
    xdmf(("TimeSeries_v", v), ("TimeSeries_u", u))
    data = read(case.mesh, "a.xdmf:u", "a.xdmf:v")
    assert_array_equal(data.inputs, case.u)
    assert_array_equal(data.outputs, case.vector.reshape(7, -1))
    own = read("a.xdmf", case.mu, "a.xdmf:u")
    assert_allclose(own.outputs, case.at(own.output_space.nodes))
    Path("a.h5").unlink()
    with pytest.raises(ValueError, match=r"a\.xdmf: .*a\.h5"):
        read(case.mesh, case.mu, "a.xdmf:u")


def test_dolfin_checkpoints(case):
    dof = np.argsort(case.order)[case.mesh.cells]
    kind = 'ItemType="FiniteElementFunction" ElementFamily="CG" ElementDegree="1" Center="Other"'
    with h5py.File("a.h5", "w") as file:
        mesh = geometry(file, "mesh", case, np.arange(108))
        dofs = item(file, "dofs", np.hstack([2 * dof, 2 * dof + 1]).reshape(-1, 1))
        vectors = [item(file, f"v{k}", case.vector[k, case.order].reshape(-1, 1)) for k in range(7)]
    xdmf(("v", [f'<Grid>{mesh}<Attribute Name="v" {kind}>{dofs}{vector}</Attribute></Grid>' for vector in vectors]))
    assert_array_equal(read(case.mesh, case.mu, "a.xdmf").outputs, case.vector.reshape(7, -1))


@pytest.mark.parametrize("data_format", ["XML", "HDF"])
def test_meshio_time_series(case, data_format):
    with meshio.xdmf.TimeSeriesWriter("a.xdmf", data_format) as writer:
        writer.write_points_cells(case.mesh.points, [("triangle", case.mesh.cells)])
        for k in range(7):
            writer.write_data(k, {"u": case.u[k]}, {"k": [case.at(case.centres)[k]]})
    data = read(None, "a.xdmf:k", "a.xdmf:u")
    assert_allclose(data.inputs, case.at(case.centres))
    assert_allclose(data.outputs, case.u)
