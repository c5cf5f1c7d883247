from dataclasses import dataclass

import numpy as np
import pytest
import tensorflow as tf

import fem
from keras_minn import MeshUNet
from keras_minn.domain.levels import Levels
from keras_minn.layers.from_graph import keras_model
from keras_minn.native.predictor import Predictor
from keras_minn.native.program import Program
from keras_minn.native.trainer import Trainer
from keras_minn.networks.graph import Apply, Input
from keras_minn.networks.network import INPUT, Network, Step, UNet


@pytest.mark.parametrize(("d", "count", "blocks"), [(1, 61, 1), (2, 151, 2), (2, 151, 0), (3, 110, 3)])
def test_the_compiled_passes_agree_with_tensorflow(d, count, blocks):
    rng = np.random.default_rng(d)
    layer = MeshUNet(fem.NodeSet(rng.uniform(size=(count, d))), 16, (16, 32), blocks=(blocks, 2))
    x, upstream = rng.normal(size=(2, count, 16)).astype(np.float32)
    layer.build((None, count, 16))
    program = Program(UNet(16, 16, layer.widths, layer.blocks), layer._levels, training=True)
    trainer = Trainer(program, 1, 0)
    trainer.weights += rng.normal(0, 0.02, len(trainer.weights)).astype(np.float32)
    variables = {f"{name}/{each.name}": each for name, part in layer.parts.items() for each in part.weights}
    for name, array in program.unpack(trainer.weights).items():
        variables[name].assign(array.reshape(variables[name].shape))
    with tf.GradientTape() as tape:
        expected = layer(x[None])[0]
        loss = tf.reduce_sum(expected * upstream)

    (worker,) = trainer.workers
    worker.input[:] = x

    def forward(_, worker, weights):
        np.testing.assert_allclose(worker.forward(weights), expected, atol=1e-4 * np.abs(expected).max())
        worker.upstream[:] = upstream
        return 0.0

    trainer.optimizer.step = lambda *_: None  # it would overwrite the gradient
    for _ in range(2):  # the second pass finds the first one's leftovers
        trainer.step(forward, 1, 0.0, 0.0)
    for name, truth in zip(variables, tape.gradient(loss, list(variables.values())), strict=True):
        ours = program.unpack(worker.gradient)[name].reshape(truth.shape)
        np.testing.assert_allclose(ours, truth, atol=1e-3 * np.abs(truth).max(), err_msg=name)


def test_weights_learnt_on_one_mesh_run_on_another():
    here, there = (Levels.of(fem.FESpace(fem.Mesh.grid(*n)).coarsen(1), fem.Euclidean()) for n in ((13, 12), (15, 11)))
    network = UNet(1, 1, here.each((16,)), here.each((1,)))
    program, rng = Program(network, here, training=True), np.random.default_rng(0)
    trainer = Trainer(program, 1, 0)

    def loss(_, worker, weights):
        worker.input[:, 0] = x = rng.normal(size=156)
        worker.upstream[:, 0] = worker.forward(weights)[:, 0] - abs(x)
        return 0.0

    for _ in range(300):
        trainer.step(loss, 1, 0.005, 0.0)
    moved = Apply((Input((), 165),), network, network.moved(program.unpack(trainer.average), there), there)
    x = rng.normal(size=(4, 165)).astype(np.float32)
    outputs = Predictor(moved)(x)
    assert np.linalg.norm(outputs - abs(x)) < 0.15 * np.linalg.norm(x)
    np.testing.assert_allclose(keras_model(moved)(x), outputs, atol=1e-4)


@dataclass(frozen=True)
class LinearMap(Network):
    steps = (Step("map", INPUT, 16, bias=None),)


def regression(threads):
    """A trainer for least squares on inputs whose scales, along skew axes, span a factor of 10."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 64, 16)) * np.logspace(0, -1, 16) @ np.linalg.qr(rng.normal(size=(16, 16)))[0]
    truth = 0.3 * rng.normal(size=(16, 16))
    trainer = Trainer(Program(LinearMap(16, 16), None, training=True, rows=64), threads, 0)

    def loss(k, worker, weights):
        worker.input[:] = x[k]
        worker.upstream[:] = worker.forward(weights) - x[k] @ truth
        return 0.0

    def train(steps):
        for _ in range(steps):
            trainer.step(loss, 2, 0.03 * (1 - trainer.steps / 600), 0.0)

    return trainer, train, truth


@pytest.mark.parametrize("threads", [1, 2])
def test_the_optimiser_solves_an_ill_conditioned_problem(threads):
    trainer, train, truth = regression(threads)
    train(600)
    np.testing.assert_allclose(trainer.weights.reshape(16, 16), truth, atol=1e-3)  # plain Adam is at 3e-3


def test_a_restored_trainer_goes_on_as_the_unbroken_one():
    (first, train_first, _), (second, train_second, _) = regression(2), regression(2)
    train_first(50)
    second.restore(first.state())
    train_first(50)
    train_second(50)
    np.testing.assert_array_equal(first.weights, second.weights)
