"""Solvers' own formats, written from their specifications. Each holds a block of 3 by 1 by 2, and `truth` on it."""

import contextvars
import gzip
from itertools import product
from pathlib import Path

import h5py
import meshio
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose
from scipy.io import netcdf_file

import fem
from fem.formats import by_library
from fem.snapshots import pipeline

pytestmark = pytest.mark.filterwarnings("error")
POINTS = np.array([(x, y, z) for z, y, x in product([0, 2.0], [0, 1.0], [0, 1.0, 3.0])])
CELLS = np.array([[0, 1, 4, 3, 6, 7, 10, 9], [1, 2, 5, 4, 7, 8, 11, 10]])
NUMBERS = np.array([7, 3, 50, 4, 9, 21, 8, 1, 30, 31, 12, 2])
TIMES = [0.5, 1.0, 2.5]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def worker():
    """One for all files, which saves a start for each."""
    with by_library.session():
        yield


def truth(points, time):
    return time * (1 + points @ [1, 2, 4])


def text(name, *lines):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("\n".join(" ".join(map(str, x)) if np.ndim(x) else str(x) for x in lines) + "\n")
    return name


def exodus():
    with netcdf_file("a.e", "w", version=2) as file:
        file.api_version = file.version = np.float32(5.1)
        file.floating_point_word_size, file.file_size, file.title = 8, 1, "block"
        sizes = {"time_step": None, "len_string": 33, "len_name": 33, "num_dim": 3, "num_nodes": 12, "num_elem": 2}
        for name, size in (sizes | {"num_el_blk": 2, "num_nod_var": 4}).items():
            file.createDimension(name, size)

        def put(name, values, *axes):
            values = np.asarray(values)
            variable = file.createVariable(name, {"i": "i", "f": "d", "S": "c"}[values.dtype.kind], axes)
            variable[:] = values
            return variable

        put("time_whole", TIMES, "time_step")
        put("eb_status", [1, 1], "num_el_blk")
        put("eb_prop1", [1, 2], "num_el_blk").name = "ID"
        put("node_num_map", NUMBERS, "num_nodes")
        for axis, values in zip("xyz", POINTS.T, strict=True):
            put(f"coord{axis}", values, "num_nodes")
        for k, cell in enumerate(CELLS, 1):
            file.createDimension(f"num_el_in_blk{k}", 1)
            file.createDimension(f"num_nod_per_el{k}", 8)
            put(f"connect{k}", [cell + 1], f"num_el_in_blk{k}", f"num_nod_per_el{k}").elem_type = "HEX8"
        names = np.array(["T", "disp_x", "disp_y", "disp_z"], "S33").view("S1").reshape(4, 33)
        put("name_nod_var", names, "num_nod_var", "len_name")
        for k in range(1, 5):
            put(f"vals_nod_var{k}", [k * truth(POINTS, time) for time in TIMES], "time_step", "num_nodes")
    return "a.e"


def calculix():
    lines = ["    1C", f"    2C{12:30}{1:38}"]
    lines += [f" -1{n:10}{x:12.5E}{y:12.5E}{z:12.5E}" for n, (x, y, z) in zip(NUMBERS, POINTS, strict=True)]
    lines += [" -3", f"    3C{2:30}{1:38}"]
    for k, cell in enumerate(CELLS, 1):
        lines += [f" -1{k:10}    1    0    1", " -2" + "".join(f"{n:10}" for n in NUMBERS[cell])]
    lines.append(" -3")
    for k, (time, name) in enumerate([(0.25, "OTHER"), *((time, "T") for time in TIMES)], 1):
        lines += [
            f"  100CL  10{k}{time:12.5E}{12:12}{1:22}{k:5}{1:12}",
            f" -4  {name:8}    1    1",
            " -5  T           1    1    0    0",
        ]
        lines += [*(f" -1{n:10}{x:12.5E}" for n, x in zip(NUMBERS, truth(POINTS, time), strict=True)), " -3"]
    return text("a.frd", *lines, " 9999")


def ensight():
    head = ["block", "block", "node id off", "element id off", "part", 1, "solid", "coordinates", 12]
    text("a.geo", *head, *POINTS.T.ravel(), "hexa8", 2, *(CELLS + 1))
    for k, time in enumerate(TIMES):
        text(f"a.T{k}", "T", "part", 1, "coordinates", *truth(POINTS, time))
    case = ["FORMAT", "type: ensight gold", "GEOMETRY", "model: a.geo", "VARIABLE", "scalar per node: 1 T a.T*", "TIME"]
    steps = ["time set: 1", "number of steps: 3", "filename start number: 0", "filename increment: 1", "time values:"]
    return text("a.case", *case, *steps, *TIMES)


def tecplot():
    lines = ['TITLE = "block"', 'VARIABLES = "X", "Y", "Z", "T"']
    for time in TIMES:
        lines += [f'ZONE T="a", I=3, J=2, K=2, DATAPACKING=POINT, SOLUTIONTIME={time}']
        lines += list(np.column_stack([POINTS, truth(POINTS, time)]))
    return text("a.dat", *lines)


def gmsh():
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", 12]
    lines += [*([n, *p] for n, p in zip(NUMBERS, POINTS, strict=True)), "$EndNodes", "$Elements", 2]
    lines += [*([k, 5, 2, 1, 1, *NUMBERS[cell]] for k, cell in enumerate(CELLS, 1)), "$EndElements"]
    for k, time in enumerate(TIMES):
        values = sorted(zip(NUMBERS, truth(POINTS, time), strict=True))
        lines += ["$NodeData", 1, '"T"', 1, time, 3, k, 1, 12, *(f"{n} {x}" for n, x in values), "$EndNodeData"]
    return text("a.msh", *lines)


def med():
    meshio.Mesh(POINTS, [("hexahedron", CELLS)], {"T": truth(POINTS, 0)}).write("a.med")
    with h5py.File("a.med", "a") as file:
        (first,) = field = file["CHA/T"]
        for k, time in enumerate(TIMES, 2):
            field.copy(first, name := f"{k:020}{1:020}")
            field[name].attrs["PDT"] = time
            next(iter(field[name]["NOE"].values()))["CO"][:] = truth(POINTS, time)
        del field[first]
    return "a.med"


def vtkhdf():
    with h5py.File("a.vtkhdf", "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Version"], root.attrs["Type"] = (2, 0), np.bytes_("UnstructuredGrid")
        root.update(NumberOfPoints=[12], NumberOfCells=[2], NumberOfConnectivityIds=[16], Points=POINTS)
        root.update(Connectivity=CELLS.ravel(), Offsets=[0, 8, 16], Types=np.uint8([12, 12]))
        root["PointData/T"] = np.concatenate([truth(POINTS, time) for time in TIMES])
        steps = root.create_group("Steps")
        steps.attrs["NSteps"] = 3
        steps.update(
            {name: [0] * 3 for name in ("PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets")}
        )
        steps.update({"Values": TIMES, "NumberOfParts": [1] * 3, "PointDataOffsets/T": [0, 12, 24]})
    return "a.vtkhdf"


SIDES = [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (2, 3, 7, 6), (3, 0, 4, 7), (1, 2, 6, 5)]
# The face between the cells, and then the others, each with the cell that it points out of.
FACES = [
    (CELLS[k, list(SIDES[side])], k) for k, sides in ((0, [5, 0, 1, 2, 3, 4]), (1, [0, 1, 2, 3, 5])) for side in sides
]


def openfoam():
    def foam(name, kind, *lines):
        text(name, f"FoamFile {{ version 2.0; format ascii; class {kind}; object {Path(name).name}; }}", *lines)

    foam(
        "system/controlDict",
        "dictionary",
        "startTime 0; endTime 3; deltaT 0.5; writeControl timeStep; writeInterval 1;",
    )
    foam("constant/polyMesh/points", "vectorField", "12(", *(f"({x} {y} {z})" for x, y, z in POINTS), ")")
    foam("constant/polyMesh/faces", "faceList", "11(", *(["4(", *face, ")"] for face, _ in FACES), ")")
    foam("constant/polyMesh/owner", "labelList", "11(", [cell for _, cell in FACES], ")")
    foam("constant/polyMesh/neighbour", "labelList", "1(1)")
    foam("constant/polyMesh/boundary", "polyBoundaryMesh", "1(walls { type wall; nFaces 10; startFace 1; })")
    for time in TIMES:
        values = ["internalField nonuniform List<scalar> 2(", truth(POINTS[CELLS].mean(axis=1), time), ");"]
        sides = "boundaryField { walls { type zeroGradient; } }"
        foam(f"{time:g}/T", "volScalarField", "dimensions [0 0 0 1 0 0 0];", *values, sides)
    Path("a.foam").touch()
    return "a.foam"


def cgns():
    def node(parent, name, label, data=None):
        data = np.frombuffer(data.encode(), np.int8) if isinstance(data, str) else data
        kind = "MT" if data is None else {1: "C1", 4: "I4" if data.dtype.kind == "i" else "R4", 8: "R8"}[data.itemsize]
        group = parent.create_group(name, track_order=True)
        group.attrs.update(name=np.array(name, "S33"), label=np.array(label, "S33"), type=np.array(kind, "S3"))
        group.attrs["flags"] = np.int32([1])
        group.update({} if data is None else {" data": data})
        return group

    with h5py.File("a.cgns", "w", track_order=True) as file:
        file.attrs.update(name=np.array("HDF5 MotherNode", "S33"), label=np.array("Root Node of HDF5 File", "S33"))
        file.attrs["type"], file[" format"] = np.array("MT", "S3"), np.frombuffer(b"IEEE_LITTLE_32\0", np.int8)
        node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([3.3]))
        base = node(file, "Base", "CGNSBase_t", np.int32([3, 3]))
        zone = node(base, "Zone", "Zone_t", np.int32([[3, 2, 2], [2, 1, 1], [0, 0, 0]]))
        node(zone, "ZoneType", "ZoneType_t", "Structured")
        grid = node(zone, "GridCoordinates", "GridCoordinates_t")
        for axis, values in zip("XYZ", POINTS.T, strict=True):
            node(grid, f"Coordinate{axis}", "DataArray_t", values.reshape(2, 2, 3))
        node(node(zone, "Solution", "FlowSolution_t"), "T", "DataArray_t", truth(POINTS, TIMES[-1]).reshape(2, 2, 3))
    return "a.cgns"


@pytest.mark.parametrize("write", [exodus, calculix, ensight, tecplot, gmsh, med, vtkhdf, openfoam, cgns])
def test_a_field_at_each_step(worker, capfd, write):
    file, times = write(), TIMES[-1:] if write is cgns else TIMES
    mesh = fem.Mesh.read(file)
    assert (mesh.measure, mesh.cell_type, len(mesh.points)) == (pytest.approx(6), "hexahedron", 12)
    (field,) = pipeline.read_fields(mesh, [], f"{file}:T")
    assert field.space.degree == (write is not openfoam)
    assert_allclose(field.rows, [truth(field.space.nodes, time) for time in times], rtol=1e-6)
    assert write is cgns or [origin.time for origin in field.stored.origins] == TIMES
    assert_allclose(fem.Dataset.read(None, [1], f"{file}:T@last").outputs, field.rows[-1:])
    with pytest.raises(ValueError, match=r"'T'.*none is called 'p'"):
        fem.Dataset.read(mesh, times, f"{file}:p")
    assert tuple(capfd.readouterr()) == ("", "")


def test_exodus_vectors_do_not_move_the_mesh(worker):
    data = fem.Dataset.read(None, TIMES, f"{exodus()}:disp")
    assert_allclose(data.output_space.mesh.points, POINTS)
    assert_allclose(data.outputs[2], np.outer(truth(POINTS, 2.5), [2, 3, 4]).ravel())


def ansys():
    lines = ["/PREP7", "ET,        1,185", "NBLOCK,6,SOLID,        50,        12", "(3i9,6e21.13e3)"]
    for n, point in sorted(zip(NUMBERS, POINTS.tolist(), strict=True)):
        lines.append(f"{n:9}{0:9}{0:9}" + "".join(f"{x:16.13f}E+000" for x in point))
    lines += ["N,R5.3,LOC,       -1,", "EBLOCK,19,SOLID,         2,         2", "(19i9)"]
    for k, cell in enumerate(CELLS, 1):
        lines.append("".join(f"{n:9}" for n in (1, 1, 1, 1, 0, 0, 0, 0, 8, 0, k, *NUMBERS[cell])))
    return text("a.cdb", *lines, "       -1", "FINISH")


def lsdyna(form="{:8}", real="{:16.6f}", keyword="*ELEMENT_SOLID", between=""):
    nodes = [form.format(n) + "".join(map(real.format, point)) for n, point in zip(NUMBERS, POINTS, strict=True)]
    cells = [
        "".join(map(form.format, (k, 1))) + between + "".join(map(form.format, NUMBERS[cell]))
        for k, cell in enumerate(CELLS, 1)
    ]
    text("nodes.k", "*node", "$ nid x y z", *nodes)
    return text("a.k", "*KEYWORD", "*INCLUDE", "nodes.k", keyword, *cells, "*END")


@pytest.mark.parametrize(
    "write",
    [
        exodus,
        calculix,
        gmsh,
        ansys,
        lsdyna,
        lambda: lsdyna("{},", "{},"),
        lambda: lsdyna(between="\n"),
        lambda: lsdyna(keyword="*ELEMENT_TSHELL"),
    ],
)
def test_tables_find_the_files_node_numbers(worker, write):
    text("u.csv", "node,T", *(f"{n},{x}" for n, x in sorted(zip(NUMBERS, truth(POINTS, 1), strict=True))))
    data = fem.Dataset.read(write(), [1], "u.csv")
    assert data.output_space.mesh.measure == pytest.approx(6)
    assert_allclose(data.outputs[0], truth(data.output_space.nodes, 1))


def test_lsdyna_shells_with_thicknesses():
    nodes = ["1,0,0,0", "2,2,0,0", "3,2,1,0", "4,0,1,0", "5,4,0,0"]
    cells = ["1,1,1,2,3,4", "1.,1.,1.,1.", "2,1,2,5,3,3", "1.,1.,1.,1."]
    assert fem.Mesh.read(text("a.k", "*NODE", *nodes, "*ELEMENT_SHELL_THICKNESS", *cells, "*END")).measure == 3


def fluent(points=POINTS, faces=FACES, binary=False, mixed=False):
    """The first face lies between cells 1 and 2."""

    def section(code, header, rows, dtype):
        if binary:
            body = b"".join(np.array(row, dtype).tobytes() for row in rows)
            return b"(30%d (%s)(%s)\nEnd of Binary Section 30%d)\n" % (code, header.encode(), body, code)
        body = "\n".join(" ".join(f"{x:x}" if code == 13 else str(x) for x in row) for row in rows)
        return f"({code} ({header})(\n{body}))\n".encode()

    rows = [
        [len(face)] * mixed + [*(np.array(face) + 1), cell + 1, 2 * (i == 0)] for i, (face, cell) in enumerate(faces)
    ]
    kind, d = 0 if mixed else len(faces[0][0]), points.shape[1]
    data = f'(0 "a (nested) remark")\n(2 {d})\n(13 (0 1 {len(rows):x} 0))\n'.encode()
    data += section(10, f"1 1 {len(points):x} 1 {d}", points, "<f8") + section(13, f"2 1 1 2 {kind}", rows[:1], "<i4")
    data += section(13, f"b 2 {len(rows):x} 3 {kind}", rows[1:], "<i4") + b"(45 (11 wall outer)())\n"
    Path("a.msh").write_bytes(data)
    return "a.msh"


@pytest.mark.parametrize("binary", [False, True])
def test_fluent_cells_come_from_their_faces(binary):
    mesh = fem.Mesh.read(fluent(binary=binary))
    assert (mesh.cell_type, mesh.cell_measures.tolist()) == ("hexahedron", pytest.approx([2, 4]))
    assert {name: len(facets) for name, facets in mesh.boundaries.items()} == {"outer": 10}
    # A pentagon, which is not convex, beside a triangle.
    points = np.array([[0, 0], [2, 0], [2, 2], [1, 1], [0, 2], [5, 0.0]])
    edges = [([1, 2], 0), ([0, 1], 0), ([3, 2], 0), ([4, 0], 0), ([3, 4], 0), ([1, 5], 1), ([2, 5], 1)]
    assert fem.Mesh.read(fluent(points, edges, binary, mixed=True)).measure == pytest.approx(3 + 3)
    halves = [(FACES[-1][0][part], 1) for part in ([0, 1, 2], [0, 2, 3])]
    mesh = fem.Mesh.read(fluent(POINTS, FACES[:-1] + halves, binary, mixed=True))
    text("u.csv", "cellnumber,x-coordinate,y-coordinate,z-coordinate,p", "1,2,0.5,1,7", "2,0.5,0.5,1,5")
    for given in ("u.csv", [[5, 7]]):
        data = fem.Dataset.read(mesh, [1], given)
        assert data.outputs[0] @ mesh.cell_measures == pytest.approx(2 * 5 + 4 * 7)


@pytest.mark.parametrize("write", [exodus, calculix, tecplot, vtkhdf, cgns, ansys, lsdyna, fluent])
def test_a_file_that_is_cut_short_is_refused(worker, capfd, write):
    path = Path(write())
    whole = path.read_bytes()
    for share in (0.25, 0.55, 0.85, 0.93):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(ValueError, match=r"Cannot read a\."):
            pipeline.read_fields(fem.Mesh.read(path), [], f"{path}:T") if write is tecplot else fem.Mesh.read(path)
    assert tuple(capfd.readouterr()) == ("", "")


@pytest.mark.parametrize("write", [fluent, tecplot, ansys])
def test_gzipped_files_are_known_by_their_content(worker, write):
    path = Path(write())
    Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes().upper()))
    assert fem.Mesh.read(f"{path}.gz").measure == pytest.approx(6)


def test_tecplot_with_repeated_values_at_the_centres(worker):
    zone = 'ZONE T="2*3", I=3, J=2, DATAPACKING=BLOCK, VARLOCATION=([3-4]=CELLCENTERED)'
    lines = ['VARIABLES = "X" "Y" "P" "T"', zone, "0 1 3 0 1 3", "3*0 3*2", "2*5", "7 8"]
    data = fem.Dataset.read(None, [1], text("a.dat", *lines) + ":T")
    assert (data.outputs.tolist(), data.output_space.mesh.cell_measures) == ([[7, 8]], pytest.approx([2, 4]))
    with pytest.raises(ValueError, match="cut short"):
        fem.Mesh.read(text("a.dat", *lines[:-1], "7"))


def test_links_to_other_files_are_not_followed():
    with h5py.File(vtkhdf(), "a") as file:
        file["VTKHDF/PointData/p"] = h5py.ExternalLink("secret.h5", "/p")
    with pytest.raises(ValueError, match="other files"):
        fem.Mesh.read("a.vtkhdf")


@pytest.mark.parametrize(
    ("library", "words"),
    [("raise ImportError", "pip install vtk"), ("import os; print(1); os.abort()", "crashed")],
)
def test_a_missing_or_crashing_library_gives_an_error(monkeypatch, capfd, library, words):
    monkeypatch.setenv("PYTHONPATH", str(Path(text("libraries/vtkmodules/__init__.py", library)).parents[1].absolute()))
    before = set(psutil.Process().children())
    with pytest.raises(ValueError, match=words):
        contextvars.Context().run(fem.Mesh.read, vtkhdf())  # with a worker of its own
    assert set(psutil.Process().children()) <= before
    assert tuple(capfd.readouterr()) == ("", "")
