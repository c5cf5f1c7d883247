"""The parts of a report on runs in time whose shapes vary. The field is `load * t * (2 + x, 5)` on ellipses."""

import json

import numpy as np
import pytest

import fem
from fem.dataset import on_mesh
from fem.shapes import stacked
from keras_minn.export.fields import write_fields
from keras_minn.report.pictures import time_figure
from keras_minn.report.samples import sample_figure
from keras_minn.report.scores import errors_of, mean_error, ridge_error
from keras_minn.trust.band import Band
from keras_minn.trust.guards import Subject, findings, guards_of
from tests.fem.ellipses import ellipse

TIMES = np.array([1.0, 2.0, 3.0, 4.0])


def runs(count, remeshed, slope=1.0):
    """Its inputs are the load, and the load times the half width, in which the field at a moved node is linear."""
    loads, widths = np.random.default_rng(0).uniform(1, 1.5, (2, count))
    meshes = [ellipse(width, 1, seed=k if remeshed else 0) for k, width in enumerate(widths)]
    fields = []
    for load, mesh in zip(loads, meshes, strict=True):
        vectors = np.c_[2 + slope * mesh.points[:, 0], np.full(len(mesh.points), 5)]
        fields.append(load * TIMES[:, None] * vectors.ravel())
    space = fem.FESpace(meshes[0], 1, 2)
    return fem.Dataset(np.c_[loads, loads * widths], fields, None, space, meshes=meshes, times=TIMES)


@pytest.mark.parametrize("remeshed", [False, True])
def test_the_mean_is_that_of_each_step_and_component(remeshed):
    train, test = runs(20, remeshed, slope=0).split(15)
    mean_load = np.average(train.inputs[:, 0], weights=[len(mesh.points) for mesh in train.meshes])
    assert mean_error(train, test) == pytest.approx(np.mean(np.abs(mean_load / test.inputs[:, 0] - 1)))


def test_the_linear_map_is_exact_on_moved_shapes():
    assert ridge_error(*runs(20, remeshed=False).split(15)) < 1e-6


@pytest.mark.parametrize("remeshed", [False, True])
def test_the_band_covers_as_promised_and_follows_the_error_in_time(remeshed):
    rng = np.random.default_rng(0)
    held_out, new = (part.output_parts[0] for part in runs(60, remeshed).split(40))

    def predict(output):
        return stacked([run + 0.01 * TIMES[:, None] ** 2 * rng.normal(size=run.shape) for run in output.values])

    band = Band.of(held_out, predict(held_out), same_cells=not remeshed)
    predictions = predict(new)
    widths = [band.around(new.space_of(k), run, 0.9, TIMES) for k, run in enumerate(predictions)]
    covered = np.hstack(list(new.values - predictions)) ** 2 <= np.hstack(widths) ** 2
    assert 0.9 <= covered.mean() < 0.96
    np.testing.assert_allclose(np.hstack(widths).mean(axis=1), 1.645 * 0.01 * TIMES**2, rtol=0.25)
    assert np.isnan(band.around(new.space_of(0), predictions[0][:1], 0.9, np.array([5.0]))).all()


def test_the_pictures_show_a_run_on_its_own_mesh_and_the_error_of_each_step():
    (truth,) = runs(6, remeshed=True).output_parts
    predictions = stacked([1.1 * run for run in truth.values])
    np.testing.assert_allclose(errors_of(truth, predictions, None), 0.1)
    median = time_figure(truth, predictions).axes[0].lines[0]
    np.testing.assert_allclose(median.get_xydata(), np.c_[TIMES, 0.1 * TIMES / np.sqrt(np.mean(TIMES**2))])

    figure = sample_figure(truth.take([4]), predictions[4], "title")
    assert [ax.get_title() for ax in figure.axes[:9:3]] == ["truth at 2", "truth at 3", "truth at 4"]
    assert figure.axes[0].dataLim.x1 == pytest.approx(truth.meshes[4].points[:, 0].max())
    lengths = np.linalg.norm(truth.values[4][-1].reshape(-1, 2), axis=1)
    assert figure.axes[6].collections[0].get_clim() == pytest.approx((lengths.min(), 1.1 * lengths.max()))


def test_an_export_for_one_shape_describes_its_nodes_and_the_steps(tmp_path):
    mesh = ellipse(1.2, 1, rings=3)
    write_fields(on_mesh(runs(3, remeshed=True), mesh), tmp_path, (TIMES, 4.0))
    (output,) = json.loads((tmp_path / "fields.json").read_text())["outputs"]
    assert (output["columns"], output["times"]) == ([0, 2 * len(mesh.points)], TIMES.tolist())
    with np.load(tmp_path / "fields.npz") as arrays:
        np.testing.assert_array_equal(arrays[output["nodes"]][::2], mesh.points)


def test_a_load_history_on_shapes_is_guarded_as_a_whole():
    data = runs(30, remeshed=True)
    history = data.inputs[:, :1] * TIMES
    data = fem.Dataset(
        history, list(data.outputs), None, data.output_space, input_names=["force"], meshes=data.meshes, times=TIMES
    )
    guards = guards_of(data)
    assert findings(guards, data, history[:2], data.meshes[0]) == []
    (finding,) = findings(guards, data, 1000 * history[:1], data.meshes[0])
    assert finding.subject is Subject.INPUT and finding.text.startswith("the history 'force' runs from")
