"""Files that are damaged, or claim more than they hold."""

import io
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import fem
from fem.io import read_array
from fem.snapshots.writing import write_field

MESH = fem.Mesh.grid(3, 2)
U = np.arange(24).reshape(4, 6) / 7


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def matlab_73(name):
    with h5py.File(name, "w", userblock_size=512) as file:
        file["s/u"], file["title"] = U.T, np.array([[104], [105]], np.uint16)
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
        references = [file.create_dataset(f"#refs#/{k}", data=U[k][None]).ref for k in range(4)]
        file.create_dataset("c", data=np.array(references, h5py.ref_dtype)[:, None]).attrs["MATLAB_class"] = np.bytes_(
            "cell"
        )
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def test_matlab_73_has_matlabs_shapes():
    matlab_73("a.mat")
    np.testing.assert_array_equal(read_array("a.mat:s.u"), U)
    np.testing.assert_array_equal(read_array("a.mat:c"), U[:, :, None])


def test_files_that_matlab_wrote():
    from scipy.io import loadmat, matlab

    files = sorted((Path(matlab.__file__).parent / "tests" / "data").glob("test*matrix_*.mat"))
    if not files:
        pytest.skip("SciPy is installed without its test data")
    for file in files:
        (expected,) = (value for name, value in loadmat(file).items() if not name.startswith("__"))
        np.testing.assert_array_equal(read_array(file), expected)


def huge_npz():
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile("a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("u.npy", header.getvalue() + bytes(10**6))
        archive.filelist[0].file_size = 9 * 10**12
    return "a.npz"


def huge_hdf5():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", (10**6, 10**6), "f8", chunks=(1, 100))[0, :100] = 1
    return "a.h5"


def huge_matlab():
    savemat("a.mat", {"s": {"c": np.array([U, "a", "b"], object)}})
    data = Path("a.mat").read_bytes()
    Path("a.mat").write_bytes(data.replace(struct.pack("<4i", 5, 8, 1, 3), struct.pack("<4i", 5, 8, 10**6, 10**6)))
    return "a.mat"


def packed_matlab():
    savemat("a.mat", {})
    packed = zlib.compress(struct.pack("<II", 14, 64) + bytes(5 * 10**7), 1)
    Path("a.mat").write_bytes(Path("a.mat").read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    return "a.mat"


def huge_xdmf():
    write_field(Path("a.xdmf"), U, fem.FESpace(MESH), None, "u", False, False)
    Path("a.xdmf").write_text(Path("a.xdmf").read_text().replace('Dimensions="6"', 'Dimensions="1000000 1000000"'))
    return "a.xdmf"


def packed_workbook():
    workbook()
    with zipfile.ZipFile("a.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", b" " * (5 * 10**7))
    return "a.xlsx"


def workbook():
    book = openpyxl.Workbook()
    for row in U.tolist():
        book.active.append(row)
    book.save("a.xlsx")
    return "a.xlsx"


@pytest.mark.parametrize("make", [huge_npz, huge_hdf5, huge_matlab, packed_matlab, huge_xdmf, packed_workbook])
def test_claims_are_refused_before_allocating(make):
    name = make()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=rf"Cannot read {name}: it (claims .* limit is|is damaged)"):
            read_array(name)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_hdf5_reads_no_other_file():
    Path("other").write_bytes(bytes(80))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", (10,), "f8", external=[("other", 0, 80)])
    with pytest.raises(ValueError, match="other files"):
        read_array("a.h5")


def samples():
    savemat("a.mat", {"s": {"u": U, "c": np.array([U, "text"], object)}})
    savemat("z.mat", {"u": U}, do_compression=True)
    np.savez_compressed("a.npz", u=U)
    np.savetxt("a.csv", U, "%.3f", ";", header="a;b;c;d;e;f")
    np.savetxt("a.txt", np.hstack([MESH.points, U.T]), "%.3f", header="x y u (K) @ t=0 u (K) @ t=1 u @ t=2 u @ t=3")
    write_field(Path("a.xdmf"), U, fem.FESpace(MESH), None, "u", False, False)
    write_field(Path("u.vtu"), U[:1], fem.FESpace(MESH), None, "u", True, False)
    steps = "".join(f'<DataSet timestep="{k}" part="0" file="u.vtu"/>' for k in range(4))
    Path("a.pvd").write_text(f'<?xml version="1.0"?><VTKFile><Collection>{steps}</Collection></VTKFile>')
    workbook()


def mutated(data, rng):
    data, at = bytearray(data), int(rng.integers(len(data)))
    kind = rng.integers(5)
    if kind == 0:
        return data[:at]
    if kind == 1:
        del data[at : at + int(rng.integers(1, 20))]
    elif kind == 2:
        data[at:at] = data[(start := int(rng.integers(len(data)))) : start + int(rng.integers(1, 30))]
    else:
        data[at] = rng.integers(256) if kind == 3 else rng.choice(list(b'0159-.,; "\n\0\xff'))
    return data


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("spec", ["a.mat:s.u", "z.mat", "a.npz", "a.csv", "a.txt", "a.xdmf", "a.pvd", "a.xlsx"])
def test_fuzzed_files_are_read_or_refused_by_name(spec, rounds=80):
    samples()
    path, rng, refused = Path(spec.partition(":")[0]), np.random.default_rng(0), 0
    sound = path.read_bytes()
    assert fem.Dataset.read(MESH, np.arange(4), spec).outputs.shape == (4, 6)
    for _ in range(rounds):
        path.write_bytes(mutated(sound, rng))
        try:
            assert np.isfinite(fem.Dataset.read(MESH, np.arange(4), spec).outputs).all()
        except ValueError as error:
            assert path.name in str(error) and "\n" not in str(error)
            refused += 1
    assert refused > rounds / 10
