import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import fem
import keras_minn as minn
from keras_minn.domain.levels import Levels, mesh_graph
from keras_minn.domain.stencil import Stencil


def jittered(n, seed=0):
    mesh = fem.Mesh.grid(n, n)
    shift = np.random.default_rng(seed).uniform(-0.2, 0.2, mesh.points.shape) / n
    return fem.FESpace(fem.Mesh(mesh.points + shift, mesh.cells))


def hairpin():
    """Two long arms, nearer to each other than a cell is wide, that meet at x = 0."""
    mesh = fem.Mesh.grid(41, 8)
    points = mesh.points * [4, 0.7]
    points[points[:, 1] > 0.35, 1] -= 0.08
    centres = points[mesh.cells].mean(axis=1)
    return fem.FESpace(fem.Mesh(points, mesh.cells[(abs(centres[:, 1] - 0.31) > 0.011) | (centres[:, 0] < 0.2)]))


@settings(max_examples=15)
@given(st.integers(1, 3), st.integers(0, 99), st.sampled_from([1e-6, 1.0, 1e4]))
def test_filters_give_the_value_and_slopes_of_a_linear_function(d, seed, unit):
    rng = np.random.default_rng(seed)
    inputs, outputs = unit * rng.uniform(size=(400, d)), unit * rng.uniform(0.2, 0.8, (20, d))
    slope, support = rng.normal(size=d) / unit, 0.35 * unit
    value, *slopes = Stencil.within(inputs, outputs, support, fem.Euclidean(), 1).matrices()
    u = 3 + inputs @ slope
    np.testing.assert_allclose(value @ u, 3 + outputs @ slope, atol=1e-5)
    np.testing.assert_allclose([matrix @ u for matrix in slopes], np.outer(slope * support, np.ones(20)), atol=1e-5)


def test_slopes_converge_on_irregular_meshes():
    def error(n):
        nodes = jittered(n).coarsen(1)
        x, slope = nodes.nodes[:, 0], Stencil.local(nodes, nodes, fem.Euclidean(), 1).matrices()[1]
        return np.abs(slope @ np.sin(3 * x) / (slope @ x) - 3 * np.cos(3 * x)).mean()

    assert error(40) < error(10) / 3.5


def test_offsets_wrap_under_a_periodic_metric():
    x = np.arange(50)[:, None] / 50
    slope = Stencil.within(x, x, 0.03, fem.Periodic([1]), 1).matrices()[1]
    wave = 2 * np.pi * x[:, 0]
    np.testing.assert_allclose(slope @ np.sin(wave) / 0.03, 2 * np.pi * np.cos(wave), atol=0.02)


def test_slopes_on_a_surface_are_tangential():
    flat = jittered(8).nodes
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    nodes = flat @ axes[:2]
    slopes = Stencil.within(nodes, nodes, 0.3, fem.Euclidean(), 1).matrices()[1:]
    gradient = np.array([matrix @ flat[:, 0] for matrix in slopes]).T / 0.3
    np.testing.assert_allclose(gradient, np.tile(axes[0], (64, 1)), atol=1e-4)


@pytest.mark.parametrize(("case", "degree"), [("same", 1), ("down", 1), ("up", 1), ("up", 0), ("geodesic", 1)])
def test_the_layer_equals_dense_algebra_in_value_and_gradient(case, degree):
    fine = jittered(7)
    source, target = {"down": (fine, fine.coarsen(2)), "up": (fine.coarsen(2), fine)}.get(case, (fine, fine))
    metric = fem.Geodesic(fine.mesh) if case == "geodesic" else None
    layer = minn.MeshConv(source, target, 3, None, metric, "tanh", "node", degree=degree, bias_initializer="uniform")
    x = tf.constant(np.random.default_rng(0).normal(size=(4, source.dim, 2)), tf.float32)
    filters = [np.eye(fine.dim)] * (source is target) + [matrix.toarray() for matrix in layer._stencil.matrices()]
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(x)
        ours = layer(x)
        dense = tf.tanh(tf.einsum("kij,sjc,kcf->sif", np.float32(filters), x, layer.kernel) + layer.bias)
    np.testing.assert_allclose(ours, dense, atol=1e-5)
    for a, b in zip(*(tape.gradient(y, [x, *layer.weights]) for y in (ours, dense)), strict=True):
        np.testing.assert_allclose(tf.convert_to_tensor(a), b, atol=1e-4)


def test_components_become_channels_and_weights_do_not_grow_with_the_mesh():
    for n in (4, 9):
        space = fem.FESpace(fem.Mesh.grid(n, n), components=2)
        layer, u = minn.MeshConv(space, space, 5), np.random.default_rng(0).normal(size=(3, space.dim))
        np.testing.assert_array_equal(layer(u), layer(u.reshape(3, -1, 2)))
        assert layer.count_params() == 4 * 2 * 5 + 5


def test_a_graded_mesh_gets_small_stencils_on_every_level():
    mesh = fem.Mesh.grid(40, 40)
    radius, angle = np.exp(6 * mesh.points[:, 0]), 6 * mesh.points[:, 1]
    space = fem.FESpace(fem.Mesh(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), mesh.cells))
    levels = Levels.of(space.coarsen(1), fem.Euclidean(), graph=mesh_graph(space))
    assert levels.sizes[-1] <= 24
    for stencil in (*levels.within, *levels.down, *levels.up):
        assert 1 <= np.diff(stencil.indptr).min() <= np.diff(stencil.indptr).max() < 30


@pytest.mark.parametrize("mesh", [fem.Mesh.interval(0, 1, 600), fem.Mesh.grid(20, 20)], ids=["line", "square"])
def test_one_end_of_the_unet_hears_of_the_other(mesh):
    u = np.zeros((2, len(mesh.points)))
    u[1, 0] = 1
    outputs = minn.MeshUNet(fem.FESpace(mesh), widths=4, blocks=2, dtype="float64")(u).numpy()
    assert abs(outputs[1, -1, 0] - outputs[0, -1, 0]) > 1e-14


def test_the_unet_does_not_cross_a_gap_unless_told_to():
    space = hairpin()
    x, y = space.nodes.T
    u = np.zeros((2, space.dim), np.float32)
    u[1, (x > 3) & (y > 0.31)] = 1

    def leak(metric):
        outputs = minn.MeshUNet(space, widths=4, levels=1, metric=metric)(u).numpy()
        return np.abs(outputs[1] - outputs[0])[y < 0.31].max()

    assert leak(None) < 1e-7 < 1e-4 < leak(fem.Euclidean())
    levels = Levels.of(space.coarsen(1), fem.Euclidean(), 2, mesh_graph(space))
    (down,), (up,) = levels.down[0].matrices(), levels.up[0].matrices()
    assert not (up @ (down @ u[1]))[y < 0.31].any()


def test_a_model_of_these_layers_learns_saves_and_clones(tmp_path):
    space = jittered(7)
    coarse = space.coarsen(2)
    x = np.random.default_rng(0).normal(size=(20, 3)) @ np.sin([1, 2, 3] * space.nodes[:, [0, 1, 0]]).T
    layers = [
        minn.MeshConv(space, coarse, 3, 0.4),
        minn.MeshConv(coarse, space, 2),
        minn.MeshUNet(space, 1, 4, blocks=2),
    ]
    model = keras.Sequential([keras.Input((space.dim,)), *layers, keras.layers.Flatten()])
    losses = minn.fit_lbfgs(model, x, 2 * x, minn.L2Loss(space, relative=True), 3, verbose=0).history["loss"]
    assert losses[-1] < 0.01
    model.save(tmp_path / "model.keras")
    clone = keras.models.clone_model(model)
    clone.set_weights(model.get_weights())
    for other in (keras.saving.load_model(tmp_path / "model.keras"), clone):
        np.testing.assert_allclose(other(x), model(x), atol=1e-6)


def test_bad_arguments_are_named():
    space = jittered(4)
    for make, message in [
        (lambda: minn.MeshConv(space, space, 0), "filters must be"),
        (lambda: minn.MeshConv(space, space, 1, degree=2), "degree must be"),
        (lambda: minn.MeshConv(space, space, 1, use_bias="all"), "use_bias must be"),
        (lambda: minn.MeshConv(space, space.nodes + 0.1, 1, 0.01), "too small"),
        (lambda: minn.MeshConv(space, np.zeros((2, 3)), 1), "same coordinates"),
        (lambda: minn.MeshConv(space, space, 1)(np.zeros((2, 15))), "works on 16 nodes"),
        (lambda: minn.MeshUNet(space, widths=[]), "widths must be"),
        (lambda: minn.MeshUNet(space, blocks=(1, -1)), "blocks must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()
