"""Each sample's field is its parameters' function, so a wrong pair shows in the values."""

import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fem
from fem.snapshots import pipeline

MESH = fem.Mesh.grid(4, 4)
pytestmark = pytest.mark.filterwarnings("error")


def field(row):
    return row[0] + row[-1] * MESH.points[:, 0]


def read(names, rows, header, cells=None, seed=1, folder="."):
    """Files of these names for these rows, and a table of the `cells` in an order of its own."""
    for name, row in zip(names, rows, strict=True):
        np.save(Path(folder, f"{name}.npy"), field(row))
    cells = np.array(rows if cells is None else cells, dtype=object)
    cells = cells if seed is None else cells[np.random.default_rng(seed).permutation(len(cells))]
    Path(folder, "p.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in cells)]))
    return fem.Dataset.read(MESH, f"{folder}/p.csv", f"{folder}/*.npy")


def check(data, rows):
    assert_allclose(sorted(data.inputs.tolist()), sorted(map(list, rows)))
    assert_allclose(data.outputs, [field(row) for row in data.inputs])


SPELLINGS = [
    lambda x: f"nu_{x:g}",
    lambda x: f"flow-nu={x:.3e}",
    lambda x: f"nu{x:.3f}".replace(".", "p").replace("-", "m"),
    lambda x: f"case_{x:.3f}".replace(".", "_"),
    lambda x: f"NU-{x:.3f}".replace(".", ","),
    lambda x: f"nu_{1000 * x:.0f}mm",
    lambda x: f"nu{x:g}".replace(".", "dot"),
    lambda x: f"case-{x:g}",
]


@given(
    values=st.lists(st.integers(-400, 400), min_size=4, max_size=8, unique=True),
    spell=st.sampled_from([0, 1, 2, 3, 5, 6, 7]),
    seed=st.integers(0, 99),
)
def test_values_in_names_however_spelled(values, spell, seed):
    rows = [(value / 8 + 0.001, 7.5 + i / 3) for i, value in enumerate(values)]
    with tempfile.TemporaryDirectory() as folder:
        check(read([SPELLINGS[spell](nu) for nu, _ in rows], rows, "nu,q", seed=seed, folder=folder), rows)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("nu_{:.0e}", [1e-6, 2e-6, 5e-6, 1e-5, 1e-4]),
        ("nu-{}", [0.5, 1.5, 2.25, 10.0]),  # the dash separates
        ("nu{}", [-8, -6, -4, -2]),  # and here it is a minus
        ("{:.2f}", [0.1234, 0.5678, 0.9012, 0.3333]),
        ("Re{}", [100, 200, 400, 1000]),
    ],
)
def test_one_value_in_the_names(name, values):
    rows = [(value,) for value in values]
    check(read(map(name.format, values), rows, "nu"), rows)


def test_a_full_factorial_needs_the_names_of_its_values(tmp_path):
    rows = list(product([1, 2, 3], repeat=2))
    check(read([f"q{q}_k{k}" for k, q in rows], rows, "k [W],q"), rows)
    Path("bare").mkdir()
    with pytest.raises(ValueError, match=r"in two ways.*fit several columns"):
        read([f"u_{q}_{k}" for k, q in rows], rows, "k,q", folder="bare")


def test_a_parameter_that_could_be_the_run_number_stops():
    rows = [(k, k / 7) for k in range(1, 7)]
    with pytest.raises(ValueError, match=r"two ways: by position, or by the values of \['layers'\]"):
        read([f"run_{k}" for k in range(1, 7)], rows, "layers,q")
    with pytest.warns(UserWarning, match="'layers'.* counts the samples"):
        check(read([f"run_{k}" for k in range(1, 7)], rows, "layers,q", seed=None), rows)


def test_names_that_contradict_the_table_stop():
    rows = [(0.5,), (1.5,), (2.5,), (3.5,)]
    with pytest.raises(ValueError, match=r"'k3.75.npy' has no partner in column 'k'"):
        read(["k0.5", "k1.5", "k2.5", "k3.75"], rows, "k")


def test_names_whose_values_sort_otherwise_are_not_paired_by_position():
    rows = [(0.3,), (0.7,), (0.9,)]
    with pytest.raises(ValueError, match="sorted by name"):
        read(["a_-4", "a_-2", "a_2"], rows, "lift", seed=None)


def test_labels_and_values_must_agree():
    rows = [(0.5, 1), (2.5, 4), (1.5, 9), (7.5, 2)]
    names = [f"run{i}_k{k}" for i, (k, _) in enumerate(rows)]
    check(read(names, rows, "run,k,q", [(i, *row) for i, row in enumerate(rows)]), rows)
    with pytest.raises(ValueError, match="two ways: by labels"):
        read(names, rows, "run,k,q", [(3 - i, *row) for i, row in enumerate(rows)])


def test_values_in_names_outrank_a_run_column_with_the_same_numbers():
    rows = [(3, 0.5), (1, 0.25), (2, 4.0), (4, 1.0)]
    check(read([f"k_{k}" for k, _ in rows], rows, "run,k,q", [(i, *row) for i, row in enumerate(rows, 1)]), rows)


ROWS = [(0.5, 1.25), (2.5, 4.5), (1.5, 9.5), (7.5, 2.5), (3.5, 0.5)]
RUNS = ["Design Point", "DP", "JOB", "Trial #", "experiment no.", "Run_ID", "Test", "ID", "Exp. No", "eval_id", "S.No"]


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("numbers", [range(5), [3, 4, 8, 11, 12]])
def test_run_columns_in_any_place(name, numbers):
    cells = [(k, n, q) for n, (k, q) in zip(numbers, ROWS, strict=True)]
    data = read([f"dp{n}" for n in numbers], ROWS, f"k,{name},q", cells)
    check(data, ROWS)
    stored = pipeline.read_fields(MESH, ["p.csv"], "*.npy")[0].stored
    assert stored.left_out == (f"{name!r} (labels of the samples)",)


def test_run_numbers_under_an_unknown_name_warn():
    numbers = [1, 2, 3, 4, 5, 7]
    with pytest.warns(UserWarning, match="'ajo'.* counts the samples"):
        read([f"ajo{n}" for n in numbers], rows := [(n, n % 3 + 0.5) for n in numbers], "ajo,q")
    for file in Path().glob("*.npy"):
        file.unlink()
    check(read([f"k{n}" for n in numbers], rows, "k,q"), rows)


def test_names_in_an_unknown_spelling_warn():
    with pytest.warns(UserWarning, match="follow no one pattern"):
        read(["k0o5", "k2", "k0o25"], [(0.5,), (2,), (0.25,)], "k")


def test_the_table_of_ansys_workbench():
    cells = [(f"DP {n}", *row) for n, row in enumerate(ROWS)]
    data = read([f"dp{n}" for n in range(5)], ROWS, "# Design points\nName,P1,P2\nUnits,mm,MPa", cells)
    check(data, ROWS)
    assert data.parameter_names == ("P1", "P2")


def test_runs_that_are_numbered_otherwise_and_shuffled_stop():
    with pytest.raises(ValueError, match="numbered differently"):
        read(range(5), ROWS, "run,k,q", [(100 + n, *row) for n, row in enumerate(ROWS)])


@pytest.mark.parametrize(
    ("header", "cell", "factor", "name"),
    [
        ("ID [mm]", "{}", 1, "ID [mm]"),
        ("DP (Pa)", "{}", 1, "DP (Pa)"),
        ("porosity", "{}%", 0.01, "porosity"),
        ("width", "{} mm", 1, "width [mm]"),
        ("width", "{}[mm]", 1, "width [mm]"),
        ("T", "{}°C", 1, "T [°C]"),
        ("k", "{} W/(m K)", 1, "k [W/(m K)]"),
    ],
)
def test_a_first_column_that_is_a_parameter_stays(header, cell, factor, name):
    rows = [(n * factor, n / 8) for n in (20, 22, 25, 28, 32)]
    cells = [(cell.format(n), n / 8) for n in (20, 22, 25, 28, 32)]
    data = read(range(5), rows, f"{header},q", cells, seed=None)
    check(data, rows)
    assert data.parameter_names == (name, "q")


def test_doubtful_first_columns_are_named():
    rows = [(n, n / 8) for n in (20, 22, 25, 28, 32)]
    with pytest.warns(UserWarning, match="'ID'.* is taken for a parameter"):
        check(read(range(5), rows, "ID,q", seed=None), rows)
    metals = zip(["steel", "tin", "brass", "lead", "zinc"], range(2, 12, 2), strict=True)
    with pytest.warns(UserWarning, match="'metal'.* is taken for labels"):
        read(range(5), rows, "metal,q", list(metals), seed=None)
    with pytest.raises(ValueError, match=r"'width' holds text|not a number"):
        read(range(5), rows, "width,q", [(w, 1.5) for w in ("1 mm", "2 cm", "3 mm", "4 m", "5 mm")], seed=None)


@pytest.mark.parametrize("gap", [" ", "    ", ","])
def test_comsol_labels_with_units_in_another_order(gap):
    titles = [f"T (K) @ L={1000 * length:g} mm, q={q} W/m^2" for length, q in ROWS]
    table = np.column_stack([MESH.points, *map(field, ROWS)])
    np.savetxt("u.txt", table, delimiter=gap, header=gap.join(["x", "y", *titles]), comments="% ")
    np.savetxt("p.csv", np.array(ROWS)[::-1], delimiter=",", header="L,q", comments="")
    check(fem.Dataset.read(MESH, "p.csv", "u.txt:T"), ROWS)
    np.savetxt("p.csv", np.array(ROWS) + 0.3, delimiter=",", header="L,q", comments="")
    with pytest.raises(ValueError, match="do not pair up"):
        fem.Dataset.read(MESH, "p.csv", "u.txt:T")
