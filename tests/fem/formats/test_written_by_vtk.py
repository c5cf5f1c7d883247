"""Files from VTK's own writers, which also gives the truth about them."""

import numpy as np
import pytest
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkFiltersCore as filters
from vtkmodules import vtkFiltersSources as sources
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkIdList, vtkPoints, vtkStringArray

import fem
from fem.formats.mesh_files import read_meshio


def output(algorithm, data=None):
    if data is not None:
        algorithm.SetInputData(data)
    algorithm.Update()
    return algorithm.GetOutput()


def image(shape):
    data = model.vtkImageData()
    data.SetDimensions(*shape)
    data.SetSpacing(0.5, 1, 2)
    data.SetOrigin(1, 2, 0)
    return data


def rectilinear():
    data = model.vtkRectilinearGrid()
    data.SetDimensions(3, 2, 2)
    for axis, values in zip("XYZ", ([0.0, 1, 3], [0.0, 2], [1.0, 2]), strict=True):
        getattr(data, f"Set{axis}Coordinates")(numpy_to_vtk(np.array(values), deep=True))
    return data


def sheared():
    data, points = model.vtkStructuredGrid(), vtkPoints()
    data.SetDimensions(4, 3, 1)
    points.SetData(numpy_to_vtk(np.array([(i + j / 2, j, 0) for j in range(3) for i in range(4)]), deep=True))
    data.SetPoints(points)
    return data


def cells_of(code):
    source = sources.vtkCellTypeSource()
    source.SetCellType(code)
    source.SetBlocksDimensions(2, 1, 1)
    return output(source)


def alternating():
    data = output(filters.vtkAppendFilter(), sheared())
    mixed = model.vtkUnstructuredGrid()
    mixed.SetPoints(data.GetPoints())
    for i in range(6):
        a, b, c, d = (data.GetCell(i).GetPointId(k) for k in range(4))
        mixed.InsertNextCell(model.VTK_LINE, 2, (a, b))
        for code, ids in [(9, (a, b, c, d))] if i % 2 else [(5, (a, b, c)), (7, (a, d, c))]:
            mixed.InsertNextCell(code, len(ids), ids)
    return mixed


def plane():
    source = sources.vtkPlaneSource()
    source.SetResolution(3, 2)
    source.SetNormal(1, 1, 1)
    return output(source)


CASES = {
    "image": (lambda: image((4, 3, 2)), ".vti", 6),
    "flat image": (lambda: image((4, 1, 3)), ".vti", 6),
    "voxels": (lambda: output(filters.vtkAppendFilter(), image((4, 3, 2))), ".vtu", 6),
    "pixels": (lambda: output(filters.vtkAppendFilter(), image((4, 3, 1))), ".vtu", 3),
    "rectilinear": (rectilinear, ".vtr", 6),
    "structured": (sheared, ".vts", 6),
    "alternating": (alternating, ".vtu", 6),
    "surface": (plane, ".vtp", 1),
    "strips": (lambda: output(filters.vtkStripper(), output(filters.vtkTriangleFilter(), plane())), ".vtp", 1),
    **{
        f"solid {c}": (lambda c=c: cells_of(c), ".vtu", 2) for c in (10, 12, 13, 14, 24, 25, 26, 27, 29, 71, 72, 73, 78)
    },
    **{f"plane {c}": (lambda c=c: cells_of(c), ".vtu", 2) for c in (3, 21, 22, 23, 28, 69, 70)},
}
XML = [
    ["SetDataModeToAscii"],
    ["SetDataModeToBinary", "SetCompressorTypeToNone"],
    ["SetDataModeToBinary", "SetHeaderTypeToUInt64", "SetByteOrderToBigEndian"],
    ["EncodeAppendedDataOn", "SetCompressorTypeToLZMA"],
    ["EncodeAppendedDataOn", "SetCompressorTypeToNone"],
    ["EncodeAppendedDataOff", "SetCompressorTypeToNone"],
    ["EncodeAppendedDataOff"],
    ["EncodeAppendedDataOff", "SetCompressorTypeToLZ4"],
]
WRITERS = {
    ".vtu": vtkIOXML.vtkXMLUnstructuredGridWriter,
    ".vtp": vtkIOXML.vtkXMLPolyDataWriter,
    ".vti": vtkIOXML.vtkXMLImageDataWriter,
    ".vtr": vtkIOXML.vtkXMLRectilinearGridWriter,
    ".vts": vtkIOXML.vtkXMLStructuredGridWriter,
}


def write(writer, data, path):
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    assert writer.Write()
    return path


def every_encoding(data, suffix, folder):
    for i, calls in enumerate(XML):
        writer = WRITERS[suffix]()
        writer.SetBlockSize(64)
        for call in calls:
            getattr(writer, call)()
        yield write(writer, data, folder / f"{i}{suffix}")
    for version in (42, 51):
        for binary in (1, 2):
            writer = vtkIOLegacy.vtkDataSetWriter()
            writer.SetFileVersion(version)
            writer.SetFileType(binary)
            yield write(writer, data, folder / f"{version}-{binary}.vtk")


def attach(where, name, values):
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    array.GetRange(-1)  # this makes the writers add their notes
    where.AddArray(array)


@pytest.mark.parametrize("case", CASES)
def test_datasets_with_their_data(tmp_path, case):
    make, suffix, measure = CASES[case]
    data = make()
    points = np.array([data.GetPoint(i) for i in range(data.GetNumberOfPoints())])
    bounds = np.array([data.GetCell(i).GetBounds() for i in range(data.GetNumberOfCells())])
    attach(data.GetPointData(), "the place", points)
    attach(data.GetPointData(), "E", np.arange(len(points), dtype=np.int32))
    data.GetPointData().SetActiveVectors("the place")
    data.GetPointData().SetActiveScalars("E")
    attach(data.GetCellData(), "bounds", bounds)
    note = vtkStringArray()
    note.SetName("note")
    note.InsertNextValue("POINTS " * 20)
    data.GetFieldData().AddArray(note)
    paths = list(every_encoding(data, suffix, tmp_path))
    for path in paths[3::8] if case[-1].isdigit() else paths:  # a cell's type has no bearing on its encoding
        mesh, raw = fem.Mesh.read(path), read_meshio(path)
        d = mesh.points.shape[1]
        assert mesh.measure == pytest.approx(measure, rel=1e-5), path.name
        np.testing.assert_allclose(mesh.source_points, points[:, :d], atol=1e-5)
        np.testing.assert_allclose(raw.point_data["the place"], points, atol=1e-5)
        np.testing.assert_array_equal(raw.point_data["E"], np.arange(len(points)))
        # Each cell lies in the box of the file's cell that it is said to come from.
        boxes = np.vstack([v for v, b in zip(raw.cell_data["bounds"], raw.cells, strict=True) if b.dim == mesh.dim])
        assert len(boxes) == mesh.source_cell_count
        boxes, corners = boxes[mesh.source_cells].reshape(-1, 1, 3, 2)[:, :, :d], mesh.points[mesh.cells]
        assert ((boxes[..., 0] - 1e-5 <= corners) & (corners <= boxes[..., 1] + 1e-5)).all()


def test_a_turned_image_that_does_not_start_at_zero(tmp_path):
    data = image((2, 2, 2))
    data.SetExtent(2, 4, -1, 0, 1, 2)
    data.SetDirectionMatrix(0, -1, 0, 1, 0, 0, 0, 0, 1)
    mesh = fem.Mesh.read(write(WRITERS[".vti"](), data, tmp_path / "a.vti"))
    np.testing.assert_allclose(mesh.points, [data.GetPoint(i) for i in range(12)])


@pytest.mark.parametrize("listing", ["pvtu", "vtm", "pvd"])
def test_listed_pieces_are_joined(tmp_path, listing):
    halves = [image((3, 3, 2)), image((3, 3, 2))]
    halves[1].SetOrigin(2, 2, 0)
    for i, half in enumerate(halves):
        write(WRITERS[".vtu"](), output(filters.vtkAppendFilter(), half), tmp_path / f"{i}.vtu")
    kind, item = {
        "pvtu": ("PUnstructuredGrid", '<Piece Source="{0}.vtu"/>'),
        "vtm": ("vtkMultiBlockDataSet", '<DataSet index="{0}" file="{0}.vtu"/>'),
        "pvd": ("Collection", '<DataSet timestep="0" part="{0}" file="{0}.vtu"/><DataSet timestep="1" file="x.vtu"/>'),
    }[listing]
    path = tmp_path / f"all.{listing}"
    path.write_text(f'<VTKFile type="{kind}"><{kind}>{item.format(0)}{item.format(1)}</{kind}></VTKFile>')
    with pytest.warns(UserWarning, match="6 duplicated points"):
        mesh = fem.Mesh.read(path)
    assert (len(mesh.points), mesh.source_size, mesh.measure) == (30, 36, pytest.approx(8))
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(ValueError, match=r"1\.vtu, which is missing"):
        fem.Mesh.read(path)


def test_cells_that_cannot_be_read_are_not_skipped(tmp_path):
    with pytest.raises(ValueError, match="Tetrahedralize"):
        fem.Mesh.read(write(WRITERS[".vtu"](), cells_of(model.VTK_HEXAGONAL_PRISM), tmp_path / "a.vtu"))


def saved(writer, data, path):
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    writer.Write()
    return path


def test_hidden_cells_are_left_out(tmp_path):
    data = image((4, 3, 1))
    data.BlankCell(1)
    mesh = fem.Mesh.read(saved(vtkIOXML.vtkXMLImageDataWriter(), data, tmp_path / "a.vti"))
    assert mesh.measure == pytest.approx(5 * 0.5)
    assert [1.75, 2.5] not in mesh.points[mesh.cells].mean(axis=1).tolist()


@pytest.mark.parametrize(
    ("writer", "name"),
    [(vtkIOXML.vtkXMLUnstructuredGridWriter, "a.vtu"), (vtkIOLegacy.vtkUnstructuredGridWriter, "a.vtk")],
)
def test_polyhedra_keep_their_volumes_and_values(tmp_path, writer, name):
    """Prisms of heights 1 and 2 over a pentagon of area 5."""
    data, points = model.vtkUnstructuredGrid(), vtkPoints()
    for z in (0, 1, 3):
        for x, y in ((0, 0), (2, 0), (2, 2), (1, 3), (0, 2)):
            points.InsertNextPoint(x, y, z)
    data.SetPoints(points)
    faces = [[4, 3, 2, 1, 0], [5, 6, 7, 8, 9], *([i, (i + 1) % 5, (i + 1) % 5 + 5, i + 5] for i in range(5))]
    for first in (0, 5):
        stream = vtkIdList()
        for number in (len(faces), *(n for face in faces for n in (len(face), *(first + i for i in face)))):
            stream.InsertNextId(number)
        data.InsertNextCell(model.VTK_POLYHEDRON, stream)
    values = numpy_to_vtk(np.array([7.0, 100]), deep=True)
    values.SetName("p")
    data.GetCellData().AddArray(values)
    found = fem.Dataset.read(None, [1], saved(writer(), data, tmp_path / name))
    mesh = found.output_space.mesh
    assert (mesh.measure, found.outputs[0] @ mesh.cell_measures) == pytest.approx((15, 7 * 5 + 100 * 10))
    assert fem.FESpace(mesh).boundary_mass_matrix().sum() == pytest.approx(2 * 5 + 3 * (6 + 2 * 2**0.5))
