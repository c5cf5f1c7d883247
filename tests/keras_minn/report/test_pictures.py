import numpy as np
import pytest

import fem
from fem.output import Output
from keras_minn.report.pictures import errors_figure, training_figure
from keras_minn.report.samples import sample_figure

CORNERS = np.r_[np.zeros((1, 3)), np.eye(3)]
MESHES = {
    "region": (fem.Mesh.grid(4, 4), 1),
    "vectors": (fem.Mesh.grid(4, 4), 2),
    "solid": (fem.Mesh(CORNERS, [[0, 1, 2, 3]]), 3),
    "surface": (fem.Mesh(CORNERS, [[0, 1, 2], [1, 2, 3]]), 1),
}


@pytest.mark.parametrize("kind", MESHES)
def test_truth_and_prediction_share_their_colours(kind):
    mesh, components = MESHES[kind]
    space = fem.FESpace(mesh, components=components)
    truth = np.repeat(1 + mesh.points[:, 0], components) / np.sqrt(components)
    figure = sample_figure(Output("u", space, truth[None]), 1.5 * truth, "title")
    figure.draw_without_rendering()
    limits = [ax.collections[0].get_clim() for ax in figure.axes[:3]]
    np.testing.assert_allclose(limits, [(1, 3), (1, 3), (-1 if components == 1 else 0.5, 1)])


def test_graphs_show_the_values():
    space = fem.FESpace(fem.Mesh.interval(0, 1, 4))
    figure = sample_figure(Output("u", space, np.full((1, 5), 2.0)), np.full(5, 2.0), "a perfect, constant prediction")
    assert [set(ax.lines[0].get_ydata()) for ax in figure.axes] == [{2}, {2}, {0}]


def test_curves_are_paired_with_their_validation_twins():
    figure = training_figure({"loss": [3, 2], "val_loss": [4, np.nan], "val_error": [1, 0]})
    figure.draw_without_rendering()
    assert [(ax.get_ylabel(), len(ax.lines)) for ax in figure.axes] == [("loss", 2), ("error", 1)]


@pytest.mark.parametrize("errors", [[0.01, 0.02, 0.5], [0, 0], [0, 1e-30, 3], [np.nan, np.inf, 0.1], [np.nan]])
def test_the_histogram_counts_every_finite_error(errors):
    figure = errors_figure(np.array(errors, float), {"training_mean": 0.3, "ridge": None})
    figure.draw_without_rendering()
    assert figure.axes[0].patches[0].get_data().values.sum() == np.isfinite(errors).sum()
    assert figure.axes[0].lines[-1].get_label() == "training mean: 30%"
