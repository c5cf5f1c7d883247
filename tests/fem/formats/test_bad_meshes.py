"""Damaged files get one line that names them, and no header makes a reader allocate."""

import base64
import re
import struct
import tracemalloc
import zlib

import h5py
import meshio
import numpy as np
import pytest

import fem

GRID = fem.Mesh.grid(4, 3)
RAW = meshio.Mesh(np.pad(GRID.points, ((0, 0), (0, 1))), [("triangle", GRID.cells)], {"u": GRID.points[:, 0]})
WRITERS = {
    "2.msh": {"file_format": "gmsh22", "binary": False},
    "2b.msh": {"file_format": "gmsh22"},
    "4.msh": {"file_format": "gmsh", "binary": False},
    "4b.msh": {"file_format": "gmsh"},
    "a.vtk": {"binary": False},
    "b.vtk": {"file_format": "vtk42"},
    "a.vtu": {"binary": False},
    "b.vtu": {},
    "a.xdmf": {"data_format": "XML"},
    **{f"a.{suffix}": {} for suffix in ("inp", "bdf", "mesh", "xml")},
}
TYPED = {
    "a.txt": "% Nodes: 3\n% Elements: 1\n% Coordinates\n0 0\n1 0\n0 1\n% Elements (triangles)\n1 2 3\n",
    "a.mphtxt": "0 0 1\n4 Mesh\n4\n2\n3\n0\n0 0\n1 0\n0 1\n1\n3 tri\n3\n1\n0 1 2\n1\n1\n"
    "0 0 1\n9 Selection\n0\n1 a\n1 m\n2\n1\n1\n",
    "free.msh": "3 1 1\n0 0 1\n1 0 1\n0 1 1\n1 2 3 0\n1 2 1\n",
    "parts.inp": "*Part, name=P\n*Node\n1,0,0\n2,1,0\n3,0,1\n*Element, type=S3\n1,1,2,3\n*Elset, elset=E, generate\n"
    "1,1,1\n*End Part\n*Instance, name=I, part=P\n1,2,0\n0,0,0,0,0,1,30\n*End Instance\n*Surface, name=S\nI.E, E1\n",
}
WORDS = [b"", b"0", b"-1", b"7", b"1.5", b"nan", b"1e999", b"99999999", b"9" * 30, b"x", b"\n", b"\xff\0", b","]


def sample(folder, name):
    path = folder / name
    if name in TYPED:
        path.write_text(TYPED[name])
    else:
        meshio.Mesh(RAW.points, RAW.cells, RAW.point_data if ".vt" in name else None).write(path, **WRITERS[name])
    return path


def mutated(data, rng):
    if rng.random() < 0.6:
        words = list(re.finditer(rb"[\w.+-]+", data))
        start, stop = words[rng.integers(len(words))].span()
        return data[:start] + WORDS[rng.integers(len(WORDS))] + data[stop:]
    start = rng.integers(len(data))
    return data[:start] + rng.bytes(rng.integers(3)) + data[start + rng.integers(1, 12) :]


@pytest.mark.filterwarnings("error", "ignore:.*duplicated points")
@pytest.mark.parametrize("name", [*WRITERS, *TYPED])
def test_fuzzing(tmp_path, name):
    path, rng, refused = sample(tmp_path, name), np.random.default_rng(0), 0
    whole = path.read_bytes()
    fem.Mesh.read(path)
    for _ in range(150):
        path.write_bytes(mutated(whole, rng))
        try:
            assert 0 < fem.Mesh.read(path).measure < np.inf
        except ValueError as error:
            assert re.fullmatch(rf"Cannot read .*{name}: .+\.", str(error))
            refused += 1
    assert refused > 30


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.inp"])  # which does not mark its end
def test_a_cut_file_is_refused_or_has_lost_no_cell(tmp_path, name):
    path = sample(tmp_path, name)
    whole = path.read_bytes()
    for size in range(0, len(whole), 13):
        path.write_bytes(whole[:size])
        try:
            np.testing.assert_array_equal(fem.Mesh.read(path).cells, GRID.cells)
        except ValueError as error:
            assert name in str(error)


def vtu(points, payload=b""):
    return (
        '<VTKFile type="UnstructuredGrid" compressor="vtkZLibDataCompressor"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="{points}" NumberOfCells="0"><Points><DataArray type="Float64" NumberOfComponents="3" '
        f'format="binary">{base64.b64encode(payload).decode()}</DataArray></Points></Piece></UnstructuredGrid></VTKFile>'
    )


CLAIMS = {
    "2.msh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{0}\n1 0 0 0\n$EndNodes\n",
    "4.msh": "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 {0} 1 {0}\n2 1 0 {0}\n1\n0 0 0\n$EndNodes\n",
    "a.vtk": "# vtk DataFile Version 3.0\n\nBINARY\nDATASET UNSTRUCTURED_GRID\nPOINTS {0} double\n",
    "a.vtu": vtu("{0}"),
    "a.xdmf": '<Xdmf><Domain><Grid><Topology Type="Triangle"/><Geometry><DataItem Dimensions="{0} 3">0 0 0</DataItem>'
    "</Geometry></Grid></Domain></Xdmf>",
    "a.mesh": "MeshVersionFormatted 2\nDimension 3\nVertices\n{0}\n0 0 0 1\n",
    "a.xml": '<dolfin><mesh celltype="triangle" dim="2"><vertices size="{0}"/><cells size="1"/></mesh></dolfin>',
    "a.mphtxt": "0 0 1\n4 Mesh\n4\n2\n{0}\n0\n0 0\n",
    "a.txt": "% Nodes: {0}\n% Coordinates\n0 0\n",
    "free.msh": "{0} 1 1\n0 0 1\n",
    "a.off": "OFF\n{0} 1 0\n0 0 0\n",
    "a.ply": "ply\nformat ascii 1.0\nelement vertex {0}\nproperty float x\nend_header\n0\n",
}


def refusal(path):
    """The message, after checking that next to nothing was allocated."""
    with pytest.raises(ValueError, match=path.name):  # once before, so that imports do not count
        fem.Mesh.read(path)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError) as caught:
            fem.Mesh.read(path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()
    return str(caught.value)


@pytest.mark.parametrize("name", CLAIMS)
def test_a_size_that_only_the_header_has(tmp_path, name):
    (path := tmp_path / name).write_text(CLAIMS[name].format(10**12))
    assert re.search("claims 1,000,000,000,000 .*the limit is", refusal(path))
    path.write_text(CLAIMS[name].format(90_000_000))
    assert "limit" not in refusal(path)


def test_sizes_that_take_no_room_in_the_file(tmp_path):
    (path := tmp_path / "a.vti").write_text(
        '<VTKFile type="ImageData"><ImageData><Piece Extent="0 9999 0 9999 0 9999"/></ImageData></VTKFile>'
    )
    assert "the limit is" in refusal(path)
    packed = zlib.compress(bytes(20_000_000))
    (path := tmp_path / "a.vtu").write_text(vtu(3, struct.pack("<4I", 1, 72, 72, len(packed)) + packed))
    assert "compressed array" in refusal(path)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (90_000_000, 3), float, chunks=True)
    (path := tmp_path / "a.xdmf").write_text(
        CLAIMS["a.xdmf"].replace('Dimensions="{0} 3">0 0 0', 'Format="HDF">a.h5:/x')
    )
    assert "claims more than it holds" in refusal(path)


def test_the_cause_is_named(tmp_path):
    for name, content, cause in [
        ("a.msh", sample(tmp_path, "b.vtu").read_text(), r"looks like VTK XML\. Rename it to end in \.vtu"),
        ("a.msh", "$MeshFormat\n5.0 0 8\n$EndMeshFormat\n", "format version 5"),
        ("a.vtk", " \n", "empty"),
        ("a.vtk", "# " * 99 + "\nhello", "does not begin"),
        ("a.txt", "1 2\n3 4\n", "no COMSOL mesh"),
        ("a.txt", TYPED["a.txt"].replace("0 1\n", "2 0\n"), "degenerate"),
        ("a.txt", TYPED["a.txt"].replace("0 1\n", "0 NaN\n"), r"point 2 is \[0.0, nan\]"),
        ("a.mphbin", "x", "as .mphtxt"),
        ("a.mat", "text, not a MATLAB file", "not a MATLAB file"),
    ]:
        (tmp_path / name).write_text(content)
        with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
            fem.Mesh.read(tmp_path / name)
