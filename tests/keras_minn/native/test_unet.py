import numpy as np
import pytest
import tensorflow as tf
from keras_minn.native.layout import unet_program

import fem
from keras_minn import MeshUNet
from keras_minn.native.program import Program
from keras_minn.native.trainer import Machine


@pytest.mark.parametrize(("d", "count"), [(1, 61), (2, 151), (3, 110)])
def test_the_compiled_passes_agree_with_tensorflow(d, count):
    rng = np.random.default_rng(d)
    layer = MeshUNet(fem.NodeSet(rng.uniform(size=(count, d))), 16, (16, 32), blocks=(d, 2))
    x, upstream = rng.normal(size=(2, count, 16)).astype(np.float32)
    layer.build((None, count, 16))
    program, output = unet_program(layer._levels, 16, 16, layer.widths, layer.blocks)
    machine = Machine(program, output, 1, 0)
    machine.weights += rng.normal(0, 0.02, len(machine.weights)).astype(np.float32)
    pairs = [(name, k, variable) for name, part in layer.parts.items() for k, variable in enumerate(part.weights)]
    for name, k, variable in pairs:
        variable.assign(program.arrays(name, machine.weights)[k].reshape(variable.shape))
    with tf.GradientTape() as tape:
        expected = layer(x[None])[0]
        loss = tf.reduce_sum(expected * upstream)

    (worker,) = machine.workers
    worker.input[:] = x

    def forward(_, worker, weights):
        np.testing.assert_allclose(worker.forward(weights), expected, atol=1e-4 * np.abs(expected).max())
        worker.upstream[:] = upstream
        return 0.0

    machine.optimizer.step = lambda *_: None  # it would overwrite the gradient
    for _ in range(2):  # the second pass finds the first one's leftovers
        machine.step(forward, 1, 0.0, 0.0)
    for (name, k, _), truth in zip(pairs, tape.gradient(loss, [variable for *_, variable in pairs]), strict=True):
        ours = program.arrays(name, worker.gradient)[k].reshape(truth.shape)
        np.testing.assert_allclose(ours, truth, atol=1e-3 * np.abs(truth).max(), err_msg=name)


def regression(threads):
    """A machine for least squares on inputs whose scales, along skew axes, span a factor of 10."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 64, 16)) * np.logspace(0, -1, 16) @ np.linalg.qr(rng.normal(size=(16, 16)))[0]
    truth = 0.3 * rng.normal(size=(16, 16))
    program = Program(64, 16)
    machine = Machine(program, program.mix("map", program.input, 16, bias=None), threads, 0)

    def loss(k, worker, weights):
        worker.input[:] = x[k]
        worker.upstream[:] = worker.forward(weights) - x[k] @ truth
        return 0.0

    def train(steps):
        for _ in range(steps):
            machine.step(loss, 2, 0.03 * (1 - machine.steps / 600), 0.0)

    return machine, train, truth


@pytest.mark.parametrize("threads", [1, 2])
def test_the_optimiser_solves_an_ill_conditioned_problem(threads):
    machine, train, truth = regression(threads)
    train(600)
    np.testing.assert_allclose(machine.weights.reshape(16, 16), truth, atol=1e-3)  # plain Adam is at 3e-3


def test_a_restored_machine_goes_on_as_the_unbroken_one():
    (first, train_first, _), (second, train_second, _) = regression(2), regression(2)
    train_first(50)
    second.restore(first.state())
    train_first(50)
    train_second(50)
    np.testing.assert_array_equal(first.weights, second.weights)
