import numpy as np

from keras_minn.native.neuron_soap import WIDEST, NeuronBases


def test_each_neuron_gets_the_principal_axes_of_its_gradients():
    rng = np.random.default_rng(0)
    *neurons, wide = np.split(rng.permutation(WIDEST + 24), [3, 20, 23])
    bases, gradients = NeuronBases([*neurons, wide]), rng.standard_normal((40, WIDEST + 24), np.float32)
    for gradient in gradients.copy():
        bases.into(gradient, gather=True)
    first, second = gradients[0].copy(), np.ones(WIDEST + 24, np.float32)
    bases.turn(first, second)
    turned = gradients.copy()
    for gradient in turned:
        bases.into(gradient, gather=False)

    for places in neurons:
        strengths = np.linalg.svd(gradients[:, places], compute_uv=False)[::-1]
        np.testing.assert_allclose(turned[:, places].T @ turned[:, places], np.diag(strengths**2), atol=1e-3)
    np.testing.assert_array_equal(turned[:, wide], gradients[:, wide])
    np.testing.assert_allclose(first, turned[0], atol=1e-5)
    np.testing.assert_allclose(second, 1, atol=1e-5)
    bases.back(turned[1])
    np.testing.assert_allclose(turned[1], gradients[1], atol=1e-5)
