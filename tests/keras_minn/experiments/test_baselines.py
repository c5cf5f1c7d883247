import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import example, given
from hypothesis import strategies as st

from keras_minn.experiments import fno, pod_deeponet
from keras_minn.experiments.spectral import SpectralConvolution
from keras_minn.export import export_saved_model


def by_fft(x, kernel, shape, modes):
    """The same convolution by NumPy's FFT, whose real axis is the last of `axes`."""
    axes = tuple(reversed(range(len(shape))))
    spectrum = np.fft.rfftn(x.reshape(*shape, *x.shape[1:]), axes=axes)
    tops = [min(modes, (n + 1) // 2) for n in shape]
    kept = np.ix_(np.arange(tops[0]), *(np.arange(1 - top, top) for top in tops[1:]))
    weights = (kernel[0] + 1j * kernel[1]).reshape(*spectrum[kept].shape[:-2], *kernel.shape[2:])
    mixed = np.zeros_like(spectrum)
    mixed[kept] = spectrum[kept] @ weights
    return np.fft.irfftn(mixed, s=shape[::-1], axes=axes).reshape(x.shape)


@given(st.lists(st.integers(2, 12), min_size=1, max_size=2), st.integers(1, 7))
@example([29, 29], 12)
def test_the_spectral_convolution_equals_numpys_fft(shape, modes):
    rng = np.random.default_rng(0)
    convolve = SpectralConvolution(shape, modes)
    x, kernel = rng.normal(size=(np.prod(shape), 2, 3)), rng.normal(size=(2, convolve.frequencies, 3, 3))
    result = convolve(tf.constant(x), tf.constant(kernel))
    np.testing.assert_allclose(result, by_fft(x, kernel, shape, modes), atol=1e-12)


def test_the_fourier_operator_equals_its_formula():
    rng = np.random.default_rng(0)
    layer = fno.FourierOperator((5, 6), depth=2, channels=3, modes=2, head=4, dtype="float64")
    layer.build((None, 30))
    layer.set_weights([rng.normal(size=weight.shape) for weight in layer.weights])
    w = {weight.name: weight.numpy() for weight in layer.weights}
    u = rng.normal(size=(7, 30))
    where = np.array([(a, b, 1) for a in np.linspace(-1, 1, 5) for b in np.linspace(-1, 1, 6)])
    x = u.T[..., None] * w["lift"] + (where @ w["lift_coordinates"])[:, None]
    for k in range(3):
        x = x @ w[f"kernel_{k}"] + w[f"bias_{k}"] + (by_fft(x, w[f"spectral_{k}"], (5, 6), 2) if k < 2 else 0)
        x = np.maximum(x, np.float32(0.1) * x)
    np.testing.assert_allclose(layer(u), (x @ w["kernel_3"] + w["bias_3"])[..., 0].T, atol=1e-9)


def test_the_pod_basis_is_fixed_and_spans_the_leading_modes():
    rng = np.random.default_rng(0)
    modes = np.linalg.qr(rng.normal(size=(20, 3)))[0].T
    y = 5 + rng.normal(size=(30, 3)) @ modes
    model = pod_deeponet.build_pod_deeponet(rng.normal(size=(30, 1)), y, (20,), modes=3, hidden=(4,))
    basis = model.get_layer("pod").kernel.numpy()
    np.testing.assert_allclose(np.linalg.pinv(basis) @ basis, modes.T @ modes, atol=1e-5)
    assert sum(np.prod(weight.shape) for weight in model.trainable_weights) == (4 + 4) + (12 + 3)


def build(family, name, x, y, shape):
    if family == "fno":
        return fno.build_fno(x, y, shape, **fno.CONFIGURATIONS[name])
    return pod_deeponet.build_pod_deeponet(x, y, shape, **pod_deeponet.CONFIGURATIONS[name])


def snapshots(name):
    shape = (30,) if name == "advection" else (6, 5)
    p = np.random.default_rng(0).uniform(1, 3, (16, 1))
    y = 1e6 * (2 + np.sin(p * np.linspace(0, 3, 30)))
    return 1e-4 * (p + np.linspace(0, 1, 30) if name == "darcy" else p), y, shape


@pytest.mark.parametrize("name", ["darcy", "kuramoto", "advection"])
@pytest.mark.parametrize("family", ["fno", "pod-deeponet"])
def test_the_papers_configurations_learn_raw_data(family, name):
    x, y, shape = snapshots(name)
    model = build(family, name, x, y, shape)
    model.compile(keras.optimizers.Adam(1e-3), lambda a, b: tf.reduce_mean(((a - b) / 1e6) ** 2))
    for _ in range(80):
        model.train_on_batch(x, y)
    assert np.linalg.norm(model(x) - y) < 0.5 * np.linalg.norm(y - y.mean(axis=0))


@pytest.mark.parametrize("family", ["fno", "pod-deeponet"])
def test_baselines_save_and_export(family, tmp_path):
    x, y, shape = snapshots("darcy")
    model = build(family, "darcy", x, y, shape)
    np.testing.assert_array_equal(build(family, "darcy", x, y, shape)(x), model(x))
    model.set_weights([1.1 * weight for weight in model.get_weights()])
    model.save(tmp_path / "model.keras")
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "model.keras")(x), model(x))
    export_saved_model(model, tmp_path / "saved")
    served = tf.saved_model.load(str(tmp_path / "saved"))
    for n in (1, 5):
        np.testing.assert_allclose(served.serve(x[:n].astype("float32")), model(x[:n]), atol=10)  # of 1e6


def test_a_wrong_grid_is_refused():
    x, y, _ = snapshots("darcy")
    for family in ("fno", "pod-deeponet"):
        with pytest.raises(ValueError, match=r"\(4, 4\)"):
            build(family, "darcy", x, y, (4, 4))


def test_a_released_fourier_operator_still_loads(fixtures):
    stored = np.load(fixtures / "fno_v1.npz")
    model = keras.saving.load_model(fixtures / "fno_v1.keras")
    np.testing.assert_allclose(model(stored["inputs"]), stored["outputs"], atol=1e-5)
