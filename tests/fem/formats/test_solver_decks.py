"""Abaqus, Nastran, COMSOL, Medit, FreeFEM, DOLFIN and XDMF files, in the forms that their programs write."""

import gzip

import h5py
import meshio
import numpy as np
import pytest

import fem
from fem._cells import CELLS

CUBE = CELLS["hexahedron"].vertices
GRID = fem.Mesh.grid(4, 3)


def lines(rows, separator=" ", first=None):
    rows = np.asarray(rows).tolist()
    rows = rows if first is None else [[i, *row] for i, row in enumerate(rows, first)]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def read(name, text, **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return fem.Mesh.read(tmp_path / name, **options)

    return read


def side(mesh, name):
    return mesh.points[np.unique(mesh.boundaries[name])]


ASSEMBLY = f"""*Heading
** Job name: two blocks
*Part, name="The block"
*Node
{lines(CUBE * [2, 1, 1], ", ", 11)}*Element, type=DC3D8
5, 11, 12, 13, 14,
   15, 16, 17, 18
*Elset, elset=All, generate
 1, 1000000000, 1
*End Part
*Part, name=Spare
*Node
1, 9., 9., 9.
*End Part
*Assembly, name=Assembly
*Instance, name=A, part="The block"
*End Instance
*Instance, name=B,
  part="The block"
  5., 0., 0.
  5., 0., 0., 5., 0., 1., 90.
*End Instance
*Node
1, 7., 7., 7.
*Element, type=MASS, elset=Weight
1, 1
*Elset, elset=_Tip_S4, internal, instance=B
 5,
*Surface, type=ELEMENT, name=Tip
_Tip_S4, S4
*Surface, name=Floor
A.All, S1
*End Assembly
*Step
*Node Output
U,
*End Step
"""


def test_abaqus_instances_are_placed(read):
    mesh = read("a.INP", ASSEMBLY)
    np.testing.assert_allclose(mesh.points, [*(CUBE * [2, 1, 1]), *((5 - y, 2 * x, z) for x, y, z in CUBE)], atol=1e-14)
    np.testing.assert_allclose(side(mesh, "Tip")[:, 1], [2] * 4)
    np.testing.assert_allclose(side(mesh, "Floor"), CUBE[:4] * [2, 1, 1])
    assert mesh.source_size == 17
    with pytest.raises(ValueError, match="cut short"):
        read("b.inp", ASSEMBLY[: ASSEMBLY.index("*Instance, name=B")])


@pytest.mark.parametrize(
    ("name", "nodes", "measure"),
    [(name, [1, 2, 4], 0.5) for name in ("CPE3", "DC2D3", "CAX3", "M3D3", "S3R", "CPEG3H", "AC2D3")]
    + [(name, [1, 2, 3, 4], 1) for name in ("CPE4R", "DCAX4", "S4R5", "CPS4T", "CGAX4", "DS4")]
    + [(name, [1, 2, 4, 5], 1 / 6) for name in ("C3D4H", "DC3D4", "AC3D4")]
    + [("C3D5", [1, 2, 3, 4, 5], 1 / 3), ("SC6R", [1, 2, 4, 5, 6, 8], 0.5), ("C3D8RT", range(1, 9), 1)]
    + [("B31", [1, 2, 5], 1), ("B33", [1, 2], 1), ("T3D3", [1, 2, 3], 2**0.5), ("STRI65", [1, 2, 4, 5, 6, 7], 0.5)],
)
def test_abaqus_element_types(read, name, nodes, measure):
    mesh = read("a.inp", f"*NODE\n{lines(CUBE, ',', 1)}*ELEMENT, TYPE={name}\n{lines([[9, *nodes]], ',')}")
    assert mesh.measure == pytest.approx(measure)


def test_abaqus_includes_and_local_systems(read, tmp_path):
    (tmp_path / "nodes.txt").write_text("1, 0., 0.\n2, 2.D0,\n3, , 1.\n1, 0., 0.\n")
    (tmp_path / "cells.inp").write_text("*Element, type=CPS3\n1, 1, 2, 3\n")
    mesh = read("a.inp", "*System\n1.,1.,0., 1.,2.,0.\n*Node, input=nodes.txt\n*INCLUDE, INPUT=cells.inp\n")
    np.testing.assert_allclose(mesh.points[mesh.cells[0]], [(1, 1), (1, 3), (0, 1)])
    for text, cause in [
        ("*Include, input=b.inp\n", "circle"),
        ("*Node\n1,0,0\n*NGEN\n1,5\n", "NGEN"),
        ("*Node\n1,0,0\n*Element, type=U1\n1,1\n", "type U1"),
        ("*Node\n1,0,0\n1,1,0\n", "node 1 twice"),
        ("*Node\n1,0,0\n*Element, type=S3\n1,1,2,3\n", "node 2, which"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read("b.inp", text)


NASTRAN = """SOL 101
CEND
BEGIN BULK
$ A cylindrical system about the line x = 10
CORD2C         7             10.      0.      0.     10.      0.      1.+C
+C           11.      0.      0.
GRID           1       7      0.      0.      0.
GRID           2       7   20.-1      0.      0.
grid,3,7,1.,90.
GRID*                  4                            1.+1              0.*G
*G                 .3D+1
CTETRA\t1\t1\t1\t2\t3\t4
CTRIA3         2      12       1       2       3     30.     .05
CBAR,3,1,1,2,0.,1.,0.
RBE2,4,1,123,2
ENDDATA
"""


def test_nastran_fields_and_coordinate_systems(read):
    mesh = read("a.dat", NASTRAN)
    np.testing.assert_allclose(mesh.points, [(10, 0, 0), (12, 0, 0), (10, 1, 0), (10, 0, 3)], atol=1e-14)
    assert {name: facets.tolist() for name, facets in mesh.boundaries.items()} == {"12": [[0, 1, 2]]}
    with pytest.raises(ValueError, match="coordinate system 7"):
        read("a.nas", NASTRAN.replace("CORD2C", "CORD1C"))


def mphtxt(version):
    tensor = CUBE[[0, 1, 3, 2, 4, 5, 7, 6]] * [1, 2, 3]
    lowest = "1 # lowest mesh vertex index\n" * (version == 4)
    base = version == 4
    return f"""# Created by COMSOL Multiphysics.
0 1
2 # number of tags
5 mesh1
10 mesh1_sel1
2 # number of types
3 obj
3 obj
# --------- Object 0 ----------
0 0 1
4 Mesh # class
{version} # version
3 # sdim
8 # number of mesh vertices
{lowest}# Mesh vertex coordinates
{lines(tensor.astype(int))}
2 # number of element types
4 quad # type name
4 # number of vertices per element
2 # number of elements
{lines(np.arange(8).reshape(2, 4) + base)}2 # number of geometric entity indices
0
5
3 hex # type name
8 # number of vertices per element
1 # number of elements
{lines([np.arange(8) + base])}1 # number of geometric entity indices
1
# --------- Object 1 ----------
0 0 1
9 Selection # class
0 # version
6 Lid #1 # Label
5 mesh1 # Geometry/mesh tag
2 # Dimension
1 # Number of entities
5
"""


@pytest.mark.parametrize("version", [4, 8])
def test_comsol_native(read, version):
    mesh = read("a.mphtxt", mphtxt(version))
    assert (mesh.cell_type, mesh.measure, set(mesh.boundaries)) == (
        "hexahedron",
        pytest.approx(6),
        {"1", "6", "Lid #1"},
    )
    assert (side(mesh, "Lid #1")[:, 2] == 3).all()


def test_comsol_file_from_2008(shared):
    mesh = fem.Mesh.read(shared / "meshes/comsol_tri.txt")
    width, height = np.ptp(mesh.points, axis=0)  # it is a rectangle
    assert (len(mesh.points), len(mesh.cells), mesh.measure) == (202, 360, pytest.approx(width * height))
    assert sum(map(len, mesh.boundaries.values())) == len(mesh.boundary_facets) == 42


@pytest.mark.parametrize(("separator", "mark"), [("     ", "."), (",", "."), (";", ","), ("\t", ",")])
@pytest.mark.parametrize("kind", ["triangles", "quadrilaterals"])
def test_comsol_sectionwise(read, separator, mark, kind):
    source = GRID if kind == "triangles" else fem.Mesh.grid(4, 3, cell_type="quad")
    cells = source.cells if kind == "triangles" else source.cells[:, [0, 1, 3, 2]]
    text = (
        f"% Model:  a.mph\n% Dimension:  2\n% Nodes:  12\n% Elements:  {len(cells)}\n% Coordinates\n"
        f"{lines(source.points, separator).replace('.', mark)}% Elements ({kind})\n{lines(cells + 1, separator)}"
    )
    mesh = read("a.txt", text + f"% Data (T (K))\n{lines(source.points[:, :1])}")
    np.testing.assert_array_equal(mesh.points, source.points)
    np.testing.assert_array_equal(mesh.cells, source.cells)
    with pytest.raises(ValueError, match="cut short"):
        read("a.txt", text[: text.rindex("\n", 0, -1)])


def test_freefem_and_medit_labels(read):
    points, cells = np.pad(GRID.points, ((0, 0), (0, 1))), np.pad(GRID.cells + 1, ((0, 0), (0, 1)))
    left = lines(np.pad(GRID.boundaries["left"] + 1, ((0, 0), (0, 1)), constant_values=4))
    medit = (
        f'{"# " * 60}\nMeshVersionFormatted 2\nDimension\n2\nIdentifier\n"G=Vertices"\nVertices 12\n{lines(points)}'
        f"Edges\n2\n{left}RequiredEdges 1\n1\nTriangles\n12\n{lines(cells)}End\n"
    )
    for mesh in (read("a.msh", f"12 12 2\n{lines(points)}{lines(cells)}{left}"), read("a.mesh", medit)):
        np.testing.assert_array_equal(mesh.cells, GRID.cells)
        np.testing.assert_array_equal(mesh.boundaries["4"], GRID.boundaries["left"])


def test_dolfin_gzipped_with_quadrilaterals_out_of_order(tmp_path):
    vertices = "".join(f'<vertex index="{i}" x="{i % 2}" y="{i // 2 * 3}"/>' for i in (3, 1, 0, 2))
    text = (
        f'<dolfin><mesh celltype="quadrilateral" dim="2"><vertices size="4">{vertices}</vertices>'
        '<cells size="1"><quadrilateral index="0" v0="0" v1="1" v2="2" v3="3"/></cells></mesh></dolfin>'
    )
    (path := tmp_path / "a.xml.gz").write_bytes(gzip.compress(text.encode()))
    assert fem.Mesh.read(path).points.tolist() == [[0, 0], [1, 0], [0, 3], [1, 3]]
    path.write_bytes(gzip.compress(text.replace('size="4"', 'size="5"').encode()))
    with pytest.raises(ValueError, match="announces 5 vertices"):
        fem.Mesh.read(path)


def xdmf(*grids):
    return f'<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>{"".join(grids)}</Domain></Xdmf>'


def item(values):
    shape = " ".join(map(str, np.shape(values)))
    return f'<DataItem Dimensions="{shape}">{lines([np.ravel(values)])}</DataItem>'


def test_xdmf_of_dolfinx_with_tags_and_steps(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Mesh/x"], file["Mesh/cells"] = GRID.points, GRID.cells
    include = '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
    text = xdmf(
        '<Grid Name="mesh"><Topology TopologyType="Triangle" NumberOfElements="12" NodesPerElement="3">'
        '<DataItem Dimensions="12 3" NumberType="Int" Format="HDF">a.h5:/Mesh/cells</DataItem></Topology>'
        '<Geometry GeometryType="XY"><DataItem Dimensions="12 2" Format="HDF">a.h5:/Mesh/x</DataItem>'
        "</Geometry></Grid>",
        f'<Grid Name="facets">{include}<Topology TopologyType="PolyLine" NodesPerElement="2">'
        f'{item(GRID.boundaries["top"])}</Topology><Attribute Center="Cell">{item([[7]] * 3)}</Attribute></Grid>',
        f'<Grid Name="cells">{include}<Topology TopologyType="Triangle">{item(GRID.cells[::-2])}</Topology></Grid>',
        f'<Grid GridType="Collection" CollectionType="Temporal"><Grid>{include}<Time Value="0"/></Grid></Grid>',
    )
    mesh = read("a.xdmf", text)
    assert (mesh.cells.tolist(), mesh.source_cell_count) == (GRID.cells.tolist(), 12)
    np.testing.assert_array_equal(mesh.boundaries["7"], GRID.boundaries["top"])
    (tmp_path / "a.h5").unlink()
    with pytest.raises(ValueError, match=r"a\.h5, which is missing"):
        read("a.xdmf", text)


@pytest.mark.parametrize("form", ["XML", "HDF", "Binary"])
def test_xdmf_of_mixed_cells(tmp_path, form):
    points = [(0.0, 0), (1, 0), (1, 1), (0, 1), (3, 0)]
    cells = [("line", [[0, 1], [1, 2]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]
    meshio.xdmf.write(tmp_path / "a.xdmf", meshio.Mesh(points, cells), data_format=form)
    mesh = fem.Mesh.read(tmp_path / "a.xdmf")
    assert (mesh.measure, mesh.source_cells.tolist()) == (pytest.approx(2), [0, 0, 1])


def test_xdmf_of_structured_blocks(read):
    grid = (
        '<Grid><Topology TopologyType="3D{}Mesh" Dimensions="2 3 4"/><Geometry GeometryType="{}">{}</Geometry></Grid>'
    )
    first = grid.format("CoRect", "ORIGIN_DXDYDZ", item([0, 0, 1]) + item([5, 2, 1]))
    second = grid.format("Rect", "VXVYVZ", item([4, 5, 7, 8]) + item([0, 2, 4]) + item([0, 5]))
    mesh = read("a.xmf", xdmf(f'<Grid GridType="Collection">{first}{second}</Grid>'), merge=True)
    assert (len(mesh.points), mesh.measure) == (42, pytest.approx(7 * 4 * 5))


def test_a_local_system_of_abaqus_ends_with_its_part(read):
    part = "*Node\n1,0,0\n2,1,0\n3,0,1\n*Element,type=CPS3\n1,1,2,3\n*End Part\n"
    placed = "".join(f"*Instance,name={name}-1,part={name}\n*End Instance\n" for name in "AB")
    deck = f"*Part,name=A\n*System\n5,0,0\n{part}*Part,name=B\n{part}*Assembly\n{placed}*End Assembly\n"
    assert read("a.inp", deck).points.tolist() == [[5, 0], [6, 0], [5, 1], [0, 0], [1, 0], [0, 1]]


def test_nastran_replication(read):
    grids = [f"GRID,{n},,0.,{y},0.\n=,*1,=,*(0.5),==\n=3\n" for n, y in ((1, "0."), (11, "2."))]
    mesh = read("a.bdf", f"BEGIN BULK\n{''.join(grids)}CQUAD4,7,1,1,2,12,11\n=,*2,=,*1,*1,*1,*1\n=(2)\nENDDATA\n")
    assert mesh.points.tolist() == [[x / 2, y] for y in (0, 2) for x in range(5)]
    assert (mesh.cell_measures.tolist(), mesh.source_ids.cells.tolist()) == (pytest.approx([1] * 4), [7, 9, 11, 13])


@pytest.mark.parametrize("end", ["\n", "\r\n", "\n \n"])
def test_su2_with_any_line_ends(read, end):
    text = "NDIME= 2\nNELEM= 2\n5 0 1 2 0\n5 0 2 3 1\nNPOIN= 4\n0 0 0\n3 0 1\n3 2 2\n0 2 3\nNMARK= 0\n"
    assert read("a.su2", text.replace("\n", end)).points.tolist() == [[0, 0], [3, 0], [3, 2], [0, 2]]


@pytest.mark.parametrize("saved", [str, str.upper, lambda text: text.replace("\n", "\r\n\r\n")])
def test_flat_facets_of_an_stl_are_dropped(read, saved):
    corners = [*np.pad(GRID.points, ((0, 0), (0, 1)))[GRID.cells] @ [[3, 0, 4], [0, 1, 0], [0, 0, 1]]]
    corners.append(np.outer([0, 0.5, 1], [0, 1, 0]))
    loops = ("".join(f"vertex {lines([corner])}" for corner in facet) for facet in corners)
    facets = "".join(f"facet normal 0 0 1\nouter loop\n{loop}endloop\nendfacet\n" for loop in loops)
    mesh = read("a.stl", saved(f"solid ramp\n{facets}endsolid ramp\n"))
    assert (len(mesh.cells), mesh.measure) == (len(GRID.cells), pytest.approx(5))


def test_a_solid_of_freefem(read):
    mesh = read("a.msh", "4 1 1\n0 0 0 1\n1 0 0 1\n0 2 0 1\n0 0 3 0\n1 2 3 4 0\n1 2 3 7\n")
    assert (mesh.dim, mesh.measure, list(mesh.boundaries)) == (3, pytest.approx(1), ["7"])


def test_parametric_nodes_of_gmsh(read):
    nodes = "$ParametricNodes\n3\n1 0 0 0 0 1\n2 2 0 0 1 1 0.5\n3 0 3 0 2 1 0.25 0.75\n$EndParametricNodes\n"
    mesh = read("a.msh", f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}$Elements\n1\n1 2 2 1 1 1 2 3\n$EndElements\n")
    assert mesh.points.tolist() == [[0, 0], [2, 0], [0, 3]]


@pytest.mark.parametrize("short", [False, True])
def test_xdmf_steps_that_are_slabs_of_one_array(tmp_path, short):
    u, n = np.outer([1, 2, 5], 1 + GRID.points @ [1, 2]), len(GRID.points)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(x=GRID.points, c=GRID.cells, u=u)
    item = '<DataItem Format="HDF" Dimensions="{}">a.h5:/{}</DataItem>'.format
    mesh = f'<Geometry GeometryType="XY">{item(f"{n} 2", "x")}</Geometry>'
    mesh += f'<Topology TopologyType="Triangle">{item(f"{len(GRID.cells)} 3", "c")}</Topology>'
    steps = ""
    for k in range(3):
        ranges = f'<DataItem Dimensions="3 2">{k} 0 1 1 1 {n}</DataItem>'
        slab = f'<DataItem ItemType="HyperSlab" Dimensions="{n}">{ranges}{item(f"3 {n}", "u")}</DataItem>'
        slab = item(n, f"u|{k} 0:1 1:1 {n}:3 {n}") if short else slab  # as OpenGeoSys writes it
        steps += f'<Grid><Time Value="{k}"/>{mesh}<Attribute Name="u" Center="Node">{slab}</Attribute></Grid>'
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid>'
    (tmp_path / "a.xdmf").write_text(f"<Xdmf><Domain>{series}</Domain></Xdmf>")
    np.testing.assert_allclose(fem.Dataset.read(None, [1, 2, 5], tmp_path / "a.xdmf").outputs, u)
