"""Where a library's reading of a solver's steps and variables is not the file's own."""

import shutil
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file

import fem
from fem.formats import by_library
from fem.io import read_array
from tests.fem.formats.test_solver_results import CELLS, NUMBERS, POINTS, TIMES, cgns, ensight, openfoam, text, truth

pytestmark = pytest.mark.filterwarnings("error")
read = fem.Dataset.read


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module", autouse=True)
def worker():
    with by_library.session():
        yield


def exodus(name, nodal, times=(1.0,), scale=1.0):
    """The k-th nodal variable is `10 k + step + x`. Of two blocks, whose numbers fall, only the second has a stress."""
    steps = np.arange(len(times))[:, None]
    with netcdf_file(name, "w", version=2) as file:
        file.api_version = file.version = np.float32(5.1)
        file.floating_point_word_size, file.file_size, file.title = 8, 1, "block"
        sizes = {"time_step": None, "len_string": 33, "len_name": 33, "num_dim": 3, "num_nodes": 12, "num_elem": 2}
        for key, size in (sizes | {"num_el_blk": 2}).items():
            file.createDimension(key, size)

        def put(key, values, *axes):
            values = np.asarray(values)
            variable = file.createVariable(key, {"i": "i", "f": "d", "S": "c"}[values.dtype.kind], axes)
            variable[:] = values
            return variable

        put("time_whole", times, "time_step")
        put("eb_status", [1, 1], "num_el_blk")
        put("eb_prop1", [9, 4], "num_el_blk").name = "ID"
        for axis, values in zip("xyz", POINTS.T, strict=True):
            put(f"coord{axis}", values, "num_nodes")
        for k, cell in enumerate(CELLS, 1):
            file.createDimension(f"num_el_in_blk{k}", 1)
            file.createDimension(f"num_nod_per_el{k}", 8)
            put(f"connect{k}", [cell + 1], f"num_el_in_blk{k}", f"num_nod_per_el{k}").elem_type = "HEX8"
        for kind, names in (("nod", nodal), ("elem", ["stress", "k"]), ("glo", ["mass", "drag", "lift"])):
            file.createDimension(f"num_{kind}_var", len(names))
            put(f"name_{kind}_var", np.array(names, "S33").view("S1").reshape(-1, 33), f"num_{kind}_var", "len_name")
        for k in range(1, len(nodal) + 1):
            put(f"vals_nod_var{k}", 10 * k + steps + POINTS[:, 0], "time_step", "num_nodes")
        for variable, block, value in ((1, 2, 70), (2, 1, 5), (2, 2, 6)):
            put(f"vals_elem_var{variable}eb{block}", scale * (value + steps), "time_step", f"num_el_in_blk{block}")
        put("vals_glo_var", scale * (steps + np.array([100, 200, 300])), "time_step", "num_glo_var")
    return name


@pytest.mark.parametrize(
    ("wanted", "variables"),
    [("T", [1]), ("T_y", [3]), ("uy,ux", [5, 4]), ("u", [4, 5]), ("s", [6, 9, 11, 7, 10, 8]), ("s:yz", [10])],
)
def test_exodus_variables_by_their_own_names(wanted, variables):
    exodus("a.e", ["T", "T_x", "T_y", "ux", "uy", "s_xx", "s_xy", "s_xz", "s_yy", "s_yz", "s_zz"])
    data = read(None, [1], f"a.e:{wanted}")
    x = data.output_space.mesh.points[:, :1]
    assert_allclose(data.outputs[0], (x + 10 * np.array(variables)).ravel())


def test_exodus_steps_that_share_a_time():
    assert_array_equal(read_array(exodus("a.e", ["T"], [0.0, 1.0, 1.0]) + ":T")[:, 0], [10, 11, 12])
    shutil.copy("a.e", "a.e-s002")
    with pytest.raises(ValueError, match=r"goes on in other files.*a\.e-s002"):
        read_array("a.e:T@last")


def test_exodus_globals_are_numbers_and_a_variable_lives_on_its_blocks():
    for k in (1, 2, 3):
        exodus(f"run{k}.e", ["T"], [0.0, 1.0], k)
    data = read(None, [1, 2, 3], ["run*.e:k@last", "run*.e:drag,mass,lift@last"])
    assert_allclose(data.outputs["k"][2] @ data.output_space["k"].mesh.cell_measures, 3 * (6 * 2 + 7 * 4))
    assert_allclose([data.outputs["drag"].ravel(), data.outputs["mass"].ravel()], np.outer([201, 101], [1, 2, 3]))
    assert_allclose(read(None, [1, 2, 3], "run*.e:drag").output_parts[0].values[1].ravel(), [400, 402])
    with pytest.warns(UserWarning, match="only on a part of the mesh"):
        data = read(None, [1, 2, 3], "run*.e:stress")
    assert data.output_space.mesh.measure == pytest.approx(4)
    assert_allclose(data.outputs[:, :, 0], np.outer([1, 2, 3], [70, 71]))
    with pytest.raises(ValueError, match="train a surrogate for each"):
        read(None, [1, 2, 3], ["run*.e:stress@last", "run*.e:T@last"])


def frd(blocks, nodes=NUMBERS):
    lines = ["    1C", f"    2C{12:30}{1:38}"]
    lines += [f" -1{n:10}{x:12.5E}{y:12.5E}{z:12.5E}" for n, (x, y, z) in zip(NUMBERS, POINTS, strict=True)]
    lines += [" -3", f"    3C{2:30}{1:38}"]
    for k, cell in enumerate(CELLS, 1):
        lines += [f" -1{k:10}    1    0    1", " -2" + "".join(f"{n:10}" for n in NUMBERS[cell])]
    lines.append(" -3")
    for k, (name, time, value) in enumerate(blocks, 1):
        lines += [f"  100CL  10{k}{time:12.5E}{len(nodes):12}{1:22}{k:5}{1:12}", f" -4  {name:8}    1    1"]
        lines += [" -5  T           1    1    0    0", *(f" -1{n:10}{value:12.5E}" for n in nodes), " -3"]
    return text("a.frd", *lines, " 9999")


def test_calculix_steps_stay_in_their_order_whatever_their_times():
    frd([("T", 953, 1), ("S", 953, 7), ("T", 953, 2), ("S", 953, 8), ("T", 1, 3)])
    assert_array_equal(read_array("a.frd:T")[:, 0], [1, 2, 3])
    assert_array_equal(read_array("a.frd:T@last")[:, 0], [3])
    assert_array_equal(read_array("a.frd:S")[:, 0], [7, 8])
    with pytest.warns(UserWarning, match="the last step that holds it"):
        assert_array_equal(read(None, [1], "a.frd:S@last").outputs, [[8] * 12])


@pytest.mark.parametrize(("nodes", "dim", "measure"), [(CELLS[1], 3, 4), (CELLS[1][[1, 2, 5, 6]], 2, 2)])
def test_calculix_results_of_a_set_of_nodes(nodes, dim, measure):
    frd([("T", 1, 300)], NUMBERS[nodes])
    assert np.isnan(read_array("a.frd:T")).sum() == 12 - len(nodes)
    with pytest.warns(UserWarning, match="lie only on"):
        data = read(None, [1], "a.frd:T")
    assert (data.output_space.mesh.dim, data.output_space.mesh.measure) == (dim, pytest.approx(measure))
    assert_array_equal(data.outputs, [[300] * len(nodes)])


def test_openfoam_gives_the_end_of_a_run_or_an_error():
    openfoam()
    shutil.copytree("0.5", "0")
    for name in ("constant", "0"):
        shutil.copytree(name, f"processor0/{name}")
    for time in TIMES:
        shutil.move(f"{time:g}", "processor0")
    centres = POINTS[CELLS].mean(axis=1)
    assert_allclose(read_array("a.foam:T@last"), [truth(centres, 2.5)])
    last = Path("processor0/2.5/T").rename("processor0/2.5/p")
    last.write_text(last.read_text().replace("object T", "object p"))
    Path("c.foam").touch()
    with pytest.raises(ValueError, match="none is called 'T'"):
        read_array("c.foam:T@last")
    Path("processor0").rename("processors2")
    Path("b.foam").touch()  # the worker keeps the last file open
    with pytest.raises(ValueError, match="Run reconstructPar"):
        read_array("b.foam:T@last")
    shutil.rmtree("processors2")
    with pytest.raises(ValueError, match="only its initial condition"):
        read_array("b.foam:T@last")
    assert_allclose(read_array("b.foam:T@first"), [truth(centres, 0.5)])


def test_openfoam_cases_whose_shapes_vary(monkeypatch, tmp_path):
    for k in (1, 2, 3):
        (tmp_path / f"case{k}").mkdir()
        monkeypatch.chdir(tmp_path / f"case{k}")
        openfoam()
        points = Path("constant/polyMesh/points")
        points.write_text(points.read_text().replace("(3.0 ", f"({2 + k} "))
    data = read(None, [1, 2, 3], f"{tmp_path}/case*/a.foam:T@last")
    assert [mesh.measure for mesh in data.meshes] == pytest.approx([6, 8, 10])


def test_ensight_that_is_cut_short_or_repeats_a_time():
    case = Path(ensight())
    text("a.T1", "T", "part", 1, "coordinates", *(f"{value:12.5e}" for value in truth(POINTS, 1)))
    whole = Path("a.T1").read_text()
    for lacking in (3, 13, 40):
        Path("a.T1").write_text(whole[:-lacking])
        with pytest.raises(ValueError, match=r"a\.T1 is cut short"):
            read_array("a.case:T")
    assert_allclose(read_array("a.case:T@last"), [truth(POINTS, 2.5)])
    Path("b.case").write_text(case.read_text().replace("2.5", "1.0"))
    with pytest.raises(ValueError, match="times do not rise"):
        read_array("b.case:T@last")


def test_cgns_solutions_without_steps_are_refused():
    with h5py.File(cgns(), "a") as file:
        file.copy("Base/Zone/Solution", "Base/Zone/Later")
        file["Base/Zone/Later"].attrs["name"] = np.array("Later", "S33")
    with pytest.raises(ValueError, match="2 solutions of one field"):
        read_array("a.cgns:T@last")
    assert fem.Mesh.read("a.cgns").measure == pytest.approx(6)


def test_med_with_fields_of_some_cells_and_named_components():
    meshio.Mesh(POINTS, [("hexahedron", CELLS), ("quad", CELLS[:1, :4])], {"U": POINTS}).write("a.med")
    at_nodes = truth(POINTS, 1)[CELLS]
    with h5py.File("a.med", "a") as file:
        file["CHA/U"].attrs["NOM"] = np.bytes_("".join(f"{name:16}" for name in ("DX", "DY", "DZ")))
        (key,) = file["CHA/U"]
        for name, place in (("ELNO", "NOE.HE8"), ("ELGA", "MAI.HE8")):
            part = file.create_group(f"CHA/{name}/{key}/{place}/MED_NO_PROFILE_INTERNAL")
            part["CO"] = at_nodes.ravel()
            part.attrs["NGA"] = 8
            file[f"CHA/{name}"].attrs["NCO"] = 1
            file[f"CHA/{name}/{key}"].attrs["PDT"] = 0.0
    assert read(None, [1], "a.med:U").output_parts[0].component_names == ("DX", "DY", "DZ")
    assert_array_equal(read_array("a.med:U:DY"), [POINTS[:, 1]])
    with pytest.warns(UserWarning, match="Their mean is used"):
        assert_allclose(read(None, [1], "a.med:ELNO").outputs, [truth(POINTS, 1)])
        assert_allclose(read(None, [1], "a.med:ELGA").outputs, [at_nodes.mean(axis=1)])
