"""Runs in time on shapes that vary, and any dataset as a source of samples."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fem
from fem.dataset import on_mesh
from fem.samples import Shapes, Variable

SHARED = [[0, 1, 2, 3]] * 3
SHORTER = [[0, 1, 2, 3], [0, 1], [0, 1, 2]]
OWN = [[0, 1, 2, 3], [0, 0.5, 2], [0, 1.5, 2.5, 3]]


def plate(k, shapes):
    """A rectangle of area `1 + k`, or the unit square where shapes do not vary."""
    grid = fem.Mesh.grid(3 + k if shapes is Shapes.REMESHED else 3, 3)
    return grid if shapes is Shapes.ONE else fem.Mesh(grid.points * [1 + k, 1], grid.cells)


def flow(mesh, times):
    """The field `(1 + t) (x, 2)`, which is linear in time, so that interpolation is exact."""
    return np.multiply.outer(1.0 + np.array(times), np.c_[mesh.points[:, 0], np.full(len(mesh.points), 2)])


def runs(times, shapes=Shapes.REMESHED, history=True):
    meshes = [plate(k, shapes) for k in range(3)]
    inputs = [[[k, 5] for k in range(3)], [mesh.points[:, 1] for mesh in meshes]]
    input_spaces = [None, fem.FESpace(meshes[0])]
    if history:
        inputs.append([np.outer(own, [1, -1]) for own in times])
        input_spaces.append(None)
    outputs = {
        "flow": [flow(mesh, own) for mesh, own in zip(meshes, times, strict=True)],
        "cells": [mesh.cell_measures for mesh in meshes],
        "drag": [3.0 * np.array(own) for own in times],
        "area": [mesh.measure for mesh in meshes],
    }
    spaces = {"flow": fem.FESpace(meshes[0], 1, 2), "cells": fem.FESpace(meshes[0], 0), "drag": None, "area": None}
    return fem.Dataset(inputs, outputs, input_spaces, spaces, times=times, meshes=None if shapes == "one" else meshes)


def check_samples(data, times, shapes, rows):
    samples = data.samples
    assert samples.shapes is shapes and len(samples) == len(rows)
    for k, (row, sample) in enumerate(zip(rows, samples, strict=True)):
        mesh = plate(row, shapes)
        end = times[row][-1]
        assert_array_equal(sample.mesh.points, mesh.points)
        assert_array_equal(sample.times, samples.times[samples.times <= end])
        assert_array_equal(sample.input_row, data.inputs[k])
        assert_array_equal(sample.inputs[0], [[[row, 5]]])
        assert_array_equal(sample.inputs[1], mesh.points[None, :, 1:])
        reached = len(sample.times)
        assert_allclose(sample.outputs[0][:reached], flow(mesh, sample.times), atol=1e-12)
        assert_allclose(sample.outputs[1], mesh.cell_measures[None, :, None])
        assert_allclose(sample.outputs[2][:reached, 0, 0], 3 * sample.times, atol=1e-12)
        for history in sample.inputs[2:]:
            assert_allclose(history[:reached, 0], np.outer(sample.times, [1, -1]), atol=1e-12)
        for variable, values in zip(samples.outputs, sample.outputs, strict=True):
            assert values.shape == (variable.steps, variable.sites(sample.mesh), variable.components)


@settings(max_examples=30)
@given(
    st.sampled_from([SHARED, SHORTER, OWN]),
    st.sampled_from(Shapes),
    st.booleans(),
    st.lists(st.integers(0, 2), min_size=1, max_size=3),
)
def test_every_kind_gives_its_samples_after_a_take_and_a_save(tmp_path_factory, times, shapes, history, rows):
    data = runs(times, shapes, history).take(rows)
    check_samples(data, times, shapes, rows)
    check_samples(pickle.loads(pickle.dumps(data)), times, shapes, rows)
    path = tmp_path_factory.mktemp("runs") / "data.npz"
    data.save(path)
    check_samples(fem.Dataset.load(path), times, shapes, rows)
    with np.load(path) as arrays:
        assert arrays["dataset_version"] == (3 if shapes is Shapes.ONE else 5)


def test_version_5_stays_readable(fixtures):
    check_samples(fem.Dataset.load(fixtures / "dataset_v5.npz"), SHORTER, Shapes.REMESHED, [0, 1, 2])


@pytest.mark.parametrize("shapes", list(Shapes))
def test_samples_are_views_with_the_variables_of_the_parts(shapes):
    data = runs(SHORTER, shapes)
    space = data.output_space["flow"] if shapes is Shapes.ONE else None
    assert data.samples.outputs[0] == Variable("flow", 2, 1, 4, space)
    assert data.samples.outputs[2:] == (Variable("drag", 1, steps=4), Variable("area", 1))
    assert data.samples.inputs[2] == Variable("inputs_2", 2, steps=4)
    assert np.shares_memory(data.samples[1].outputs[0], data.outputs["flow"][1])
    assert np.shares_memory(data.samples[1].inputs[1], data.inputs[1])
    assert len(data.take([0]).samples) == 1


def test_numbers_alone_have_no_mesh_and_no_times():
    sample = fem.Dataset(np.eye(3), {"y": [4, 5, 6]}, None, {"y": None}).samples[1]
    assert sample.mesh is None and sample.times is None
    assert_array_equal(sample.outputs[0], [[[5]]])


@pytest.mark.parametrize("shapes", [Shapes.MOVED, Shapes.REMESHED])
def test_a_run_is_measured_on_its_own_mesh_at_its_own_steps(shapes):
    output = runs(OWN, shapes, history=False).output_parts[0]
    lengths = np.array([1, 2, 3])
    sizes = np.sqrt((lengths**3 / 3 + 4 * lengths) * [np.sum((1 + np.array(own)) ** 2) for own in OWN])
    assert_allclose(output.sizes, sizes)
    assert_allclose(output.errors(output.values + 1), np.sqrt(2 * lengths * [4, 3, 4]) / sizes)
    assert output.space_of(2).mesh is output.meshes[2]
    assert_array_equal(output.rows[2], output.values[2].ravel())


def test_one_of_the_meshes_keeps_the_times():
    data = runs(SHORTER)
    one = on_mesh(data, data.meshes[2])
    assert_array_equal(one.times, [0, 1, 2, 3])
    assert {name: values.shape for name, values in one.outputs.items()} == {
        "flow": (1, 4, 30),
        "cells": (1, 16),
        "drag": (1, 4, 1),
        "area": (1, 1),
    }
    assert one.inputs.shape == (1, 2 + 15 + 8)


def test_bad_runs_on_shapes_are_named():
    meshes = [plate(k, Shapes.REMESHED) for k in range(2)]
    good = [np.ones((3, 9)), np.ones((3, 12))]
    for inputs, outputs, times, words in [
        (None, [good[0], good[1].T], [0, 1, 2], r"On mesh 1 .* shape \(3, 12\); received \(12, 3\)"),
        (None, [good[0], good[1][:2]], [0, 1, 2], "has 3 times"),
        (None, [good[0], good[1][0]], [0, 1, 2], "steps in only one"),
        (None, [good[0], good[1] * [[1], [np.nan], [1]]], [0, 1, 2], "On mesh 1 .* step 1"),
        (None, good, OWN, "3 runs, but there are 2 meshes"),
        ([good[0], good[1][:2]], good, [0, 1, 2], "On mesh 1 .* has 3 times"),
    ]:
        space = fem.FESpace(meshes[0])
        with pytest.raises(ValueError, match=words):
            fem.Dataset(inputs, outputs, space, space, times=times, meshes=meshes)


def test_quenched_brackets(shared):
    with np.load(shared / "data/quench.npz") as file:
        points = np.split(file["points"], file["point_starts"][1:5])[:4]
        cells = np.split(file["cells"], file["cell_starts"][1:5])[:4]
        fields = [each.T for each in np.split(file["temperature"], file["point_starts"][1:5])[:4]]
        meshes = [fem.Mesh(*each) for each in zip(points, cells, strict=True)]
        data = fem.Dataset(file["inputs"][:4], fields, None, fem.FESpace(meshes[0]), times=file["times"], meshes=meshes)
    assert_array_equal(data.samples[3].outputs[0][..., 0], fields[3])
    assert data.output_parts[0].sizes[3] == pytest.approx(np.linalg.norm(fem.FESpace(meshes[3]).norm(fields[3])))
