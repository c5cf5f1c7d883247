"""Text among the inputs, and columns of 0 and 1 that stand for it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import fem
from fem.categories import Category, encoded, indicator_groups
from fem.dataset import categories_on, in_categories_of
from fem.read_inputs import read_inputs

METALS = ["steel", "tin", "steel", "brass", "tin", "brass", "steel", "tin"]
SIZES = [0.5, 1.25, 2.5, 3.0, 4.5, 5.0, 6.5, 7.0]
COLUMNS = np.array([[metal == level for level in ("brass", "steel", "tin")] for metal in METALS], float)
Y = {"y": np.arange(8.0)}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(name="p.csv", **columns):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    with open(name, "w") as file:
        file.writelines(",".join(map(str, row)) + "\n" for row in rows)
    return name


def read(**columns):
    return fem.Dataset.read(None, table(**columns), Y)


def built(rows, names=("size", "metal")):
    return fem.Dataset(rows, {"y": np.arange(len(rows))}, None, {"y": None}, parameter_names=names)


def test_text_becomes_a_column_for_each_level():
    rows = list(zip(SIZES, METALS, strict=True))
    from_table = read(run=[f"case{k}" for k in range(8)], size=SIZES, metal=METALS)
    for data in (from_table, built(rows), built(np.array(rows)), built(np.array(rows, object))):
        assert_array_equal(data.inputs, np.c_[SIZES, COLUMNS])
        assert data.parameter_names == ("size", "metal=brass", "metal=steel", "metal=tin")
        assert data.categories == (Category("metal", ("brass", "steel", "tin"), (1, 2, 3)),)
    assert read(metal=METALS, size=SIZES).categories[0].columns == (0, 1, 2)


@pytest.mark.parametrize("levels", [("304", "316L", "6061"), ("none", "paint", "zinc"), ("S235", "S275", "S355")])
def test_levels_that_look_like_numbers(levels):
    cells = [levels[number] for number in COLUMNS.argmax(axis=1)]
    known = read(size=SIZES, grade=cells)
    assert known.categories[0].levels == levels
    for chosen in ([0], [1], [2], [0, 1], [1, 0, 2]):
        new = table("new.csv", grade=[levels[k] for k in chosen], size=[1.5] * len(chosen))
        assert_array_equal(read_inputs(known, [new]).rows[:, 1:], np.eye(3)[chosen])


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ([1, 2, 1, 2, 1, "2o", 1, 2], "'2o', which is not a number"),
        ([100, 200, 100, "2OO", 100, 200, 100, 200], "'2OO', which is not a number"),
        ([100, 200, 300, 400, "5OO", 600, 700, 800], "'5OO', which is not a number"),
        (["1 mm", "2 cm"] * 4, "several units"),
        (["tin", "Tin", "lead", "tin"] * 2, "both 'tin' and 'Tin'"),
        (["tin", "", "lead", "tin", "tin", "lead", "tin", "lead"], "no value in sample 1"),
        ([f"job{k}" for k in (0, 1, 2, 3, 4, 5, 6, 6)], "repeats too seldom"),
    ],
)
def test_text_that_is_no_category_is_refused(cells, words):
    for columns in ({"size": SIZES, "other": cells}, {"other": cells, "size": SIZES}):
        with pytest.raises(ValueError, match=words):
            read(**columns)
    with pytest.raises(ValueError, match=words):
        built(list(zip(SIZES, cells, strict=True)))


def test_outputs_cannot_be_text():
    with pytest.raises(ValueError, match="'metal' holds text"):
        fem.Dataset.read(None, table(size=SIZES, metal=METALS) + ":size", "p.csv:metal")


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.integers(2, 4), max_size=3), st.integers(0, 999))
def test_groups_are_found_among_other_columns(counts, seed):
    rng = np.random.default_rng(seed)
    blocks = [np.eye(count)[rng.permutation(60) % count] for count in counts]
    values = np.hstack([rng.random((60, 1)), rng.integers(0, 2, (60, 2)), np.ones((60, 1)), *blocks])
    ends = 4 + np.cumsum(counts, dtype=int)
    assert indicator_groups(values) == [tuple(range(end - n, end)) for end, n in zip(ends, counts, strict=True)]


def test_unit_load_cases_and_mixtures_are_no_categories():
    assert indicator_groups(np.eye(8)) == indicator_groups(np.r_[COLUMNS, [[0.5, 0.5, 0]]]) == []


def test_a_part_keeps_the_categories_of_the_whole_in_its_file():
    data = built(np.c_[COLUMNS, SIZES], ("mat_brass", "mat_steel", "mat_tin", "size"))
    data.take([0, 2]).save("part.npz")
    assert fem.Dataset.load("part.npz").categories == (Category("mat", ("brass", "steel", "tin"), (0, 1, 2)),)
    new = table("new.csv", size=[2.5], material=["tin"])
    assert_array_equal(read_inputs(data, [new]).rows, [[0, 0, 1, 2.5]])


def test_new_rows_name_known_levels():
    known = read(size=SIZES, metal=METALS)
    new = table("new.csv", metal=["tin", "brass"], size=[1.5, 2.5])
    expected = [[1.5, 0, 0, 1], [2.5, 1, 0, 0]]
    assert_array_equal(read_inputs(known, [new]).rows, expected)
    assert_array_equal(read_inputs(known, [f"{new}:size,metal"]).rows, expected)
    assert_array_equal(encoded([[1.5, "tin"], [2.5, "brass"]], known.categories, 4), expected)
    with pytest.raises(ValueError, match=r"sample 1, 'metal' is 'stel'.*Did you mean 'steel'"):
        read_inputs(known, [table("new.csv", size=[1.5, 2.5], metal=["tin", "stel"])])
    with pytest.raises(ValueError, match="needs a column named 'metal'"):
        read_inputs(known, [table("new.csv", size=[1.5, 2.5])])


def test_a_test_set_takes_the_levels_of_training():
    known = read(size=SIZES, metal=METALS)
    test = in_categories_of(built([[1, "tin"], [2, "steel"], [3, "tin"]]), known)
    assert_array_equal(test.inputs, [[1, 0, 0, 1], [2, 0, 1, 0], [3, 0, 0, 1]])
    with pytest.raises(ValueError, match="'lead', but the model knows only"):
        in_categories_of(built([[1, "tin"], [2, "steel"], [3, "tin"], [4, "lead"]]), known)


def test_beside_a_field_on_shapes_the_columns_follow_the_mesh():
    meshes = [fem.Mesh.grid(3 + k % 2, 3) for k in range(8)]
    fields = [mesh.points[:, 0] for mesh in meshes]
    data = fem.Dataset([fields, METALS], fields, [fem.FESpace(meshes[0]), None], meshes=meshes)
    assert data.categories[0].columns == (9, 10, 11)
    assert categories_on(data, meshes[1])[0].decode(data.inputs[1][None]) == ["tin"]
