import numpy as np
import pytest

import fem
from fem.files import atomic_path
from fem.io import read_array

MESH = fem.Mesh.grid(6, 5)
SPACE = fem.FESpace(MESH)


def numbers(*shape):
    return np.arange(np.prod(shape), dtype=float).reshape(shape)


def test_split():
    train, test = fem.Dataset(numbers(5), numbers(5, 30), None, SPACE).split(3)
    assert (len(train), test.inputs.tolist(), test.outputs[0, 0]) == (3, [[3], [4]], 90)
    with pytest.raises(ValueError, match="leaves none"):
        train.split(3)


@pytest.mark.parametrize(
    "space",
    [None, SPACE, fem.FESpace(MESH, 0, 2), fem.FESpace(fem.Mesh.interval(0, 1, 3)), SPACE.coarsen(2)],
)
def test_save_and_load(tmp_path, space):
    data, path = (
        fem.Dataset(numbers(2, space.dim if space else 3), numbers(2, 30), space, SPACE),
        tmp_path / "d",
    )
    data.save(path)
    loaded = fem.Dataset.load(path)
    with np.load(path) as plain:
        np.testing.assert_array_equal(plain["outputs"], data.outputs)
    np.testing.assert_array_equal(loaded.inputs, data.inputs)
    np.testing.assert_array_equal(getattr(loaded.input_space, "nodes", 0), getattr(space, "nodes", 0))
    assert list(loaded.output_space.mesh.boundaries) == list(MESH.boundaries)
    with pytest.raises(FileExistsError, match="overwrite"):
        data.save(path)


def test_version_1_stays_readable_and_newer_is_refused(fixtures, tmp_path):
    data = fem.Dataset.load(fixtures / "dataset_v1.npz")
    np.testing.assert_allclose(data.inputs[1], data.input_space.nodes[:, 0])
    np.testing.assert_allclose(data.outputs[1], data.output_space.interpolate(lambda x: x))
    with np.load(fixtures / "dataset_v1.npz") as arrays:
        np.savez(tmp_path / "new.npz", **dict(arrays) | {"dataset_version": 99})
    with pytest.raises(ValueError, match="newer release"):
        fem.Dataset.load(tmp_path / "new.npz")


def test_several_inputs_lie_side_by_side(tmp_path):
    line = fem.FESpace(fem.Mesh.interval(0, 1, 3))
    parts, spaces = [numbers(5, 4), numbers(5, 2), -numbers(5, 30)], [line, None, SPACE]
    names = {"input_names": list("fpg"), "output_name": "u", "parameter_names": ["a", "b"]}
    fem.Dataset(parts, numbers(5, 30), spaces, SPACE, **names).save(tmp_path / "d")
    data = fem.Dataset.load(tmp_path / "d").take([4, 1])
    for part, values in zip(data.input_parts, parts, strict=True):
        np.testing.assert_array_equal(data.inputs[:, part.columns], values[[4, 1]])
    assert [part.name for part in data.input_parts] == ["f", "p", "g"]
    assert (data.output_name, data.parameter_names) == ("u", ("a", "b"))
    assert data.input_space[0].dim == 4 and data.input_space[1:] == (None, data.output_space)
    assert fem.Dataset(data.inputs, data.outputs, data.input_space, SPACE).input_parts[1].columns == slice(4, 6)
    with pytest.raises(ValueError, match="no sample"):
        data.take([False, False])


def test_version_2_stays_readable_and_is_written_only_if_needed(fixtures, tmp_path):
    data = fem.Dataset.load(fixtures / "dataset_v2.npz")
    x = data.output_space.nodes[:, 0]
    np.testing.assert_allclose(data.inputs[1], [*x, 2, 3])
    np.testing.assert_allclose(data.output_layout.scatter(data.outputs, data.output_space)[1], 2 * x[::-1])
    assert (data.parameter_names, data.output_name) == (("E", "nu"), "u")
    fem.Dataset.read(MESH, numbers(4, 2), numbers(4, 6, 5)).save(tmp_path / "plain.npz")
    assert np.load(tmp_path / "plain.npz")["dataset_version"] == 1


def test_a_failed_write_loses_nothing(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "a", overwrite=True) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.filterwarnings("ignore:The components")
@pytest.mark.parametrize(
    ("shape", "element"),
    [
        ((30,), (1, 1)),
        ((6, 5), (1, 1)),
        ((1, 6, 5), (1, 1)),
        ((30, 2), (1, 2)),
        ((60,), (1, 2)),
        ((6, 5, 3), (1, 3)),
        ((40,), (0, 1)),
        ((3,), None),
        ((), None),
    ],
)
def test_read_finds_the_space(tmp_path, shape, element):
    np.savez(tmp_path / "a.npz", x=numbers(4, *shape).astype(int), points=MESH.points, cells=MESH.cells)
    np.save(tmp_path / "y.npy", numbers(4, 30) > 5)
    data = fem.Dataset.read(mesh=tmp_path / "a.npz", inputs=f"{tmp_path}/a.npz:x", outputs=tmp_path / "y.npy")
    assert (data.input_space and (data.input_space.degree, data.input_space.components)) == element
    np.testing.assert_array_equal(data.inputs, numbers(4, *shape).reshape(4, -1))
    assert data.inputs.dtype == data.outputs.dtype == np.float64


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((4, 29), "30 vertices"),
        ((4, 31), "30 vertices"),
        ((30, 17), "transpose"),
        ((4, 5, 6), "not in the order"),
        ((4, 90), "components="),
        ((3, 30), "3 samples and the outputs 4"),
        ((0, 30), "one or more"),
    ],
)
def test_read_refuses_what_does_not_fit(shape, message):
    with pytest.raises(ValueError, match=message):
        fem.Dataset.read(MESH, numbers(*shape), numbers(4, 30))


def test_wide_parameters_on_request():
    assert fem.Dataset.read(MESH, numbers(4, 30), numbers(4, 30), parameters=True).input_space is None


def test_data_follows_dropped_points():
    points = np.insert(MESH.points, 0, [7, 7], axis=0)
    mesh, values = fem.Mesh(points, MESH.cells + 1), points[None].copy()
    values[0, 0] = np.nan
    data = fem.Dataset.read(mesh, values[:, :, 0], values)
    np.testing.assert_array_equal(data.inputs[0], mesh.points[:, 0])
    np.testing.assert_array_equal(data.outputs[0], mesh.points.ravel())
    values[0, 9, 1] = np.inf
    with pytest.raises(ValueError, match="infinity at sample 0, node 9"):
        fem.Dataset.read(mesh, values[:, :, 0], values)


def test_bad_arrays():
    y = numbers(3, 30)
    with pytest.raises(ValueError, match=r"\(samples, 30\).*\(3, 29\)"):
        fem.Dataset(y, y[:, 1:], SPACE)
    with pytest.raises(ValueError, match="real numbers"):
        fem.Dataset(y * 1j, y, SPACE)
    y[2, 7] = np.nan
    with pytest.raises(ValueError, match="outputs hold NaN at sample 2, node 7"):
        fem.Dataset(numbers(3), y, None, SPACE)


def test_bad_files(tmp_path):
    np.savez(tmp_path / "two.npz", first=[1], second=[2])
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    np.save(tmp_path / "cut.npy", numbers(9, 9))
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[:-8])
    (tmp_path / "cut.npz").write_bytes((tmp_path / "two.npz").read_bytes()[:-30])
    (tmp_path / "empty.npy").touch()
    for name, message in {
        "two.npz": "first.*second",
        "two.npz:third": "first.*second.*third",
        "pickled.npy": "never loaded",
        "cut.npy": "cut short",
        "cut.npz": "damaged",
        "empty.npy": "is empty",
    }.items():
        with pytest.raises(ValueError, match=message):
            read_array(tmp_path / name)
    with pytest.raises(FileNotFoundError, match=r"absent\.npz\."):
        read_array(tmp_path / "absent.npz:x")
    with pytest.raises(ValueError, match=r"Dataset\.read"):
        fem.Dataset.load(tmp_path / "two.npz")
