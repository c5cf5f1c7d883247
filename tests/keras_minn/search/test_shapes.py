"""Models of shapes that vary, steady and in time, against closed forms."""

import shutil

import numpy as np
import pytest

import fem
from fem.samples import Sample, Samples, Shapes, Variable
from fem.shapes import stacked
from keras_minn.layers.from_graph import keras_model
from keras_minn.native.runner import Runner
from keras_minn.networks.storage import read_model, write_model
from keras_minn.search.fit import Settings, search_samples
from keras_minn.search.logarithms import with_best_logarithms
from keras_minn.search.regression import Mean
from keras_minn.search.stepping import Stepping
from keras_minn.search.unet import UNetCandidate
from tests.fem.ellipses import ellipse, ellipses, torsion
from tests.keras_minn.search.examples import growth, predicted, samples_of, searched
from tests.keras_minn.search.test_candidates import trained

TIMES = np.linspace(0, 1, 5)


def bent(seed):
    """A sheet in 3D, with its height as the output and nothing but the shape as the input."""
    rng = np.random.default_rng(seed)
    grid = fem.Mesh.grid(*rng.integers(6, 9, 2))
    mesh = fem.Mesh(np.c_[grid.points, rng.uniform(0.2, 0.8) * np.sin(3 * grid.points[:, 0])], grid.cells)
    return mesh, None, 1 + mesh.points[:, 2] ** 2


def block(seed):
    """A solid with a rough input field, whose size is the output."""
    rng = np.random.default_rng(seed)
    axes = [np.linspace(0, rng.uniform(1, 2), n) for n in rng.integers(3, 5, 3)]
    index = np.arange(np.prod([len(each) for each in axes])).reshape([len(each) for each in axes])
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
    cells = np.stack([np.roll(index, np.negative(each), (0, 1, 2))[:-1, :-1, :-1].ravel() for each in corners], 1)
    mesh = fem.Mesh(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3), cells)
    field = rng.normal(size=len(mesh.points))
    return mesh, field, 1 + abs(field)


def heated(seed):
    """The distance from a named side, which is another one from sample to sample."""
    grid, axis = fem.Mesh.grid(*np.random.default_rng(seed).integers(6, 9, 2)), seed % 2
    facets = grid.boundary_facets[(grid.points[grid.boundary_facets, axis] == 0).all(axis=1)]
    return fem.Mesh(grid.points, grid.cells, {"hot": facets}), None, 1 - grid.points[:, axis]


@pytest.mark.parametrize("sample", [bent, block, heated])
def test_surfaces_solids_input_fields_and_named_boundaries(sample, machine):
    meshes, x, y = zip(*map(sample, range(30)), strict=True)
    space = fem.FESpace(meshes[0])
    data = fem.Dataset(None if x[0] is None else x, y, None if x[0] is None else space, space, meshes=meshes)
    train, test = data.split(25)
    fit = searched(train, 8, machine)
    found = [predicted(fit, row[None], mesh)[0] for row, mesh in zip(test.inputs, test.meshes, strict=True)]
    assert test.output_parts[0].errors(stacked(found)).mean() < 0.15 * fit.details["candidates"][0]["validation_error"]
    row = test.inputs[0][None].astype(np.float32)
    np.testing.assert_allclose(keras_model(fit.model.graph(test.meshes[0]))(row)[0], found[0], atol=1e-4)


def fading(count, remeshed=True):
    """The torsion function fades at a given rate. Its peak is a number in time."""
    axes, rates = np.split(np.random.default_rng(0).uniform(1, 1.6, (count, 3)), [2], axis=1)
    meshes = [ellipse(*each, seed=k * remeshed) for k, each in enumerate(axes)]
    cases = zip(meshes, axes, rates, strict=True)
    u = [np.exp(-rate * TIMES)[:, None] * torsion(mesh.points, *each) for mesh, each, rate in cases]
    outputs, spaces = {"u": u, "peak": [each[:, :1] for each in u]}, {"u": fem.FESpace(meshes[0]), "peak": None}
    return fem.Dataset(rates, outputs, None, spaces, meshes=meshes, times=TIMES)


def growing(count):
    """A rough initial field on each mesh, which grows by a local law."""
    rng = np.random.default_rng(0)
    meshes = [ellipse(*rng.uniform(1, 1.6, 2), rings=3, seed=k) for k in range(count)]
    firsts = [rng.uniform(0.1, 0.9, len(mesh.points)) for mesh in meshes]
    runs = [growth(first[None], TIMES)[0] for first in firsts]
    return fem.Dataset(firsts, runs, fem.FESpace(meshes[0]), meshes=meshes, times=TIMES)


@pytest.mark.parametrize(("kind", "example"), [(UNetCandidate, fading), (Stepping, fading), (Stepping, growing)])
def test_networks_in_time_run_on_a_new_shape_as_they_trained(kind, example, tmp_path):
    samples = samples_of(example(24))
    candidate = trained(kind, samples, 8)
    assert candidate.state.error < 0.3 * trained(Mean, samples).state.error
    write_model(tmp_path / "model.npz", samples.model(candidate.describe()))
    model, sample = read_model(tmp_path / "model.npz")[0], samples.source[samples.count]
    row = sample.input_row[None].astype(np.float32)
    found, by_keras = Runner(model)(row, sample.mesh), keras_model(model.graph(sample.mesh))(row)
    errors = []
    for variable, truth in zip(samples.columns.variables, sample.outputs, strict=True):
        np.testing.assert_allclose(by_keras[variable.name], found[variable.name], atol=1e-4)
        space = variable.space_on(sample.mesh)
        norm = space.norm if space else np.abs
        steps = truth.reshape(len(TIMES), -1)
        errors.append(
            np.linalg.norm(norm(found[variable.name].reshape(steps.shape) - steps)) / np.linalg.norm(norm(steps))
        )
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(candidate.state.errors[0], rel=1e-2)


def test_runs_on_moved_points_are_learnt_by_a_regression(machine):
    train, test = fading(42, remeshed=False).split(40)
    found = predicted(searched(train, 10, machine), test.inputs[:1], test.meshes[0])
    np.testing.assert_allclose(found["u"][0], test.outputs["u"][0], atol=1e-3)


def test_runs_on_shapes_are_stepped_on_to_a_horizon(machine):
    train, test = growing(41).split(40)
    found = predicted(searched(train, 20, machine, horizon=1.5), test.inputs[0][None], test.meshes[0])
    np.testing.assert_allclose(found, growth(test.inputs[0][None], np.linspace(0, 1.5, 7)), atol=0.03)


def test_logarithms_follow_one_rule_on_one_mesh_and_on_many():
    stiffness = np.exp(np.random.default_rng(0).normal(0, 0.55, (60, 1)))
    assert 3 < stiffness.max() / stiffness.min() < 30
    meshes = [ellipse(1, 1, 2, seed) for seed in range(60)]
    for own in (meshes, meshes[:1] * 60):
        u = [np.log(each) + 3 + mesh.points[:, 0] for each, mesh in zip(stiffness, own, strict=True)]
        data = fem.Dataset(stiffness, u, None, fem.FESpace(own[0]), meshes=own if own is meshes else None)
        assert with_best_logarithms(samples_of(data)).plan.floors.all()


def test_samples_may_come_from_a_source_that_holds_none(machine):
    class Solver(Samples):
        def __getitem__(self, index):
            mesh, load = self.meshes[index], 1 + index / 30
            return Sample(mesh, None, (np.full((1, 1, 1), load),), (load * torsion(mesh.points, 1, 1)[None, :, None],))

    meshes = [ellipse(1, 1, 3, seed) for seed in range(30)]
    source = Solver([Variable("load", 1)], [Variable("u", 1, degree=1)], meshes, shapes=Shapes.REMESHED)
    mesh = ellipse(1, 1, 3, 99)
    found = predicted(search_samples(source, False, Settings(8), machine, 0.0), [[1.5]], mesh)
    np.testing.assert_allclose(found[0], 1.5 * torsion(mesh.points, 1, 1), atol=0.02)


def test_training_on_shapes_resumes(clock, tmp_path, machine):
    data, path = ellipses(20), tmp_path / "checkpoint.npz"
    clock.fails_at = 8
    with pytest.raises(KeyboardInterrupt):
        searched(data, 14, machine, checkpoint=path)
    shutil.copy(path, tmp_path / "copy.npz")
    clock.now, clock.fails_at = 0, np.inf
    details = searched(data, 14, machine, checkpoint=path).details
    # A search from the start would take over 8 s, as the first did. The shapes are morphed again in any case.
    assert clock.now < 8 and details["models"][-1]["validation_error"] < 0.15
    with pytest.raises(ValueError, match="another run"):
        searched(data.take(slice(1, None)), 14, machine, checkpoint=tmp_path / "copy.npz")
